"""The tables, references and figures for a paper."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mortbench as mb
from mortbench._commands.run.results import standings_of
from mortbench._pictures.paper import latex_text, references
from mortbench._plugins.citations import bibtex_entries
from mortbench._plugins.registry import Registry
from mortbench._results.store.cells import Outcome
from support import ROOT, made_up_csv, mortbench, plugin_file

LABELS = [r"a_b 5% R&D \input{x}", "$x^2$ #1 ~{", "<a|b> --c @d", "Österreich 死亡", "long:" + "option=1," * 12]
DOCUMENT = r"""\documentclass{article}\usepackage[T1]{fontenc}\usepackage{lmodern,booktabs}
\begin{document}\input{leaderboard}\nocite{*}\bibliographystyle{plain}\bibliography{references}\end{document}"""
CITING = """
class Frozen:
    cite = "@book{lee1992, author = {Other, A.}, title = {Frozen {rates}}, publisher = {P}, year = {2020}}"

    def forecast(self, train, horizon):
        return np.repeat(train.rates[:, -1:], horizon, axis=1)

def worst(forecast, observed):
    return float(abs(forecast - observed.rates).max())

worst.cite = "Jones & Co. An unclosed @misc{note, {"
"""


def typeset(folder):
    """Compile the folder's table and references, and return the text of the pages with LaTeX's log."""
    if not all(map(shutil.which, ("pdflatex", "bibtex", "pdftotext"))):
        pytest.skip("needs pdflatex, bibtex and pdftotext on PATH")
    (folder / "paper.tex").write_text(DOCUMENT)
    latex = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "paper"]
    for command in (latex, ["bibtex", "paper"], latex, ["pdftotext", "-layout", "paper.pdf"]):
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return (folder / "paper.txt").read_text(encoding="utf-8"), (folder / "paper.log").read_text(encoding="latin-1")


def keys(folder):
    return re.findall(r"^@\w+\{(.*?),", (folder / "references.bib").read_text(encoding="utf-8"), re.MULTILINE)


def test_the_latex_compiles_within_the_page_and_labels_stay_text(run, surface, tmp_path):
    crossed = [f"m_{model}+f%{each}" for model in range(23) for each in "ab"]
    run([surface("R&D_1")], [*LABELS, *crossed], title=r"100% \bad {").save(tmp_path)
    text, log = typeset(tmp_path)
    wanted = [*LABELS[:3], "Österreich", "U+6B7B", r"100% \bad {", "R&D_1", *crossed, "continued", "<b>here</b>"]
    assert [each for each in wanted if each not in " ".join(text.split())] == []
    assert not re.search(r"Overfull \\hbox|Float too large", log)


def test_the_latex_marks_the_contenders(run, surface, tmp_path):
    results = run([surface()], [f"e{number}" for number in range(12)])
    results.save(tmp_path)
    board, table = results.leaderboard, (tmp_path / "leaderboard.tex").read_text(encoding="utf-8")
    assert 0 < board.contender.sum() < len(board)
    assert re.findall(r"\\textbf\{(e\d+)", table) == list(board.entry[board.contender])


def test_results_in_which_nothing_is_ranked_are_saved_too(run, surface, tmp_path):
    run([surface()], trouble=lambda *cell: Outcome("failed", reason="boom")).save(tmp_path)
    assert " & one & 14" in (tmp_path / "leaderboard.tex").read_text(encoding="utf-8") and keys(tmp_path) == [
        "data-made-up"
    ]


@given(st.text())
def test_escaped_text_has_no_markup_but_ours(text):
    ours = r"\\(text[a-z]+|dag)\{\}|\\[#$%&_]|\\texttt\{\\char34\}|\{@?\}|\\ifdefined\\Umathcode .\\else.*?\\fi\{\}"
    assert not set(re.sub(ours, "", latex_text(text))) & set("\\{}#$%&_^~@\n")


def test_citations_survive_storing_and_joining_and_leave_a_users_file_alone(tmp_path, caplog):
    plugin = plugin_file(tmp_path, CITING, models={"frozen": "Frozen"}, metrics={"worst": "worst"})
    common = {"data": "denmark", "sex": "male", "ages": "60-69", "origins": "1996:2010", "horizon": 1}
    mb.run(model=["naive", 'ensemble:members=["bms+rwd","naive"],method=mean'], out=tmp_path / "a", **common)
    assert keys(tmp_path / "a") == ["lee1992", "booth2002", "diebold1995", "holm1979", "fieller1954", "data-denmark"]
    mb.run(model="frozen", metric=["mae_log", "worst"], plugin=plugin, out=tmp_path / "b", **common)
    plugin.unlink()
    mb.report(tmp_path / "b")
    assert keys(tmp_path / "b") == ["lee1992", "worst", "data-denmark"]
    mb.report(tmp_path / "b", against=tmp_path / "a", metric="mae_log", out=tmp_path / "c")
    assert {"lee1992", "lee1992-2", "booth2002"} <= set(keys(tmp_path / "c"))
    (tmp_path / "own").mkdir()
    (tmp_path / "own" / "references.bib").write_text("mine")
    mb.report(tmp_path / "a", out=tmp_path / "own")
    assert (tmp_path / "own" / "references.bib").read_text() == "mine" and "references.bib" in caplog.text


def test_a_reader_is_cited_only_if_it_read_the_data(tmp_path):
    source = """
    class Reader:
        cite = "@misc{reader, title = {A reader}}"
        def recognises(self, path): return path.suffix == ".own"
        def read(self, paths): return mb.read("denmark")
    """
    common = {"plugin": plugin_file(tmp_path, source, readers={"own": "Reader"}), "model": "naive", "holdout": 2}
    (tmp_path / "data.own").write_text("anything")
    for data, is_cited in ((tmp_path / "data.own", True), (made_up_csv(tmp_path), False)):
        results = mb.run(data=data, ages="60-69", **common)
        assert ("@misc{reader," in references(standings_of(results))) == is_cited


def test_each_built_in_source_is_cited_by_plugins_that_exist():
    text, registry = (ROOT / "plugins/mortbench_plugins/references.bib").read_text(encoding="utf-8"), Registry()
    cited = {
        entry.partition(",")[0]
        for kind in ("model", "forecaster", "metric")
        for name in registry.plugins(kind)
        for entry in registry.citations(kind, name)
    }
    assert len(cited) == len(bibtex_entries(text)) == text.count("\n@")
    named = {name for names in re.findall(r"keywords = \{(.*)\}", text) for name in names.split(", ")}
    assert named <= {name for kind in ("model", "forecaster", "metric") for name in registry.plugins(kind)}


def test_the_figures_have_the_boards_numbers(run, surface):
    results = run([surface("A"), surface("B")], ["a+x", "a+y", "$b$+x", "$b$+y"], focus="a+y")
    figures, board = results.figures(), results.leaderboard
    assert {"behind", "grid", "grid_models", "focus", "focus_map", "horizon", "age", "population"} <= set(figures)
    dots = [
        line.get_xdata()[0]
        for line in figures["behind"].axes[0].lines
        if line.get_linestyle() == "None" and len(line.get_xdata())
    ]
    np.testing.assert_allclose(dots, board.behind)
    drawn = [line.get_ydata() for line in figures["horizon"].axes[0].lines if len(line.get_ydata())]
    expected = results.by("horizon").pivot_table("mae_log", "entry", "horizon").loc[board.entry[::-1]]
    np.testing.assert_allclose(drawn, expected)
    shown = sorted(float(text.get_text()) for text in figures["grid"].axes[0].texts)
    np.testing.assert_allclose(shown, board.mae_log, rtol=1e-3)


def test_report_writes_figures_and_refuses_a_format_without_them(tmp_path):
    mb.run(data=made_up_csv(tmp_path), sex="male", model="naive", holdout=2, out=tmp_path / "out")
    assert "Add --figures" in mortbench("report", tmp_path / "out", "--figure-format", "pdf").stderr
    assert mortbench("report", tmp_path / "out", "--figures", tmp_path / "f", "--figure-format", "pdf").returncode == 0
    assert (tmp_path / "f" / "horizon.pdf").read_bytes().startswith(b"%PDF")
