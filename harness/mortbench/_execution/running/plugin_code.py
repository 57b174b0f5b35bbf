"""The code and files behind an entry, as known before it runs: what the cache hashes and a result records."""

import glob
import hashlib
import inspect
import json
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, cached_property, partial
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

from mortbench._plugins.entries import Entry, with_members
from mortbench._plugins.imports import ENGINE, import_path, is_library, local_code, locations, python_files
from mortbench._plugins.registry import BUILT_IN, Plugin, Registry, installed_packages
from mortbench._plugins.specs import parse_spec
from mortbench._results.store.manifest import CodeRecord
from mortbench._support.messages import log
from mortbench._support.seeds import digest
from mortbench._support.system import git

_LARGEST_SCRIPT = 2**20
_COMMENT = re.compile(r"(^|\s)#.*", re.MULTILINE)
_QUOTED = re.compile(r"""(?<=["'])[^"'\n]{1,250}(?=["'])""")
_WORD = re.compile(r"[\w*./-]{1,250}")
_PLACEHOLDER = re.compile(r"""(?<=[\w/-])(\$?\{[^\s{}"']*\})+""")
_RECORDED_DIGITS = 16


def absolute(path: str | bytes | os.PathLike[str]) -> Path:
    """The one spelling of a path under which it is recorded. Links stay, since they can be pointed elsewhere."""
    whole = Path(os.fsdecode(path)).absolute()
    return whole.resolve() if ".." in whole.parts else whole


def is_installed(path: str | Path) -> bool:
    """Whether a file belongs to Python, a library or a program on the PATH, which each machine has for itself."""
    is_program = str(Path(path).parent) in os.get_exec_path() and os.access(path, os.X_OK)
    return is_program or str(path) == sys.executable or is_library(path)


def matches(name: str | Path, folders: Iterable[Path], *, is_pattern: bool = False) -> list[Path]:
    """The files and folders that a name leads to from any of these folders. Any text may be tried."""
    found: list[Path] = []
    with suppress(OSError, ValueError, RuntimeError):
        path = Path(name).expanduser()
        for folder in folders:
            if (folder / path).exists():
                found.append(folder / path)
            elif is_pattern:  # Unlike Path.glob, this takes an absolute pattern.
                found += [folder / each for each in glob.glob(str(path), root_dir=folder, recursive=True)]  # noqa: PTH207
    return sorted(set(map(absolute, found)))


def with_contents(paths: Iterable[Path]) -> list[Path]:
    """The paths, each folder followed by all that it holds but bytecode and git's own files."""
    found = []
    for path in paths:
        inner = glob.glob("**", root_dir=path, recursive=True, include_hidden=True)  # noqa: PTH207 - It follows links.
        kept = (name for name in sorted(inner) if {"__pycache__", ".git"}.isdisjoint(Path(name).parts))
        found += [path, *(path / name for name in kept)]
    return found


def _script_text(path: Path) -> str:
    """The file's text without its comments, or nothing if it is not a small script of the user's."""
    with suppress(OSError):
        is_script = path.is_file() and path.suffix.lower() not in (".csv", ".tsv") and not is_installed(path)
        if is_script and path.stat().st_size <= _LARGEST_SCRIPT and b"\0" not in (content := path.read_bytes()):
            return _COMMENT.sub("", content.decode(errors="replace"))
    return ""


def file_names_in(text: str) -> set[str]:
    """The words and quotations in some text that end as the name of a file does."""
    return {name for name in (*_QUOTED.findall(text), *_WORD.findall(text)) if re.search(r"[^.]\.[A-Za-z]\w*$", name)}


def named_in_scripts(scripts: Iterable[Path], folders: Sequence[Path], *, patterns: bool = False) -> list[Path]:
    """The scripts, with the files that they name in any language, and so on. Nothing else tells what a program reads.

    With ``patterns``, a name such as ``w_{sex}.h5`` stands for every file that it could become.
    """
    found = list(scripts)
    for script in found:  # The list grows while it is walked.
        text = _PLACEHOLDER.sub("*", _script_text(script)) if patterns else _script_text(script)
        places = [script.parent, *folders]
        # A path is often joined from parts, as in file.path("R", "helper.R"), and an import has no suffix.
        parts = {part for part in _QUOTED.findall(text) if re.match(r"(\.{1,2}/)*\w", part)}
        places += [each for part in parts for each in matches(part, places) if each.is_dir()]
        names = file_names_in(text) | {word + script.suffix for word in re.findall(r"\w+", text) if script.suffix}
        wild = {name for name in names if patterns and re.match(r"\w[^*]*\*", name)}  # "*.csv" would be too many.
        named = {each for name in names for each in matches(name, places, is_pattern=name in wild)}
        found += sorted(each for each in named - set(found) if each.is_file())
    return found


