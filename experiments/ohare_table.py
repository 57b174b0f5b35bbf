"""Print ohare-multi's in-sample MAPE beside Table 1 of Samsudin and Mohd Nor (2023).

MORTBENCH_TEST_DATA=FOLDER PYTHONPATH=tests python experiments/ohare_table.py
"""

import numpy as np

from support import hmd, projector

# Percent, male then female, on ages 0-80 in 1991-2015.
PAPER = {
    "TWN": (4.9, 6.0),
    "JPN": (3.7, 4.3),
    "HKG": (15.5, 26.7),
    "AUS": (7.1, 8.2),
    "USA": (2.8, 3.0),
    "GBR": (5.3, 5.8),
    "CAN": (5.0, 5.9),
    "CHE": (11.0, 14.6),
}


def mapes(country):
    """Male and female MAPE, over the cells with a death."""
    trains = [hmd(country, sex).select(ages=range(81), years=range(1991, 2016)) for sex in ("male", "female")]
    fitted = projector("ohare-multi", trains)[0].fitted.in_sample
    seen = [train.rates > 0 for train in trains]
    return [100 * np.abs(f[s] / train.rates[s] - 1).mean() for f, train, s in zip(fitted, trains, seen, strict=True)]


if __name__ == "__main__":
    print("| country | male | paper | ratio | female | paper | ratio |\n|---|---|---|---|---|---|---|")
    for country, published in PAPER.items():
        pairs = zip(mapes(country), published, strict=True)
        print("|", country, *(f"| {ours:.1f} | {theirs:.1f} | {ours / theirs:.2f}" for ours, theirs in pairs), "|")
