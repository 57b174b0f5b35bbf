import subprocess
import sys

import pytest

from support import made_up_csv, mortbench


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "-m", "lee-millar"], "Did you mean 'lee-miller'?"),
        (["run", "--metric", "mpae"], "Did you mean 'm"),
        (["run", "no-such.toml"], "no-such.toml: cannot read the suite"),
        (["run", "--ages", "89-0"], "ends before it starts"),
        (["run", "--jobs", "many"], "--jobs"),
        (["forecast", "lc", "--age", "65"], "Add --show"),
        (["report", "nowhere"], "there is no folder nowhere"),
    ],
)
def test_bad_usage_exits_2_with_one_message(arguments, message):
    done = mortbench(*arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def test_results_go_to_standard_output_and_the_rest_to_standard_error(tmp_path):
    done = mortbench("run", "--data", made_up_csv(tmp_path), "-m", "naive", "-m", "lc+rwd", "--by", "sex", "--compare")
    assert done.returncode == 0
    assert done.stdout.split()[:10] == [
        "entry",
        "rank",
        "dm_rank",
        "mape",
        "rmse",
        "rmse_log",
        "mae_log",
        "le_error",
        "cells",
        "failed",
    ]
    for part in ("dm_rank is a tier", "Sex male (tiers from", "Model confidence set", "pvalue_holm"):
        assert part in done.stdout
    assert "chose, to suit the data" in done.stderr


def test_help_loads_no_numerical_library():
    code = "import sys, mortbench._cli.main; sys.exit(bool({'numpy', 'pandas', 'pydantic'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