def _texts_in(value: Any) -> Iterator[str | Path]:
    """The text and paths in a value, or in the lists and mappings that it is made of."""
    if isinstance(value, str | Path):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _texts_in(each)


def hash_of_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _name_and_hash(path: Path) -> str:
    with suppress(OSError):
        return f"{path.name} {hash_of_file(path) if path.is_file() else 'folder'}"
    return ""


def package_locations(*, built_in: bool) -> list[Path]:
    """Where mortbench's own code is, or else where other people's installed plugins are."""
    names = [name for name, source in installed_packages().items() if (source == BUILT_IN) == built_in]
    return [*[ENGINE] * built_in, *(place for name in sorted(names) for place in locations(name))]


def _commit(source: str, files: tuple[Path, ...]) -> str:
    """The git commit of a plugin, with ``-dirty`` if its files differ from it; or nothing, if it is not under git."""
    hook = files[0]
    if is_library(hook):  # An installation from a git URL records its commit.
        with suppress(OSError, ImportError, KeyError, ValueError):
            return str(json.loads(distribution(source).read_text("direct_url.json") or "")["vcs_info"]["commit_id"])
        return ""
    ask = partial(git, hook.parent, "--literal-pathspecs")
    head = ask("ls-files", "--", str(hook)) and ask("rev-parse", "--show-toplevel", "HEAD")
    if not head:
        return ""
    top, commit = head.splitlines()
    status = ask("status", "--porcelain", "--", *(str(file) for file in files if file.is_relative_to(top)))
    return commit if status == "" else f"{commit}-dirty"


def _source_text(factory: Any) -> str:
    """The source of a class, function or object that was handed over from Python, as far as Python has it."""
    texts = []
    for part in (factory, getattr(factory, "func", object), *map(type, getattr(factory, "args", ()))):
        with suppress(OSError, TypeError):
            texts.append(inspect.getsource(part))
    return "".join(texts)


