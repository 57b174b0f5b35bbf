import inspect
from typing import Any, Literal, get_args, get_origin, get_type_hints

import pytest

import mortbench as mb
from mortbench._suites.keywords import CheckKeywords, ForecastKeywords, ProjectionKeywords, RunKeywords, declared
from mortbench._suites.settings import Settings, parse_settings
from mortbench._suites.suite_file import FitStep, FitStepKeywords, ForecastStep, ForecastStepKeywords


def members(hint):
    """Return the types in a union, with a choice among words counted as text."""
    parts = get_args(hint) if type(None) in get_args(hint) else [hint]
    return {str if get_origin(part) is Literal else part for part in parts}


@pytest.mark.parametrize(
    ("cls", "keywords"), [(Settings, RunKeywords), (FitStep, FitStepKeywords), (ForecastStep, ForecastStepKeywords)]
)
def test_each_setting_has_an_attribute_of_its_declared_type(cls, keywords):
    settings = declared(ProjectionKeywords) | declared(CheckKeywords) | declared(keywords)
    hints = {name: hint for name, hint in get_type_hints(cls).items() if name != "command"}
    assert hints.keys() == settings.keys(), f"give each setting a typed line in {cls.__name__}"
    for name, setting in settings.items():
        assert (get_origin(hints[name]) is tuple) == setting.repeatable, name
        if setting.kind is not Any:
            hint = get_args(hints[name])[0] if setting.repeatable else hints[name]
            assert members(hint) == members(setting.kind if setting.unset_value is not None else setting.kind | None)


def test_help_shows_the_defaults_that_each_command_uses():
    run, forecast = (inspect.signature(function).parameters for function in (mb.run, mb.forecast))
    assert [run[name].default for name in ("seed", "paths", "alpha", "pool", "model")] == [0, 500, 0.05, False, ()]
    assert (forecast["paths"].default, forecast["replicates"].default) == (2000, 200)
    assert (parse_settings({}).paths, parse_settings({}, ForecastKeywords).changed(seed=1).paths) == (500, 2000)


def test_a_misspelt_change_is_not_ignored():
    with pytest.raises(TypeError, match="horizn"):
        parse_settings({}).changed(horizn=5)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"horizon": True}, "horizon: true is not a number"),
        ({"ages": 1.5}, 'ages is 1.5, but should be a valid string, as in "55-89"'),
        ({"sex": "femal"}, "^unknown sex 'femal'"),
    ],
)
def test_a_bad_value_is_named_with_its_key(values, message):
    with pytest.raises(mb.InputError, match=message):
        parse_settings(values)
