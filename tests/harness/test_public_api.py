import doctest
import inspect
import pydoc
import re
import subprocess
import sys

import pytest

import mortbench as mb
from mortbench._suites.keywords import RunKeywords, declared
from support import ROOT, mortbench

PUBLIC = {name: getattr(mb, name) for name in mb.__all__ if name != "hookimpl"}
FUNCTIONS = {name: each for name, each in PUBLIC.items() if inspect.isfunction(each)}
WITH_EXAMPLES = [name for name, each in PUBLIC.items() if ">>>" in (each.__doc__ or "")]

RELEASED = """Contest Dataset DirectModel Failure Fit FitSummary Fits Forecast Forecaster Index IndexModel InputError
Member Metric Reader Results Skip Surface Verdict cache check checks compare create_contest describe dm_rank dm_test fit
forecast hookimpl life_expectancy life_table list_plugins m_to_q make_submission new q_to_m read read_table report run
score_contest to_csv validate_submission verify annuity plausible_rates seal_submissions"""


def test_every_released_name_is_still_exported():
    assert set(RELEASED.split()) <= set(mb.__all__)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_explains_each_parameter_and_its_result(name):
    text = inspect.getdoc(FUNCTIONS[name])
    unexplained = [
        each for each in inspect.signature(FUNCTIONS[name]).parameters if not re.search(rf"^ +\**{each}:", text, re.M)
    ]
    assert not unexplained
    assert "Returns:" in text


def test_help_and_the_command_line_give_every_setting_the_same_meaning():
    in_python, in_the_shell = (
        " ".join(text.split())
        for text in (pydoc.plain(pydoc.render_doc(mb.run)), re.sub(r"-\n +", "-", mortbench("run", "--help").stdout))
    )
    for name, setting in declared(RunKeywords).items():
        assert f"{name}: {setting.meaning}" in in_python
        assert not setting.has_flag or setting.meaning in in_the_shell


def test_the_main_functions_have_examples():
    assert {"run", "fit", "forecast", "compare", "read", "Surface"} <= set(WITH_EXAMPLES)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_an_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_mypy_rejects_a_misspelt_keyword_and_a_wrong_type(tmp_path):
    pytest.importorskip("mypy")
    program = tmp_path / "study.py"
    program.write_text("import mortbench as mb\nmb.run(horizon=5)\nmb.run(horizn=5)\nmb.forecast('lc', level='high')")
    command = [sys.executable, "-m", "mypy", program]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False).stdout
    assert re.findall(r"study.py:(\d): error", printed, re.M) == ["3", "4"]
    assert 'did you mean "horizon"' in printed
