import re
import runpy
import shutil
import subprocess
import sys

import pytest

import mortbench as mb
from doc_examples import blocks, downloads, run_page
from support import ROOT

MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = [*MANUAL, ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("leaderboards/**/README.md"))]
# These install packages, need data that may not be committed, are benchmarks, or have a test of their own.
LEFT_OUT = ("pip install", "--data hmd", "tests/", "experiments/", "benchmarks", "dask scheduler")
OWN_TEST = {"add-your-model.md", "gate-in-ci.md", "run-a-contest.md", "download.md", "value-an-annuity.md"}


def leave_out(text):
    lacks_r = "Rscript" in text and not shutil.which("Rscript")
    return any(words in text for words in LEFT_OUT) or lacks_r or downloads(text)


def has_examples(page):
    return any(name is None and not leave_out(text) for _, name, text in blocks(page))


@pytest.fixture(scope="module")
def shared_cache(tmp_path_factory):
    """Several pages run the default suite, and a reader would have it cached too."""
    return tmp_path_factory.mktemp("cache")


@pytest.mark.parametrize(
    "page", [page for page in MANUAL if has_examples(page) and page.name not in OWN_TEST], ids=lambda page: page.stem
)
def test_the_examples_run_as_written(page, tmp_path, shared_cache, monkeypatch):
    monkeypatch.setenv(
        "MORTBENCH_CACHE_DIR", str(tmp_path / "cache" if "--clear" in page.read_text() else shared_cache)
    )
    # One page goes through the installed command, with nothing imported beforehand.
    finished = list(run_page(page, tmp_path, leave_out, new_processes=page.name == "README.md"))
    assert finished
    for text, done in finished:
        assert done.returncode == 0, f"{text}\n{done.stderr}"
        assert "Not ranked" not in done.stdout
    if list(tmp_path.glob("test_*.py")):
        assert (
            subprocess.run(
                [sys.executable, "-m", "pytest", "-q", *tmp_path.glob("test_*.py")], cwd=tmp_path, check=False
            ).returncode
            == 0
        )


def test_a_model_takes_few_lines():
    lines = {name: len(text.splitlines()) for _, name, text in blocks(ROOT / "docs" / "plugins.md")}
    assert lines["frozen.py"] <= 12
    assert lines["level.py"] <= 25


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.S)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_generated_pages_are_current():
    pages = runpy.run_path(ROOT / "docs" / "generate.py")["pages"]()
    stale = [path.name for path, text in pages.items() if path.read_text("utf-8") != text]
    assert not stale, "run python docs/generate.py"
    assert all(f"### {name}\n" in pages[ROOT / "docs" / "reference" / "api.md"] for name in mb.__all__)
