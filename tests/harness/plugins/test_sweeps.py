import pytest
from hypothesis import given
from hypothesis import strategies as st

import mortbench as mb
from mortbench._plugins.entries import resolve_entry
from mortbench._plugins.registry import Registry
from mortbench._plugins.specs import parse_spec, points
from mortbench._suites.plan import make_plan
from support import made_up


def texts(text):
    return [point.text for point in points(text)]


def names(suite=None, **flags):
    return [entry.name for entry in make_plan(suite, {"data": made_up(), **flags}).entries]


def test_every_combination_is_a_point():
    assert texts("lc:terms={1, 2},train_years={20:40:20}+arima:order={[0,1,0]}") == [
        f"lc:terms={terms},train_years={years}+arima:order=[0,1,0]" for terms in (1, 2) for years in (20, 40)
    ]
    assert texts('mine:name={"a,b","c=}",d}') == ['mine:name="a,b"', 'mine:name="c=}"', "mine:name=d"]


@given(st.text('{}[]"=,|:.a1 ', max_size=9))
def test_text_that_names_one_plugin_is_no_sweep(value):
    text = f"mine:key={value}"
    try:
        parse_spec(text)
    except mb.InputError:
        return
    assert texts(text) == [text]


@pytest.mark.parametrize("value", ["{}", "{a=1,b=2}", '"{1,2}"', "a|b", "a{1,2}", '["lc:terms={1,2}"]', "{a={b=1}}"])
def test_tables_and_quoted_braces_keep_their_meaning(value):
    assert texts(f"mine:key={value}") == [f"mine:key={value}"]
    assert list(parse_spec(f"mine:key={value}").options) == ["key"]


def test_models_forecasters_and_labels_in_flags_and_suites(tmp_path):
    assert names(model="lc:terms={1,2}", forecaster="mlp:lags={1,2}") == [
        f"lc:terms={terms}+mlp:lags={lags}" for terms in (1, 2) for lags in (1, 2)
    ]
    suite = tmp_path / "suite.toml"
    suite.write_text('model = [{ label = "mine", entry = "lc:adjust=dt,terms={1,2}" }]\nforecaster = "rwd"')
    assert names(suite) == ["mine:terms=1+rwd", "mine:terms=2+rwd"]


def test_a_sweep_among_members_is_written_out():
    entry = resolve_entry(Registry(), 'ensemble:members=["lc:train_years={10,20}+rwd"]')
    assert [member.training.train_years for member in entry.members] == [10, 20]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lc:terms={1,,2}", "is not a sweep"),
        ("lc:terms={3:1}", "is not first:last:step"),
        ("lc:terms={1,2", "unbalanced brackets"),
        ("lc:terms={1:40},train_years={1:40}", "more than 1,000 points"),
        ("lc:terms={1,x}", "lc terms is 'x'"),
    ],
)
def test_bad_sweeps(text, message):
    with pytest.raises(mb.InputError, match=message):
        names(model=text)


def test_a_sweep_is_refused_where_one_entry_is_wanted():
    with pytest.raises(mb.InputError, match="is a sweep, but only one entry fits here"):
        resolve_entry(Registry(), "lc:terms={1,2}")
