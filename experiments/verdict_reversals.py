"""Whether verdicts hold in other countries and later years. Prints the table of docs/verdict-evidence.md.

python experiments/verdict_reversals.py HMD_FOLDER [--scores FILE] [--draws 100]

The folder has a tidy CODE.csv.gz for each country. --scores keeps the backtest's scores for the next time.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

import mortbench as mb
from mortbench._support.text_tables import markdown_table

COUNTRIES = ["AUS", "BEL", "CAN", "CHE", "GBR", "HUN", "ITA", "JPN", "NOR", "POL", "SWE", "USA"]
MODELS = [
    *("per-age", "lc", "lee-miller", "bms", "slc", "fdm", "lc-poisson"),
    *("apc", "cbd", "m7", "plat", "ohare-li", "li-lee", "product-ratio"),
]
EARLY, LATE, HORIZON = range(1974, 1990), range(1999, 2010), 10  # the holdouts end in 1999, and start in 2000
ALPHA = 0.05


def backtest(folder):
    return mb.run(
        data=[folder / f"{code}.csv.gz" for code in COUNTRIES],
        sex=["female", "male"],
        ages="0-89",
        years="1958-2019",
        origins=[*EARLY, *LATE],
        horizon=HORIZON,
        model=["naive", *(f"{model}+rwd" for model in MODELS)],
        metric="mae_log",
    ).scores


def claims(result):
    """For each kind of verdict, whether it puts entry [row] ahead of entry [column]."""
    table = result.table.set_index("entry").loc[result.losses.columns]
    rank, tier, contender = (table[name].to_numpy(dtype=int) for name in ("rank", "dm_rank", "contender"))
    pvalues = result.pairwise.pivot(index="entry", columns="other", values="pvalue")
    ahead = rank[:, None] < rank
    return {
        "a better rank": ahead,
        "a better dm_rank": tier[:, None] < tier,
        "a contender, ahead of one that is not": ahead & (contender[:, None] > contender),
        "the leader, with behind_low above zero": (rank[:, None] == 1) & (table["behind_low"].to_numpy() > 0),
        "the pairwise test, uncorrected": pvalues.reindex(index=table.index, columns=table.index).to_numpy() < ALPHA,
    }


def shares(scores, countries, across, origins, draws):
    """For each kind, the percentage of pairs decided, and of those the percentage that the other countries reverse."""
    rng = np.random.default_rng(0)
    counts = defaultdict(lambda: np.zeros(3))
    lost_the_best = 0
    for _ in range(draws):
        is_drawn = scores["population"].isin(rng.choice(COUNTRIES, countries, replace=False))
        early = scores[is_drawn & scores["origin"].isin(origins)]
        losses = early.pivot_table("mae_log", across, "entry")
        later = scores[~is_drawn & scores["origin"].isin(LATE)].groupby("entry")["mae_log"].mean()
        is_worse_later = np.greater.outer(*[later[losses.columns].to_numpy()] * 2)
        result = mb.compare(losses, HORIZON if across == "origin" else 1, alpha=ALPHA)
        lost_the_best += not result.table.set_index("entry")["contender"][later.idxmin()]
        for kind, ahead in claims(result).items():
            pairs = len(ahead) - 1 if "leader" in kind else len(ahead) * (len(ahead) - 1) / 2
            counts[kind] += pairs, ahead.sum(), (ahead & is_worse_later).sum()
    return {
        kind: f"{decided / pairs:.0%}, {reversed / max(decided, 1):.1%}"
        for kind, (pairs, decided, reversed) in counts.items()
    } | {"draws in which the later best was no contender": f"{lost_the_best / draws:.0%}"}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scores", type=Path)
    parser.add_argument("--draws", type=int, default=100)
    arguments = parser.parse_args()
    if arguments.scores and arguments.scores.exists():
        scores = pd.read_csv(arguments.scores)
    else:
        scores = backtest(arguments.folder)
        if arguments.scores:
            scores.to_csv(arguments.scores, index=False)
    designs = {
        "2 countries, across origins": (2, "origin", EARLY),
        "6, across origins": (6, "origin", EARLY),
        "6, across populations": (6, "population", EARLY),
        "6, across populations, one holdout": (6, "population", EARLY[-1:]),
    }
    table = pd.DataFrame({name: shares(scores, *design, arguments.draws) for name, design in designs.items()})
    print(markdown_table(table.rename_axis("verdict").reset_index()))
