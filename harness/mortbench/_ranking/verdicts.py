"""The verdict on a sample: each model's tier, whether it could be the best, and how far it is behind the leader."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from mortbench._ranking.mean_tests import MeanTest
from mortbench._ranking.samples import Sample, check_alpha, sample_of
from mortbench._support.arrays import Flags, Floats, Integers
from mortbench._support.messages import listed

_BEHIND_COLUMNS = ["behind", "behind_low", "behind_high"]
_BISECTIONS = 26
VERDICT_COLUMNS = ["contender", *_BEHIND_COLUMNS]
POPULATIONS_CAVEAT = "That holds for these years only, and is too confident for regions that share their shocks."
MOST_NAMED = 8


def dm_rank(losses: pd.DataFrame, horizon: int = 1, *, alpha: float = 0.05) -> "pd.Series[int]":
    """Sort models into tiers. Tier 1 cannot be told from the best, tier 2 from the best of the rest, and so on.

    Args:
        losses: A row a period, in order, and a column a model. Lower is better.
        horizon: How many consecutive rows overlap: 5 for five-year forecasts made every year.
        alpha: The significance level.

    Returns:
        Each model's tier. All are missing when there are too few periods to tell.
    """
    check_alpha(alpha)
    return tiers(sample_of(losses, horizon), alpha)


def tiers(sample: Sample, alpha: float) -> "pd.Series[int]":
    """Return the ``dm_rank`` of each model of a sample."""
    models = sample.losses.columns
    if sample.losses.empty or sample.is_too_short:
        return pd.Series(pd.NA, index=models, dtype="Int64", name="dm_rank")
    if sample.is_one_holdout:
        found = _peel_tiers(partial(_not_outclassed, sample.losses.to_numpy().T), len(models))
    else:
        evidence = sample.evidence
        found = _peel_tiers(partial(evidence.survivors, alpha=alpha), len(evidence.pairs))[sample.positions]
    return pd.Series(found, index=models, dtype="Int64", name="dm_rank")


def contenders(sample: Sample, alpha: float) -> "pd.Series[bool]":
    """Return whether each model could be the best. A truly best one stays with a probability of about 1 - alpha."""
    kept = sample.evidence.contenders(alpha)[sample.positions] if sample.is_reliable else pd.NA
    return pd.Series(kept, index=sample.losses.columns, dtype="boolean")


def _peel_tiers(survivors: Callable[[Flags], Flags], models: int) -> Integers:
    """Give tier 1 to the survivors among all the models, tier 2 to the survivors among the rest, and so on."""
    found = np.zeros(models, dtype=np.int64)
    while (unplaced := found == 0).any():
        found[survivors(unplaced)] = found.max() + 1
    return found


def _not_outclassed(losses: Floats, candidates: Flags) -> Flags:
    """Mark the candidates that do not have twice another's loss in every period.

    One holdout is one draw, and its luck can open a gap as large as the loss itself, however steady that gap looks.
    """
    doubled = losses[candidates] + np.abs(losses[candidates])
    outclassed = np.any((losses[:, None] > doubled).all(axis=2), axis=1)
    kept: Flags = candidates & ~outclassed
    return kept


def behind(sample: Sample, contenders: "pd.Series[bool]", alpha: float) -> pd.DataFrame:
    """Return how far each model is behind the leader, in percent of the leader's loss, with an interval.

    The interval is blank unless the sample is reliable. Everything is blank if the leader's loss is zero.
    """
    shares, low, high = np.full((3, sample.losses.shape[1]), np.nan)
    losses = sample.losses.to_numpy().T
    with np.errstate(all="ignore"):
        if losses.size and (leader := losses[sample.positions.argmin()]).mean():
            gaps = np.where(sample.positions[:, None] == 0, 0, losses - leader)
            shares = np.maximum(gaps.mean(axis=1), 0) / abs(leader.mean())
            if sample.is_reliable:
                low[:], high[:] = 0, 0
                if (differs := gaps.any(axis=1)).any():
                    ends = _intervals(sample.evidence.test, gaps[differs], leader, shares[differs], alpha)
                    low[differs], high[differs] = ends
        if (losses >= 0).all():
            low = np.maximum(low, -1)
        # The leader was picked for its low loss. A plain interval does not allow for that, but `contenders` does.
        low = np.where(contenders.fillna(False).to_numpy(dtype=bool), np.minimum(low, 0), low)
        return pd.DataFrame(100 * np.column_stack([shares, low, high]), sample.losses.columns, _BEHIND_COLUMNS)


def _intervals(test: MeanTest, gaps: Floats, leader: Floats, shares: Floats, alpha: float) -> Floats:
    """Return Fieller's intervals ``[end, model]``.

    An interval holds each share s for which the two-sided test of gap - s x leader does not reject. Its ends are found
    by bisection on the angle whose tangent is s, since an end can be infinite.
    """
    direction = np.repeat([-1.0, 1.0], len(gaps))
    gaps, scale = np.vstack([gaps, gaps]), leader * np.sign(leader.mean())

    def rejects(angles: Floats) -> Flags:
        remainders = np.sin(angles)[:, None] * scale - np.cos(angles)[:, None] * gaps
        return test.pvalues(direction[:, None] * remainders) < alpha / 2

    # Trying zero first makes the interval exclude it exactly when the pairwise test rejects.
    zero_is_out, edge = rejects(np.zeros(len(gaps))), direction * np.pi / 2
    inside = np.where((direction < 0) & ~zero_is_out, 0, np.arctan(np.tile(shares, 2)))
    outside = np.where((direction < 0) & zero_is_out, 0, edge)
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        is_out = rejects(middle)
        inside, outside = np.where(is_out, inside, middle), np.where(is_out, middle, outside)
    low, high = np.where(outside == edge, direction * np.inf, np.tan(inside)).reshape(2, -1)
    return np.array([np.minimum(low, shares), np.maximum(high, shares)])


@dataclass(frozen=True)
class SampleVerdict:
    """The verdict on a sample, as a table and in words. ``ranks`` holds the models' plain ranks, best first."""

    sample: Sample
    ranks: "pd.Series[int]"
    alpha: float

    @cached_property
    def table(self) -> pd.DataFrame:
        """The ``dm_rank`` and the `VERDICT_COLUMNS` of each model, best first."""
        could_be_best = contenders(self.sample, self.alpha)
        columns = pd.DataFrame({"dm_rank": tiers(self.sample, self.alpha), "contender": could_be_best})
        return columns.join(behind(self.sample, could_be_best, self.alpha)).loc[self.ranks.index]

    @property
    def leaders(self) -> list[str]:
        return list(self.ranks.index[self.ranks == self.ranks.min()])

    @property
    def contenders(self) -> list[str]:
        """The models that could be the best. It is empty where the sample cannot tell."""
        return list(self.ranks.index[contenders(self.sample, self.alpha)[self.ranks.index].fillna(False)])

    def headline(self, loss: str, *, advise: bool = True) -> list[str]:
        """Return sentences that say who leads on ``loss``, by how much, and who else could be the best."""
        return list(filter(None, [self._lead(loss), self._rivals(), self._what_would_help() if advise else ""]))

    def _lead(self, loss: str) -> str:
        leaders = self.leaders
        leads = f"{listed(leaders)} {'leads' if len(leaders) == 1 else 'share the lead'} on {loss}"
        if len(leaders) == len(self.ranks):
            return f"{leads}."
        second = self.table.iloc[len(leaders)]
        if math.isnan(second["behind"]):
            return f"{leads}, ahead of {second.name}."
        interval = interval_text(second["behind_low"], second["behind_high"], "%")
        within = f" ({self.confidence} interval {interval})" if interval else ""
        return f"{leads}, and {second.name} is {percent_text(second['behind'])}% behind{within}."

    def _rivals(self) -> str:
        """Say who else could be the best, or why the sample cannot tell."""
        sample, others = self.sample, self.table.iloc[len(self.leaders) :]
        if others.empty:
            return ""
        if sample.is_one_holdout:
            return "One holdout cannot tell whether that is luck."
        if sample.is_too_short:
            rows = "populations" if sample.across == "populations" else "periods"
            return f"There are too few {rows} to tell whether that is luck."
        if sample.indicative:
            return f"These {sample.across} are not independent, so they cannot show which entry is the best."
        rivals = [name for name in self.contenders if name in others.index]
        if not rivals:
            return "No other entry could be the best."
        if len(rivals) == len(others) > 1:
            return "Any of the others could still be the best."
        return f"{listed(rivals, MOST_NAMED)} could also be the best."

    def _what_would_help(self) -> str:
        """Advise a larger sample, unless the verdict is settled."""
        if self.sample.indicative and not self.sample.is_one_holdout:
            return ""  # More rows of the same kind would be no more independent.
        if not self.table["contender"].iloc[len(self.leaders) :].fillna(True).any():
            return ""
        return f"More {'periods' if self.sample.across == 'periods' else 'origins or populations'} would help."

    @property
    def confidence(self) -> str:
        return f"{100 * (1 - self.alpha):g}%"

    def brief_legend(self) -> str:
        """Say in one line what the columns mean."""
        sample, gap = self.sample, "behind is the gap to the leader in percent"
        if sample.is_too_short:
            return f"{gap}. dm_rank is blank: the sample has {sample.size}, and a test needs {sample.rows_needed}."
        if sample.indicative:
            return f"{gap}. dm_rank is a tier, and indicative only."
        return f"A contender could be the best, {gap}, and dm_rank is a tier."

    def legend(self) -> str:
        """Say what the columns mean, and which sample they come from."""
        return self.brief_legend() if self.sample.is_too_short else f"{self.brief_legend()} {self._basis()}"

    def _basis(self) -> str:
        sample = self.sample
        if sample.is_one_holdout:
            return f"An entry drops a tier if it has twice another's loss in each of the {sample.size}."
        if sample.indicative:
            return f"It comes from {sample.size}."
        return f"The tests use {sample.size}, at {self.confidence} confidence."


