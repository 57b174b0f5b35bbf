import json
import shutil
import sys
from dataclasses import replace

import pytest

import mortbench as mb
from mortbench_plugins.models.command import CommandFailed
from processes import has_ended, until
from support import ROOT, central, denmark, made_up, made_up_csv

FROZEN = """
import csv, subprocess, sys, time
train, forecast, horizon = sys.argv[1:4]
rows = list(csv.DictReader(open(train)))
origin = int(rows[-1]["year"])
last = [row for row in rows if int(row["year"]) == origin]
lines = [(origin + step, row["age"], row["rate"]) for row in reversed(last) for step in range(1, int(horizon) + 1)]
{}
csv.writer(open(forecast, "w")).writerows([("year", "age", "rate"), *lines])
"""


def entry(folder, line="", arguments=(), options=""):
    (folder / "model.py").write_text(FROZEN.format(line))
    return f"command:args={json.dumps([sys.executable, '-S', str(folder / 'model.py'), *arguments])}{options}"


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs Rscript")
def test_the_r_example_is_lee_carter():
    text = f"command:args={json.dumps(['Rscript', str(ROOT / 'examples' / 'lee_carter.R')])}"
    assert central(text, denmark(), 5) == pytest.approx(central("lc+rwd", denmark(), 5), rel=1e-8)


def test_arguments_reach_no_shell(tmp_path):
    nasty = f"; touch {tmp_path}/oops $HOME {{x}}"
    text = entry(tmp_path, f"assert sys.argv[4] == {nasty!r}", ["{train}", "{forecast}", "{horizon}", nasty])
    assert central(text, made_up(), 2) == pytest.approx(central("naive", made_up(), 2))
    assert not (tmp_path / "oops").exists()


@pytest.mark.parametrize(
    ("line", "error", "message"),
    [
        ("sys.exit('no such package')", CommandFailed, "exited with 1: no such package"),
        ("sys.exit(0)", CommandFailed, "wrote no forecast"),
        ("lines.pop()", CommandFailed, "no rate for age 60 in 2017"),
        ("lines.append(lines[0])", CommandFailed, "two rows for age 69 in 2016"),
        ("lines[0] = (2016, 69, 'high')", CommandFailed, "cannot be read"),
        ("print('needs counts'); sys.exit(77)", mb.Skip, "^needs counts$"),
    ],
)
def test_a_program_without_a_forecast_gives_the_reason(tmp_path, line, error, message):
    with pytest.raises(error, match=message):
        central(entry(tmp_path, line), made_up(), 2)


def test_the_time_limit_ends_the_program_and_its_children(tmp_path):
    pid_file = f"open({str(tmp_path / 'pid')!r}, 'w')"
    line = f"print(subprocess.Popen(['sleep', '600']).pid, file={pid_file}, flush=True); time.sleep(600)"
    with pytest.raises(CommandFailed, match="timed out after 2 seconds"):
        central(entry(tmp_path, line, options=",timeout=2"), made_up(), 2)
    child = int((tmp_path / "pid").read_text())
    until(lambda: has_ended(child))


def test_a_script_is_found_beside_the_suite_and_an_edit_is_never_stale(tmp_path):
    made_up_csv(tmp_path)
    suite = f"data = 'deaths.csv'\nholdout = 2\nmodel = 'command:args={json.dumps([sys.executable, 'model.py'])}'"
    (tmp_path / "suite.toml").write_text(suite)
    rates = []
    for factor in (1, 2):
        entry(tmp_path, f"lines = [(year, age, {factor} * float(rate)) for year, age, rate in lines]")
        rates.append(mb.run(tmp_path, jobs=1).forecasts.rate.to_numpy())
    assert rates[1] == pytest.approx(2 * rates[0])


def test_covariates_are_further_columns(tmp_path):
    train = replace(made_up(), covariates={"income": made_up().years - 2000.0})
    text = entry(tmp_path, "assert all(float(row['income']) == int(row['year']) - 2000 for row in rows)")
    assert central(text, train, 2) == pytest.approx(central("naive", train, 2))


def test_it_conforms(tmp_path):
    assert set(mb.verify(entry(tmp_path)).status) == {"passed"}


POOLING = """
import csv, sys
rows = list(csv.DictReader(open(sys.argv[1])))
open(sys.argv[0] + ".calls", "a").write("x")
last = [row for row in rows if row["year"] == rows[-1]["year"]]
out = csv.writer(open(sys.argv[2], "w"))
out.writerow(["population", "year", "age", "rate", "q0.1", "q0.9"])
for row in reversed(last):
    peers = [float(each["rate"]) for each in last if each["age"] == row["age"]]
    rate = float(row["rate"]) + sum(peers)
    out.writerow([row["population"], int(row["year"]) + 1, row["age"], rate, rate / 2, rate * 2])
"""


def test_a_program_may_pool_populations_and_give_quantiles_from_one_call(tmp_path):
    (tmp_path / "model.py").write_text(POOLING)
    text = f"command:args={json.dumps([sys.executable, '-S', str(tmp_path / 'model.py')])},scope=dataset"
    data = [made_up("NA"), made_up("ZA")]
    rates = mb.forecast(text, data=data, horizon=1, level=80, paths=2000).rates.query("population == 'NA'")
    expected = 2 * data[0].rates[:, -1] + data[1].rates[:, -1]
    assert rates["rate"].to_numpy() == pytest.approx(expected)
    assert rates["upper"].to_numpy() == pytest.approx(2 * expected, rel=0.01)
    assert (tmp_path / "model.py.calls").read_text() == "x"
    with pytest.raises(CommandFailed, match="columns sex, year, age and rate"):
        central(text, [made_up(), made_up(sex="male")], 1)
