import re

import pytest

from doc_examples import run_page
from support import ROOT


@pytest.mark.parametrize("name", ["add-your-model", "gate-in-ci", "run-a-contest"])
def test_the_tutorial_prints_what_it_shows(name, tmp_path):
    page = ROOT / "docs" / "tutorials" / f"{name}.md"
    shown = dict(re.findall(r"^```sh\n([^`]*)^```\n\n```text\n(.*?)^```", page.read_text(), re.S | re.M))
    for command, done in run_page(page, tmp_path):
        assert done.returncode == 0, done.stderr
        for line in shown.pop(command, "").splitlines():
            assert " ".join(line.removesuffix("...").split()) in " ".join(done.stdout.split()), done.stdout
    assert not shown
