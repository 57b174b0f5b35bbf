"""Install the lowest version of each dependency that pyproject.toml allows, and run the main commands on them.

It changes the environment that it runs in, so use it through `tox -e lowest`.
"""

import shlex
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent
AS_WORKBOOK = "import pandas; pandas.read_csv('mine.csv').to_excel('mine.xlsx', index=False)"
COMMANDS = """
list
data mine.xlsx
run --data mine.xlsx --ages 55-89 --origins 2000:2007 --horizon 3 --metric crps --compare --by sex --no-cache --out out
report out --rank-by mape --by year --figures figures
run --against out -m apc+rwd --out joined
compare out/losses.csv
fit lc-poisson plat --data mine.csv --ages 55-89 --figures figures
forecast lc+arima --data mine.csv --ages 55-98+ --level 95 --show life-expectancy --figures figures
forecast --data mine.csv --close kannisto --show annuity --age 65 --interest 0.03
verify lc
check --data mine.csv -m lc+rwd --baseline baseline.json --update
check --data mine.csv -m lc+rwd --baseline baseline.json
"""


def lowest_requirements():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    return [requirement.replace(">=", "==") for requirement in project["dependencies"]]


def python(*arguments, folder=ROOT):
    print("python", shlex.join(arguments), flush=True)
    return subprocess.run(
        [sys.executable, *arguments], cwd=folder, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


if __name__ == "__main__":
    python("-m", "pip", "install", "--quiet", str(ROOT), *lowest_requirements())
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "mine.csv").write_text(python("-m", "mortbench", "data", "denmark", "--csv"))
        python("-c", AS_WORKBOOK, folder=folder)
        for command in COMMANDS.strip().splitlines():
            printed = python("-m", "mortbench", *shlex.split(command), folder=folder)
            if "Not ranked" in printed:
                sys.exit(printed)
