"""Comparing the models of a sample: the overall test, the pairwise tests, the model confidence set and the verdict."""

from dataclasses import dataclass
from functools import partial
from typing import Literal, get_args

import numpy as np
import pandas as pd

from mortbench._ranking.max_t import PairwiseEvidence, rounding_margins, varies, z_scores
from mortbench._ranking.published import ELIMINATION_WARNING, eliminate, harvey_leybourne_newbold, mariano_preve
from mortbench._ranking.samples import Sample, check_alpha, sample_of
from mortbench._ranking.verdicts import POPULATIONS_CAVEAT, VERDICT_COLUMNS, readable, verdict_of
from mortbench._support.arrays import Floats, Integers
from mortbench._support.errors import InputError, unknown
from mortbench._support.messages import log, pvalue_text
from mortbench._support.seeds import generator
from mortbench._support.text_tables import html_table

DEFAULT_METHOD = "max-t"
_PUBLISHED_TESTS = {
    "S": partial(mariano_preve, corrected=False),
    "Sc": partial(mariano_preve, corrected=True),
    "hln": partial(harvey_leybourne_newbold, bartlett=False),
    "hln-bartlett": partial(harvey_leybourne_newbold, bartlett=True),
}
_STATISTIC_OF_ELIMINATION = {"mdm": "Sc", "mdm-S": "S"}

Alternative = Literal["two-sided", "less", "greater"]

_RESAMPLES = 1000
# The confidence set's bootstrap understates the variance. In simulations the set holds its level only from this many
# independent periods up, and only when arch is given this share of the level.
FEWEST_PERIODS = 200
_SHARE_OF_LEVEL = 0.5
_LARGEST_GAP = 1e100  # Gaps are clipped to this many times the typical one, because the bootstrap squares them.
DEFAULT_ALPHA = 0.05


@dataclass(frozen=True)
class DMTest:
    """A test of equal expected loss. `pvalue` is None when the sample cannot support it, and `note` says why."""

    statistic: float | None
    pvalue: float | None
    periods: int
    method: str
    note: str = ""


@dataclass(frozen=True, eq=False)
class Comparison:
    """The models best first (`table`), the overall `test`, their `pairwise` tests, and the `verdict` in words."""

    table: pd.DataFrame
    test: DMTest
    pairwise: pd.DataFrame
    losses: pd.DataFrame
    horizon: int
    verdict: str

    def _repr_html_(self) -> str:
        return html_table(readable(self.table), [self.verdict])


def compare_sample(
    sample: Sample,
    *,
    alpha: float = DEFAULT_ALPHA,
    baseline: str | None = None,
    method: str = DEFAULT_METHOD,
    alternative: Alternative = "two-sided",
    seed: int = 0,
) -> Comparison:
    """Run `compare` on a sample that has been checked already."""
    check_alpha(alpha)
    losses, methods = sample.losses, [DEFAULT_METHOD, *_PUBLISHED_TESTS, *_STATISTIC_OF_ELIMINATION]
    if baseline is not None and baseline not in losses:
        raise InputError(unknown("baseline", str(baseline), map(str, losses.columns)))
    if method not in methods:
        raise InputError(unknown("method", str(method), methods))
    test = overall_test(sample, _STATISTIC_OF_ELIMINATION.get(method, method), alternative)
    verdict, means = verdict_of(sample, alpha), losses.mean()
    table = pd.DataFrame(index=verdict.ranks.index).assign(
        mean_loss=means,
        rank=verdict.ranks,
        dm_rank=verdict.table["dm_rank"],
        in_mcs=confidence_set(sample, alpha, seed),
    )
    if baseline is not None:
        table["win_rate"] = (1 - np.sign(losses.sub(losses[baseline], axis=0))).mean() / 2
        table["skill"] = (means[baseline] - means) / (abs(means[baseline]) or np.nan)
    table[VERDICT_COLUMNS] = verdict.table[VERDICT_COLUMNS]
    sentences = verdict.headline("mean loss") if losses.shape[1] > 1 and len(losses) else []
    if sample.across == "populations" and sample.is_reliable:
        sentences.append(POPULATIONS_CAVEAT)
    if method not in _STATISTIC_OF_ELIMINATION:
        sentences.append(describe_test(test, sample, alpha, alternative))
    else:
        elimination = eliminate(sample, alpha, _STATISTIC_OF_ELIMINATION[method])
        table["mdm_rank"] = elimination.ranks
        sentences.append(elimination.description)
        log.warning("Method '%s' is for reproducing papers. %s", method, ELIMINATION_WARNING)
    table = table.rename_axis("entry").reset_index()
    return Comparison(table, test, pairwise(sample), losses, sample.overlap, " ".join(filter(None, sentences)))


