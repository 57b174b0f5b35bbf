import pytest

import mortbench as mb
from support import made_up, made_up_csv, mortbench, plugin_file

WINDOW = {"data": made_up(), "holdout": 2, "jobs": 1}


@pytest.mark.parametrize(
    ("text", "plain", "names"),
    [
        ("naive:label=2024", "naive", ["2024"]),
        ("lc:label=mine,terms=2", "lc:terms=2", ["mine+rwd"]),
        ("lc:terms=2+rwd:label='a, b+c'", "lc:terms=2+rwd", ["a, b+c"]),
        ("lc:terms={1,2},label=mine+rwd", "lc:terms={1,2}+rwd", ["mine:terms=1", "mine:terms=2"]),
        ('tuned:members=["lc:label=inner+rwd"],label=outer', "lc+rwd", ["outer"]),
    ],
)
def test_a_label_changes_only_the_name(text, plain, names):
    labelled, unlabelled = (mb.run(**WINDOW, model=each, forecaster="rwd").scores for each in (text, plain))
    assert list(labelled["entry"]) == names
    assert list(labelled["mae_log"]) == list(unlabelled["mae_log"])


def test_a_plugin_keeps_its_own_option_called_label(tmp_path):
    source = "def flat(train, horizon, label=1.0):\n    return np.full((len(train.ages), horizon), label)"
    results = mb.run(**WINDOW, plugin=plugin_file(tmp_path, source, models={"flat": "flat"}), model="flat:label=0.5")
    assert set(zip(results.forecasts["entry"], results.forecasts["rate"], strict=True)) == {("flat:label=0.5", 0.5)}


@pytest.mark.parametrize(
    "model", ["lc:label=a+rwd:label=b", {"a": "naive:label=b"}, ["naive:label=a", "lc:label=a+rwd"], "naive:label=''"]
)
def test_labels_that_clash_or_are_blank_are_refused(model):
    with pytest.raises(mb.InputError, match="label"):
        mb.run(**WINDOW, model=model)


def test_a_labelled_leader_can_be_forecast_with(tmp_path):
    data = made_up_csv(tmp_path)
    mb.run(data=data, holdout=2, jobs=1, model="lc:terms=2,label=mine", forecaster="rwd", out=tmp_path / "out")
    leader = mortbench("forecast", "--from", tmp_path / "out", "--horizon", 2)
    assert leader.stdout == mortbench("forecast", "lc:terms=2+rwd", "--data", data, "--horizon", 2).stdout != ""


def test_other_models_keep_the_suites_baseline_or_say_that_it_is_gone(tmp_path):
    made_up_csv(tmp_path)
    (tmp_path / "suite.toml").write_text("data='deaths.csv'\nholdout=2\nmodel=['naive','cbd']\nbaseline-entry='naive'")
    kept, gone = (mortbench("run", tmp_path, "-m", "lc+rwd", "-m", each) for each in ("naive", "cbd+rwd"))
    assert "win_rate" in kept.stdout and "baseline-entry" not in kept.stderr
    assert gone.returncode == 0 and "baseline-entry naive is not among these entries" in gone.stderr


@pytest.mark.parametrize("command", [("run", "--holdout", 2, "-m"), ("forecast",)])
def test_choosing_populations_says_when_it_cuts_what_a_model_pools(tmp_path, command):
    data = made_up_csv(tmp_path, ("North", "South", "West"))
    pooling, alone = (
        mortbench(*command, model, "--data", data, "--population", "north").stderr for model in ("pooled", "naive")
    )
    assert "cuts what pooled can learn from, to 1 of the 3 populations" in pooling and "cuts" not in alone
