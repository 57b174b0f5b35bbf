"""Run a docs page's examples in order, in a folder of their own, as a reader would type them.

A block whose first line is a comment with a file's name is that file. To run whole pages, installations included:

    python tests/doc_examples.py README.md docs/*.md
"""

import io
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

import pytest

from support import ROOT, mortbench


def blocks(page):
    """Each example's language, file name (or None) and text."""
    for language, text in re.findall(r"^```(sh|python|toml|r)\n(.*?)^```", Path(page).read_text(), re.S | re.M):
        name = re.match(r"# ([\w.-]+\.(?:py|toml|R))\n", text)
        yield language, name and name[1], text[name.end() :] if name else text


def downloads(text):
    """Whether an example would go to a publisher. `run_page` never runs those."""
    return bool(re.search(r"(mortbench +|\bmb\.|mortbench\.)download\b", text))


def plain_commands(text):
    """The words of each line, if the block has only mortbench commands that need no more of a shell than `>`."""
    lines = [shlex.split(line, comments=True) for line in text.replace("\\\n", "").splitlines() if "<<" not in text]
    needs_a_shell = any(word in ("|", "||", "&&", "&") or "$" in word or "*" in word for line in lines for word in line)
    lines = [words for words in lines if words]
    return lines if not needs_a_shell and all(words[0] == "mortbench" for words in lines) else []


def run_commands(lines, folder):
    output = errors = ""
    for _, *words in lines:
        target = words[-1] if words[-2:-1] == [">"] else None
        done = mortbench(*(words[:-2] if target else words), cwd=folder)
        if target:
            (folder / target).write_text(done.stdout)
        output, errors = output + ("" if target else done.stdout), errors + done.stderr
        if done.returncode:
            break
    return subprocess.CompletedProcess(lines, done.returncode, output, errors)


def run_python(text, folder):
    script = folder / "example_on_this_page.py"
    script.write_text(text)
    with chdir(folder), redirect_stdout(io.StringIO()) as output, pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        runpy.run_path(str(script), run_name="__main__")
    return subprocess.CompletedProcess(text, 0, output.getvalue(), "")


def run_page(page, folder, leave_out=lambda text: False, new_processes=False):
    """Yield each command block with its result. Unless `new_processes`, only a block that needs a shell gets one."""
    shutil.copytree(ROOT / "examples", folder / "examples", dirs_exist_ok=True)
    shutil.copytree(ROOT / "leaderboards" / "default", folder / "leaderboards" / "default", dirs_exist_ok=True)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    options = {"cwd": folder, "env": environment, "capture_output": True, "text": True}
    for language, name, text in blocks(page):
        if name:
            (folder / name).write_text(text)
        elif language not in ("sh", "python") or leave_out(text) or downloads(text):
            continue
        elif language == "python" and not new_processes:
            yield text, run_python(text, folder)
        elif not new_processes and (lines := plain_commands(text)):
            yield text, run_commands(lines, folder)
        else:
            command = ["bash", "-ec", text] if language == "sh" else [sys.executable, "-c", text]
            yield text, subprocess.run(command, check=False, **options)


if __name__ == "__main__":
    failures = 0
    for page in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as name:
            for text, done in run_page(page, Path(name), new_processes=True):
                print(
                    f"{page}: exit {done.returncode}: {text.splitlines()[0]}",
                    done.stderr[-600:] * bool(done.returncode),
                )
                failures += bool(done.returncode)
    sys.exit(bool(failures))