def dm_test(
    losses: pd.DataFrame, horizon: int = 1, *, method: str = DEFAULT_METHOD, alternative: Alternative = "two-sided"
) -> DMTest:
    """Test that all the models have the same expected loss.

    Args:
        losses: A row a period, in order, and a column a model. Lower is better.
        horizon: How many consecutive rows overlap: 5 for five-year forecasts made every year.
        method: The default holds its level in short samples, with any number of models. "S" and "Sc" (Mariano and
            Preve), and "hln" and "hln-bartlett" (two models), reproduce published figures.
        alternative: For two models, "less" asks whether the first has the lower loss, and "greater" the higher.

    Returns:
        The ``statistic`` and its ``pvalue``.
    """
    return overall_test(sample_of(losses, horizon), method, alternative)


def overall_test(sample: Sample, method: str = DEFAULT_METHOD, alternative: Alternative = "two-sided") -> DMTest:
    """Run `dm_test` on a sample that has been checked already."""
    periods, models = sample.losses.shape
    _check_choices(method, alternative, models)
    if models < 2:
        return DMTest(None, None, periods, method, "a test needs at least two models")
    if method != DEFAULT_METHOD:
        statistic, pvalue, note = _PUBLISHED_TESTS[method](sample.losses.to_numpy(), sample.overlap)
        if note:
            log.warning("Method '%s' is not valid here: %s. Prefer '%s'.", method, note, DEFAULT_METHOD)
    elif sample.why_no_test:
        return DMTest(None, None, periods, method, sample.why_no_test)
    else:
        statistic, pvalue = sample.evidence.overall() if sample.positions.any() else (0.0, 1.0)
        note = "" if sample.positions.any() else "the models' losses are identical"
    if pvalue is not None and alternative != "two-sided":
        first, second = sample.losses.mean()
        points_that_way = first < second if alternative == "less" else first > second
        pvalue = pvalue / 2 if points_that_way else 1 - pvalue / 2
    return DMTest(statistic, pvalue, periods, method, note)


def _check_choices(method: str, alternative: str, models: int) -> None:
    """Refuse an unknown method or alternative, or one that does not suit this many models."""
    if method != DEFAULT_METHOD and method not in _PUBLISHED_TESTS:
        raise InputError(unknown("method", str(method), [DEFAULT_METHOD, *_PUBLISHED_TESTS]))
    if alternative not in get_args(Alternative):
        raise InputError(unknown("alternative", str(alternative), get_args(Alternative)))
    if method.startswith("hln") and models != 2:
        raise InputError(f"method '{method}' compares two models, not {models}. Pick two, or use '{DEFAULT_METHOD}'.")
    if alternative != "two-sided" and models != 2:
        raise InputError(f"a one-sided test compares two models, not {models}. Pick two, or leave alternative out.")


def describe_test(test: DMTest, sample: Sample, alpha: float, alternative: Alternative = "two-sided") -> str:
    """Put the result of the overall test into a sentence."""
    note = f"{test.note[0].upper()}{test.note[1:]}." if test.note else ""
    if test.pvalue is None:
        return note if test.method == DEFAULT_METHOD else f"Method {test.method} gives no p-value. {note}"
    side = {"less": "lower", "greater": "higher"}.get(alternative)
    against = f", against a {side} loss for {sample.losses.columns[0]}," if side else ""
    return (
        f"Equal expected loss{against} is {'' if test.pvalue < alpha else 'not '}rejected at the {100 * alpha:g}% "
        f"level on {sample.size}: {test.method} statistic {test.statistic:.2f}, {pvalue_text(test.pvalue)}. {note}"
    ).rstrip()


