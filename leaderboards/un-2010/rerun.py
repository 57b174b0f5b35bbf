"""Open the contest on the UN's history, enter the UN's projection, and score it on the outcome.

    python leaderboards/un-2010/rerun.py FOLDER

FOLDER holds the three files that README.md describes. The scores beside this script are replaced. The pack and the
full results hold the UN's data, so they go into a temporary folder.
"""

import logging
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import mortbench as mb

HERE = Path(__file__).parent
KEPT = ("leaderboard.md", "leaderboard.csv", "run.json", "board-scores.parquet")
SOURCE = "United Nations, Department of Economic and Social Affairs, Population Division. World Population Prospects"


def rerun(data: Path, work: Path) -> mb.Results:
    contest = mb.create_contest(
        HERE / "contest.toml",
        data=data / "history.csv.gz",
        read={"name": "wpp", "credit": f"{SOURCE}, the revisions of 2010 and 2024. CC BY 3.0 IGO."},
        horizon=2,
        title="The UN's projection of 2010 against mortbench's models",
        pack=work / "pack",
    )
    return mb.score_contest(
        {"UN 2010": mb.read_table(data / "un_forecast.csv.gz")},
        pack=contest.pack,
        data=data / "outcome.csv.gz",
        across="populations",
        baseline_entry="UN 2010",
        by="horizon",
        out=work / "results",
    )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    with TemporaryDirectory() as name:
        print(rerun(Path(sys.argv[1]), Path(name)))
        for kept in KEPT:
            shutil.copyfile(Path(name) / "results" / kept, HERE / kept)