class PluginCode:
    """The plugins behind each entry, with their source files and the other files that they name."""

    def __init__(self, registry: Registry) -> None:
        self.registry = registry
        self.folders = list(dict.fromkeys([registry.suite_folder, Path.cwd()]))
        self._locations: dict[tuple[Path, ...], list[Path]] = {}
        self._commits = cache(_commit)
        self._hash_of_file = cache(_name_and_hash)

    def named_by(self, entry: Entry) -> list[Plugin]:
        """The entry's model, and the forecasters that its text names."""
        texts = filter(None, (entry.options.cohort_forecaster, entry.options.stationary_forecaster))
        specs = filter(None, (entry.forecaster, *map(parse_spec, texts)))
        forecasters = [self.registry.get("forecaster", spec.name) for spec in specs]
        return [self.registry.get("model", entry.model.name), *forecasters]

    def plugins_of(self, entry: Entry) -> list[Plugin]:
        """Every plugin that may take part in the forecast of the entry or its members."""
        named = self.named_by(entry)
        if not entry.direct and named[0].source != BUILT_IN:  # Its indexes may name any forecaster as their default.
            named += [each for _, each in sorted(self.registry.plugins("forecaster").items()) if each.module]
        return named + [plugin for member in entry.members for plugin in self.plugins_of(member)]

    def is_built_in(self, entry: Entry) -> bool:
        """Whether the entry and its members run only mortbench's own code."""
        return all(plugin.source == BUILT_IN for plugin in self.plugins_of(entry))

    def _code_of(self, plugin: Plugin) -> list[Path]:
        """The modules and packages that define a plugin's hook and factory, with the local ones that they import."""
        if plugin.source == BUILT_IN or plugin.module is None:
            return []
        with plugin.own_imports():
            roots: list[Path] = []
            for module in filter(None, (plugin.module, inspect.getmodule(plugin.factory))):
                file = getattr(module, "__file__", None)
                if file and (module is plugin.module or not is_library(file)):
                    roots += locations(module.__name__.partition(".")[0]) or [Path(file)]
            key = tuple(root for root in roots if root != ENGINE)
            if key not in self._locations:
                self._locations[key] = python_files(local_code(key))
            return self._locations[key]

    def files_of(self, plugins: Iterable[Plugin]) -> list[Path]:
        """The source files of those of the plugins that are not built in."""
        return sorted({file for plugin in plugins for file in self._code_of(plugin)})

    def declared(self, entry: Entry) -> dict[str, list[Path]]:
        """What each of the entry's ``cache_files`` matches, from the working directory, the suite or the plugin."""
        files = (plugin.module.__file__ for plugin in self.named_by(entry) if plugin.module)
        folders = [*self.folders, *(Path(file).parent for file in files if file)]
        return {name: matches(self.registry.relocated(name), folders, is_pattern=True) for name in entry.files}

    def in_options(self, entry: Entry) -> list[Path]:
        """The files and folders that the entry's options lead to: any `Path`, and text that is spelt like one."""
        options = [self.registry.relocated(spec.options) for spec in (entry.model, entry.forecaster) if spec]
        names = [each for each in _texts_in(options) if isinstance(each, Path) or re.search(r"[./\\]", each)]
        found = (path for name in names for path in matches(name, self.folders))
        # Text such as "." or "/" leads to the whole project or more, and is seldom meant as an input.
        return [path for path in found if not any(folder.is_relative_to(path) for folder in self.folders)]

    def inputs(self, entry: Entry) -> list[Path]:
        """Every file and folder that the ``cache_files`` and options of the entry and its members lead to."""
        named = ((*self.declared(each).values(), self.in_options(each)) for each in with_members([entry]))
        return with_contents(dict.fromkeys(path for lists in named for paths in lists for path in paths))

    def declares_its_inputs(self, entry: Entry) -> bool:
        """Whether each outside plugin of the entry and its members has ``cache_files`` that all match something."""
        outside = {(plugin.kind, plugin.name) for plugin in self.named_by(entry) if plugin.source != BUILT_IN}
        has_all = outside <= entry.declared_by and all(self.declared(entry).values())
        return has_all and all(map(self.declares_its_inputs, entry.members))

    def warn_of_unmatched(self, entries: Iterable[Entry]) -> None:
        """Warn once of each name in ``cache_files`` that leads nowhere."""
        declared = ((entry, *each) for entry in with_members(entries) for each in self.declared(entry).items())
        for name, entry in {name: entry for entry, name, paths in declared if not paths}.items():
            log.warning("%s lists '%s' in cache_files, but no file matches that. Correct the name.", entry.name, name)

    def _hash(self, paths: Iterable[Path]) -> str:
        """A hash of the files' names and contents, which is the same wherever the project lies."""
        return digest(list(map(self._hash_of_file, paths)))

    @cached_property
    def _own_files(self) -> list[Path]:
        return python_files(package_locations(built_in=True))

    @cached_property
    def _environment_hash(self) -> str:
        """A hash of Python's version, the versions of all installed libraries, and mortbench's own code."""
        libraries = sorted({found.name for folder in import_path() for found in Path(folder).glob("*.*-info")})
        return digest(sys.version, libraries, self._hash(self._own_files))

    def code_hash(self, entry: Entry) -> str | None:
        """A hash of the entry's code and inputs, or None if the code cannot be pinned down, as in a notebook."""
        plugins = self.plugins_of(entry)
        if any(plugin.module is None for plugin in plugins):
            return None
        return digest(self._environment_hash, self._hash(self.files_of(plugins)), self._hash(self.inputs(entry)))

    def location_hash(self, entry: Entry) -> str:
        """A hash of the folders from which the entry's relative paths may start."""
        return digest(self.folders, self.files_of(self.plugins_of(entry)))

    def _record(self, plugin: Plugin) -> CodeRecord:
        files = self._own_files if plugin.source == BUILT_IN else self._code_of(plugin)
        if not files:
            text = _source_text(plugin.factory)
            return CodeRecord(source=plugin.source, hash=text and digest(text)[:_RECORDED_DIGITS])
        commit = self._commits(plugin.source, tuple(files))
        return CodeRecord(source=plugin.source, hash=self._hash(files)[:_RECORDED_DIGITS], commit=commit)

    def provenance(self, entry: Entry) -> dict[str, Any]:
        """The fields of the entry's record that say what made it, but for the libraries, which only workers know."""
        records = [self._record(plugin) for each in with_members([entry]) for plugin in self.named_by(each)]
        files_hash = self._hash(inputs)[:_RECORDED_DIGITS] if (inputs := self.inputs(entry)) else ""
        return {"code": list(dict.fromkeys(records)), "files_hash": files_hash}