def verdict_of(sample: Sample, alpha: float) -> SampleVerdict:
    """Return the verdict, with the models ranked by their mean losses."""
    ranks = sample.losses.mean().rank(method="min").astype("Int64")
    return SampleVerdict(sample, ranks.sort_values(kind="stable"), alpha)


def percent_text(percent: float) -> str:
    """Format a percentage as a whole number from 10 up, and with one decimal or its first digit below that."""
    size = abs(percent)
    if not 0.095 <= size < 1e6:
        return f"{percent + 0.0:.1g}"  # Adding zero drops the sign of -0.
    return f"{percent:.0f}" if size >= 9.95 else f"{percent:.1f}"


def interval_text(low: float, high: float, unit: str = "") -> str:
    """Format an interval, as in ``2.1 to 23``. A missing one gives an empty string."""
    if math.isnan(low):
        return ""
    start, end = (f"{percent_text(value)}{unit}" for value in (low, high))
    if math.isinf(low):
        return "unbounded" if math.isinf(high) else f"up to {end}"
    return f"{start} or more" if math.isinf(high) else f"{start} to {end}"


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """Tidy a table for people: an interval's ends share a column, and tests that say nothing are left out."""
    ends = ["behind_low", "behind_high"]
    if not set(ends) <= set(table.columns):
        return table
    texts = [interval_text(low, high) if low or high else "" for low, high in table[ends].to_numpy().tolist()]
    shown = table.drop(columns=[*ends, "implausible"], errors="ignore")  # The flag says when that count matters.
    if any(texts):
        shown.insert(list(table.columns).index(ends[0]), "behind_range" if "interval" in table else "interval", texts)
    return shown.drop(columns=[name for name in ("contender", "in_mcs") if name in table and table[name].isna().all()])
