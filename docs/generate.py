"""Write the reference pages from the code, and the index of the boards from their results.

Run ``python docs/generate.py`` after changing a flag, a docstring of the public API or a board. A test fails until
you do. The pages are committed, so that the manual can be read in the repository.
"""

import inspect
import re
import textwrap
from collections import defaultdict
from functools import cached_property
from pathlib import Path

import typer

import mortbench as mb
from mortbench._cli.main import app
from mortbench._suites.keywords import RunKeywords, declared
from mortbench_plugins.forecasters import Regressor
from mortbench_plugins.models.gapc import GAPC, Age, Cohort, Period

ROOT = Path(__file__).parent.parent
NOTICE = "<!-- docs/generate.py writes this page from the code. -->"
BUILDING_BLOCKS = {"forecasters": [Regressor], "models.gapc": [GAPC, Age, Period, Cohort]}
SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Example|References):\n((?:(?: {4}.*)?\n)+)", re.M)


def table(heading, rows):
    lines = [heading, ["---"] * len(heading), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def code(names):
    return ", ".join(f"`{name}`" for name in names)


def commands(group, prefix=""):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{name} ")
        else:
            yield prefix + name, command


def flag_row(parameter, context):
    """A flag's spelling and its help, with the default of its setting if the help does not give it."""
    spelling, text = parameter.get_help_record(context)
    if parameter.param_type_name == "argument":
        spelling = spelling.partition(" <")[0].upper()
    setting = declared(RunKeywords).get(parameter.name)
    if setting and setting.meaning in text and setting.default and "default" not in text:
        text += f" The default is {setting.default}."
    return f"`{spelling}`", re.sub(r"(?<![\w`-])(--[a-z][\w-]*)", r"`\1`", " ".join(text.split()))


def commands_page():
    """A flag is explained under the first command that takes it, and only named under the later ones."""
    parts = [
        "# Commands",
        NOTICE,
        "`mortbench COMMAND --help` prints the same. A flag is explained under the first command that takes it. The "
        "flags of `run` are also the keys of a [suite](../suites.md), and the keywords of `mb.run`.",
        table(
            ["exit code", "meaning"],
            [
                ["0", "Done, even if some cells failed."],
                ["1", "No cell succeeded, or a gate, a conformance check or a submission failed."],
                ["2", "Bad usage or input."],
            ],
        ),
    ]
    explained = {}
    for name, command in commands(typer.main.get_command(app)):
        context = typer.Context(command)
        rows, earlier = [], defaultdict(list)
        for parameter in (each for each in command.params if not each.hidden):
            row = flag_row(parameter, context)
            if row in explained and parameter.param_type_name == "option":
                earlier[explained[row]].append(parameter.opts[0])
            else:
                explained[row] = name
                rows.append(row)
        if name == "run":
            keys = {key: each for key, each in declared(RunKeywords).items() if not each.has_flag}
            rows += [(f"`{key}`", f"{each.meaning} It has no flag.") for key, each in keys.items()]
        parts += [f"## mortbench {name}", re.sub(r"(--[a-z][\w-]*)", r"`\1`", inspect.cleandoc(command.help))]
        parts += [table(["argument", "meaning"], rows)] if rows else []
        for other, flags in earlier.items():
            parts.append(f"As in [`{other}`](#mortbench-{other.replace(' ', '-')}): {code(flags)}.")
    return parts


def parameters(function):
    """A function's own parameters, and the names of the settings that it takes besides."""
    every = [each for each in inspect.signature(function).parameters.values() if each.name not in ("self", "cls")]
    written = getattr(function, "__code__", None)
    settings = [each.name for each in every if written and each.name not in written.co_varnames]
    return [each.replace(annotation=each.empty) for each in every if each.name not in settings], settings


def call(name, function):
    own, settings = parameters(function)
    rest = [inspect.Parameter("settings", inspect.Parameter.VAR_KEYWORD)] if settings else []
    return f"`{name}{inspect.Signature(own + rest)}`"


def docstring(thing):
    """A docstring as Markdown. Settings are only named, since the page of commands explains each."""
    settings = parameters(thing)[1] if inspect.isfunction(thing) or inspect.ismethod(thing) else []

    def section(found):
        title, body = found[1], textwrap.dedent(found[2]).strip()
        if title == "Example":
            return f"```pycon\n{body}\n```\n\n"
        if title not in ("Args", "Attributes"):
            return f"{title}: {' '.join(body.split())}\n\n"
        items = [" ".join(item.split()).partition(": ") for item in re.split(r"\n(?=\S)", body)]
        lines = [f"- `{name}`: {text}" for name, _, text in items if name not in settings]
        lines += [f"- [Settings](commands.md): {code(settings)}."] if settings else []
        return "\n".join(lines) + "\n\n"

    text = re.sub(r"^A setting('s default| that is None).*\n", "", inspect.getdoc(thing) + "\n", flags=re.M)
    return re.sub(r"(?<!`)``(?!`)", "`", SECTION.sub(section, text)).strip()


def entry(name, thing):
    yield f"### {name}"
    if inspect.isfunction(thing) or name.startswith("mortbench_plugins"):
        yield call(thing.__name__, thing)
    yield docstring(thing)
    if inspect.isclass(thing) and not issubclass(thing, Exception):
        for member, value in inspect.getmembers(thing, inspect.getdoc):
            if not member.startswith("_") or (member == "__call__" and inspect.isfunction(value)):
                if isinstance(value, property | cached_property):
                    yield f"**`.{member}`** {docstring(value)}"
                elif inspect.isroutine(value):
                    yield f"**{call('.' + member, value)}** {docstring(value)}"


def api_page():
    public = {name: getattr(mb, name) for name in sorted(mb.__all__, key=str.lower)}
    functions = {name: each for name, each in public.items() if inspect.isfunction(each)}
    classes = {name: each for name, each in public.items() if inspect.isclass(each)}
    results = (inspect.signature(each).return_annotation for each in functions.values())
    returned = {
        each.__name__: each
        for each in results
        if inspect.isclass(each) and each.__module__.startswith("mortbench") and each.__name__ not in classes
    }
    parts = ["# Python API", NOTICE, "Write `import mortbench as mb`. These names keep working in every later release."]
    for heading, things in {"Functions": functions, "Classes": classes, "Other results": returned}.items():
        parts += [f"## {heading}", *(part for name, thing in things.items() for part in entry(name, thing))]
    parts += ["## For plugins", "### hookimpl", "The decorator of a [plugin](../plugins.md)'s hooks."]
    for module, things in BUILDING_BLOCKS.items():
        parts += [part for each in things for part in entry(f"mortbench_plugins.{module}.{each.__name__}", each)]
    return parts


def boards_page():
    """The index of the boards, with each one's verdict copied from its ``leaderboard.md``."""

    def with_verdict(found):
        _, verdict, *_ = (ROOT / "leaderboards" / found[2] / "leaderboard.md").read_text("utf-8").split("\n\n")
        return f"{found[1]} {' '.join(verdict.split())} |"

    page = (ROOT / "leaderboards" / "README.md").read_text("utf-8")
    return [re.sub(r"^(\| \[([\w-]+)\]\(.*?\) \|.*?\|).*\|$", with_verdict, page, flags=re.M).strip()]


def pages():
    made = {
        "docs/reference/commands.md": commands_page(),
        "docs/reference/api.md": api_page(),
        "leaderboards/README.md": boards_page(),
    }
    return {ROOT / name: "\n\n".join(parts) + "\n" for name, parts in made.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8", newline="\n")
