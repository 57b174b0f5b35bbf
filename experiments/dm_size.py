"""How often the verdicts wrong equal models, and how often they find a worse one.

It prints the tables of docs/verdict-evidence.md:

python experiments/dm_size.py [PART...] [--samples 1000]
"""

import argparse
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from loss_processes import EQUAL_MODELS, autoregressive, holdout_errors, in_families, moving_sums
from mortbench._ranking.comparison import confidence_set
from mortbench._ranking.max_t import PairwiseEvidence
from mortbench._ranking.samples import Sample
from mortbench._ranking.verdicts import verdict_of
from mortbench._support.seeds import generator
from mortbench._support.text_tables import markdown_table

ALPHA = 0.05
PERIODS, MODELS = (7, 10, 20, 50), (2, 3, 10, 30)
WINDOWS = [(15, 5, 30), (16, 10, 33), (16, 10, 21), (16, 10, 3), (6, 4, 10), (6, 2, 9), (6, 1, 4), (7, 1, 3)]


def draw(process, samples, periods, models):
    """A table of many models takes longer and tells more, so there are fewer of them."""
    return process(generator(0, periods, models), (samples * 3 // max(models, 3), periods, models))


def percent(outcomes):
    return f"{100 * np.mean(outcomes):.1f}"


def dropped(tables, overlap, independent=False):
    """Who leaves tier 1, and who is no contender, each as [sample, model]. Skips the checks of input, for speed."""
    orders, kept = tables.mean(axis=1).argsort(axis=1), []
    for values, order in zip(tables, orders, strict=True):
        evidence = PairwiseEvidence(values[:, order], overlap, independent=independent)
        first_tier = evidence.survivors(np.ones(len(order), dtype=bool), ALPHA)
        kept.append([first_tier, evidence.contenders(ALPHA)])
    return ~np.take_along_axis(np.swapaxes(kept, 0, 1), orders.argsort(axis=1)[None], axis=2)


def errors(tables, overlap, *, independent=False, alike=True):
    """dm_rank splits / a given model is no contender / some model is none.

    Unless the models are alike, a given one's rate is that of the first, middle or last third, whichever is highest.
    """
    from_tier, from_contenders = dropped(tables, overlap, independent)
    parts = np.array_split(from_contenders, 1 if alike else min(3, tables.shape[2]), axis=1)
    some = 100 * from_contenders.any(axis=1).mean()
    return f"{percent(from_tier.any(axis=1))} / {percent(max(map(np.mean, parts)))} / {some:.0f}"


def by_periods(process, samples, models, overlap, alike):
    return {f"T = {n}": errors(draw(process, samples, n, models), overlap, alike=alike) for n in PERIODS}


def window_processes(overlap):
    return {
        "holdout errors": partial(holdout_errors, steps=overlap),
        "moving sums": partial(moving_sums, steps=overlap),
        "AR(1) 0.5": partial(autoregressive, coefficient=0.5),
    }


def grid(samples):
    for name, (process, overlap) in EQUAL_MODELS.items():
        for models in MODELS:
            yield {
                "losses": name,
                "models": models,
                **by_periods(process, samples, models, overlap, "unequal" not in name),
            }


def windows(samples):
    for periods, overlap, models in WINDOWS:
        processes = window_processes(overlap).items()
        cells = {name: errors(draw(each, samples, periods, models), overlap) for name, each in processes}
        yield {"periods": periods, "overlap": overlap, "models": models, **cells}


def families(samples):
    for periods, overlap in [(15, 5), (16, 10), (7, 5), (20, 1)]:
        for models, size in [(30, 4), (8, 4), (9, 8)]:
            cells = {
                name: errors(draw(partial(in_families, process=each, size=size), 2 * samples, periods, models), overlap)
                for name, each in window_processes(overlap).items()
            }
            yield {"periods": periods, "overlap": overlap, "models": f"{models} in {size}s", **cells}


def populations(samples):
    def of_unequal_size(rng, shape):
        return np.abs(rng.standard_normal(shape)) * rng.lognormal(0, 0.7, (*shape[:2], 1))

    processes = {"normal": EQUAL_MODELS["independent"][0], "of unequal size": of_unequal_size}
    for name, process in (processes | {"skewed and unequal": EQUAL_MODELS["skewed and unequal"][0]}).items():
        for models in (2, 30):
            cells = {
                f"{n} populations": errors(
                    draw(process, samples, n, models), 1, independent=True, alike="skewed" not in name
                )
                for n in (6, 12, 50)
            }
            yield {"losses": name, "models": models, **cells}


def power(samples):
    cases = [(20, 1, 10, 1), (50, 1, 10, 0.5), (15, 5, 30, 2), (15, 5, 30, 3), (16, 10, 35, 2), (16, 10, 35, 3)]
    for periods, overlap, models, shift in cases:
        row = {"periods": periods, "overlap": overlap, "models": models, "worse by": f"{shift} sd"}
        for name, process in list(window_processes(overlap).items())[:2]:
            tables = draw(process, samples, periods, models)
            tables[:, :, 0] += shift * tables.std()
            from_tier, from_contenders = dropped(tables, overlap)
            row[name] = f"{percent(from_contenders[:, 0])} / {percent(from_tier[:, 0])}"
        yield row


def mixed_field(samples):
    """Some equal models, and as many or more that are worse by 1 to 3 standard deviations.

    Each cell has the percentage of samples in which an equal model leaves tier 1 / the mean size of that tier.
    """
    for periods, overlap, equal, models in [(15, 5, 5, 20), (16, 10, 5, 20), (20, 1, 10, 20), (7, 1, 3, 10)]:
        row = {"periods": periods, "overlap": overlap, "equal": equal, "models": models}
        for name, process in window_processes(overlap).items():
            tables = draw(process, 2 * samples, periods, models)
            tables[:, :, equal:] += np.linspace(1, 3, models - equal) * tables.std()
            left = dropped(tables, overlap)[0]
            row[name] = f"{percent(left[:, :equal].any(axis=1))} / {(~left).sum(axis=1).mean():.1f}"
        yield row


def intervals(samples):
    """Ten models, each 5% worse than the one before, whose losses vary by 10%."""
    means = 1.05 ** np.arange(10)
    for periods, overlap in [(15, 5), (16, 10), (10, 1), (50, 1)]:
        row = {"periods": periods, "overlap": overlap}
        for name, process in window_processes(overlap).items():
            noise, covered = draw(process, samples // 4, periods, len(means)), []
            for values in means * (1 + 0.1 * (noise - noise.mean()) / noise.std()):
                sample, leader = Sample(pd.DataFrame(values), overlap), values.mean(axis=0).argmin()
                found = verdict_of(sample, ALPHA).table.sort_index().drop(index=leader)
                truth = np.delete(100 * (means / means[leader] - 1), leader)
                covered.append((found["behind_low"] <= truth) & (truth <= found["behind_high"]))
            row[name] = percent(covered)
        yield row


def limits(samples):
    def mixed(rng, shape):
        return autoregressive(rng, shape, np.where(np.arange(shape[-1]) % 3, 0, 0.7))

    def lopsided(rng, shape):
        return (rng.chisquare(1, shape) - 1) * np.geomspace(1, 6, shape[-1])

    processes = {
        "AR(1) 0.8": partial(autoregressive, coefficient=0.8),
        "random walks": lambda rng, shape: rng.standard_normal(shape).cumsum(axis=1),
        "a third AR(1) 0.7, the rest independent": mixed,
        "squared errors, scales 1 to 6": lopsided,
    }
    for name, process in processes.items():
        for models in (3, 30):
            yield {"losses": name, "models": models, **by_periods(process, samples, models, 1, alike=False)}


def mcs(samples):
    cases = {"independent": 200, "AR(1) 0.5": 800, "5-step moving sums": 2000}
    for name, periods in cases.items():
        process, overlap = EQUAL_MODELS[name]
        tables = draw(process, samples // 3, periods, 10)
        sets = [confidence_set(Sample(pd.DataFrame(values), overlap), ALPHA, 0) for values in tables]
        drops = [not each.all() for each in sets if each.notna().all()]
        yield {"losses": name, "periods": periods, "samples with a set": len(drops), "drops one of 10": percent(drops)}


if __name__ == "__main__":
    every = grid, windows, families, populations, power, mixed_field, intervals, limits, mcs
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    parser.add_argument("--samples", type=int, default=1000)
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        print(f"{name}\n\n{markdown_table(pd.DataFrame(parts[name](arguments.samples)))}\n", flush=True)