def pairwise(sample: Sample) -> pd.DataFrame:
    """Test each pair of models, and return a row for each with the better model first.

    ``difference`` is the mean loss of ``entry`` less that of ``other``. The p-values are two-sided. They and the
    statistic are missing when the sample supports no test.
    """
    names, means = sample.losses.columns, sample.losses.mean().to_numpy()
    order = np.argsort(sample.positions, kind="stable") if sample.losses.size else np.arange(len(names))
    entry, other = order[np.array(np.triu_indices(len(names), 1))]
    statistic = pvalue = adjusted = np.full(len(entry), np.nan)
    if len(entry) and not sample.why_no_test:
        statistic, pvalue, adjusted = _pair_matrices(sample.evidence)[
            :, sample.positions[entry], sample.positions[other]
        ]
    return pd.DataFrame(
        {
            "entry": names[entry],
            "other": names[other],
            "difference": means[entry] - means[other],
            "statistic": statistic,
            "pvalue": pvalue,
            "pvalue_holm": adjusted,
        }
    )


def _pair_matrices(evidence: PairwiseEvidence) -> Floats:
    """Return the statistic, the p-value and Holm's p-value of distinct models, each as ``[model, model]``."""
    models = len(evidence.pairs)
    matrices = np.ones((3, models, models))
    matrices[0] = 0
    worse, better = np.tril_indices(models, -1)
    one_sided = evidence.pairs[worse, better]
    two_sided = np.minimum(2 * one_sided, 1)
    matrices[:, worse, better] = matrices[:, better, worse] = z_scores(one_sided), two_sided, _holm(two_sided)
    matrices[0, better, worse] *= -1
    return matrices


def _holm(pvalues: Floats) -> Floats:
    """Apply Holm's step-down adjustment. statsmodels has it too, but is too slow to import for a cached run."""
    order = np.argsort(pvalues)
    stepped = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return np.minimum(stepped, 1)[np.argsort(order)]


def confidence_set(sample: Sample, alpha: float, seed: int) -> "pd.Series[bool]":
    """Return whether each model is in Hansen, Lunde and Nason's model confidence set.

    The answer is missing where the sample is too short for the set to hold its level.
    """
    periods, models = len(sample.losses), sample.losses.columns
    blank: pd.Series[bool] = pd.Series(pd.NA, index=models, dtype="boolean")
    if not sample.is_reliable or periods < FEWEST_PERIODS * sample.overlap:
        return blank
    values = sample.evidence.losses.T
    included = _not_surely_worse(values)
    if len(included) > 1:
        from arch.bootstrap import MCS  # arch is slow to import, and few samples are long enough to need it.

        gaps = values[:, included] - values[:, :1]
        gaps = np.clip(gaps / np.median(np.abs(gaps[gaps != 0])), -_LARGEST_GAP, _LARGEST_GAP)
        block = 1
        if sample.across != "populations":
            memory = max(sample.overlap, _correlation_length(gaps[:, 1:]))
            if periods < FEWEST_PERIODS * memory:
                return blank
            block = memory * round((periods / memory) ** (1 / 3))
        level, rng = _SHARE_OF_LEVEL * alpha, generator(seed, "confidence set")
        procedure = MCS(gaps, level, _RESAMPLES, block, method="max", seed=rng)
        procedure.compute()
        included = included[procedure.included]
    return pd.Series(np.isin(sample.positions, included), index=models, dtype="boolean")


def _correlation_length(gaps: Floats) -> int:
    """Estimate how many consecutive periods count as one independent period, taking the gaps for an AR(1)."""
    centred = gaps - gaps.mean(axis=0)
    coefficient = np.mean((centred[1:] * centred[:-1]).sum(axis=0) / (centred**2).sum(axis=0))
    return round(float((1 + coefficient) / (1 - coefficient)))


def _not_surely_worse(values: Floats) -> Integers:
    """Return the positions of the models that are not a constant above a better one.

    Such a model is surely worse, and the bootstrap cannot test a difference that has no variance.
    """
    losses, margin = values.T, rounding_margins(values)
    return np.flatnonzero(
        [varies(losses[model] - losses[:model], margin[model] + margin[:model]).all() for model in range(len(losses))]
    )
