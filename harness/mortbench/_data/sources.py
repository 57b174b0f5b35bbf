"""Loading datasets from what the user names: files, folders, archives, DataFrames and plugins' datasets.

Nothing here knows a format. Each file is handed to the reader plugin that recognises it.
"""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice, takewhile
from pathlib import Path
from typing import Any

from mortbench._data.files import MOST_BYTES, Workspace
from mortbench._data.quality import (
    future_year_warnings,
    implausible_level_warnings,
    keeps_projections,
    log_warnings,
    single_year_warnings,
    without_future,
)
from mortbench._demography.surface import Dataset, Surface
from mortbench._plugins.options import annotations, checked_options, option_defaults
from mortbench._plugins.registry import Registry
from mortbench._support.errors import InputError, Skip, describe_exception, unknown
from mortbench._support.files import atomic_path
from mortbench._support.messages import listed

_OWN_OPTIONS = ("reader", "name", "credit")
_SHARED_OPTIONS = ("projections",)  # The harness acts on these, and so does any reader that takes them.

_MOST_FAULTS = 5
_SUFFIXES = re.compile(r"(?<=.)(\.[a-z]\w{1,6})?(\.(gz|bz2|xz))?$", re.I)


class _ReaderChooser:
    """Hands each file to the reader that recognises it, with the options that this reader takes.

    Other people's readers are asked before the built-in ones, and any that sets ``fallback`` is asked last.
    """

    def __init__(self, registry: Registry, options: Mapping[str, Any]) -> None:
        self._registry = registry
        self._options = {key: value for key, value in options.items() if key not in _OWN_OPTIONS}
        plugins = registry.plugins("reader").values()
        valid = {key for plugin in plugins for key in option_defaults(plugin.factory)} | set(_SHARED_OPTIONS)
        for key in self._options:
            if key not in valid:
                raise InputError(unknown("--read key", key, [*valid, *_OWN_OPTIONS]))
        self._forced = "reader" in options
        ordered = sorted(plugins, key=lambda plugin: (self._is_fallback(plugin.name), plugin.source == "mortbench"))
        self._names = (
            [registry.get("reader", str(options["reader"])).name] if self._forced else [each.name for each in ordered]
        )
        self._built: dict[str, Any] = {}
        self._used: dict[str, None] = {}

    def _is_fallback(self, name: str) -> bool:
        return bool(getattr(self._registry.get("reader", name).factory, "fallback", False))

    def _reader(self, name: str) -> Any:
        if name not in self._built:
            factory = self._registry.get("reader", name).factory
            own = {key: value for key, value in self._options.items() if key in option_defaults(factory)}
            for key, value in own.items():  # In a suite, a label such as 1 or 2019 arrives as a number.
                if isinstance(value, int | Path) and annotations(factory).get(key) in (str, str | None):
                    own[key] = str(value)
            checked = checked_options(factory, own, "--read")
            try:
                self._built[name] = factory(**checked)
            except ValueError as error:
                raise InputError(f"--read: {str(error).rstrip('.')}.") from None
        return self._built[name]

    def _recognising_reader(self, path: Path, problems: list[str]) -> str | None:
        """Name the first reader that recognises the file. What stopped others from looking goes into ``problems``."""
        for name in self._names:
            try:
                if self._reader(name).recognises(path):
                    return name
            except InputError as error:
                if name not in self._built and (self._forced or self._takes_an_option(name)):
                    raise
                problems.append(str(error) if name in self._built else "")
            except Exception as error:  # A reader of text is also shown binary files.
                problems.append("" if isinstance(error, ValueError) else _failure_message(name, [path], error))
        return None

    def _takes_an_option(self, name: str) -> bool:
        return not self._options.keys().isdisjoint(option_defaults(self._registry.get("reader", name).factory))

    def reader_of(self, path: Path) -> str:
        """Name the reader of a file that the user gave. If none knows it, the fallback gets to say what is wrong."""
        problems: list[str] = []
        last = self._names[-1] if self._names and (self._forced or self._is_fallback(self._names[-1])) else None
        found = self._recognising_reader(path, problems)
        if found is None and (any(problems) or last is None):
            raise InputError(next(filter(None, problems), f"no reader recognises {path}. Give --read reader=NAME."))
        return str(found or last)

    def claims_whole(self, path: Path) -> bool:
        """Tell whether a reader that is not built in wants an archive as it is."""
        others = [name for name in self._names if self._registry.get("reader", name).source != "mortbench"]
        return bool(others) and self._recognising_reader(path, []) in others

    def assign(self, folder: Path, paths: Sequence[Path]) -> tuple[dict[Path, str], dict[Path, str]]:
        """Return the reader of each of a folder's files, and for the others any reason why they were not opened."""
        problems: dict[Path, list[str]] = {path: [] for path in paths}
        claims = {path: name for path in paths if (name := self._recognising_reader(path, problems[path]))}
        # Beside a publisher's files lie its raw inputs and codebooks, which are tables too.
        claims = {path: name for path, name in claims.items() if not self._is_fallback(name)} or claims
        if not claims and len(paths) == 1:
            claims = {paths[0]: self.reader_of(paths[0])}
        others = {path: next(filter(None, problems[path]), "") for path in paths if path not in claims}
        if not claims:
            reason = next(filter(None, others.values()), "To hear what a file lacks, give that file itself.")
            held = f"no reader recognises {listed(path.name for path in paths)}. {reason}"
            raise InputError(f"{folder} has no mortality data: {held if paths else 'it is empty. Check the path.'}")
        return claims, others

    def read(self, claims: Mapping[Path, str]) -> list[Dataset]:
        """Read the files, giving one dataset for each reader."""
        found = []
        for name in dict.fromkeys(claims.values()):
            paths = [path for path, reader in claims.items() if reader == name]
            self._used[name] = None
            try:
                found.append(self._reader(name).read(paths))
            except InputError:
                raise
            except Skip as reason:
                raise InputError(f"{listed(paths)}: {reason}") from None
            except Exception as error:
                raise InputError(_failure_message(name, paths, error)) from error
            if not isinstance(found[-1], Dataset):
                raise InputError(f"the reader {name} gave a {type(found[-1]).__name__}. It must give an mb.Dataset.")
        return found

    def check_all_used(self) -> None:
        """Refuse an option that no reader used, since the user would believe that it had taken effect."""
        taken = {key for name in self._used for key in option_defaults(self._registry.get("reader", name).factory)}
        for key in self._options:
            if key not in taken and key not in _SHARED_OPTIONS:
                why = f"the reader {listed(self._used)} does not take it" if self._used else "no file was read"
                raise InputError(f"--read {key} has no effect, because {why}. Drop it, or give --read reader=NAME.")


def _failure_message(name: str, paths: Sequence[Path], error: Exception) -> str:
    return f"the reader {name} failed on {listed(paths)} ({describe_exception(error)}). Check the file, or the reader."


def merged(datasets: Sequence[Dataset], name: str, notes: Iterable[str] = ()) -> Dataset:
    """Join datasets into one, with all their credits, notes and warnings."""
    return Dataset(
        [surface for dataset in datasets for surface in dataset],
        name=name,
        credit=" ".join(dict.fromkeys(filter(None, (dataset.credit for dataset in datasets)))),
        notes=dict.fromkeys([*notes, *(note for dataset in datasets for note in dataset.notes)]),
        warnings=[warning for dataset in datasets for warning in dataset.warnings],
    )


def _shared_name(paths: Sequence[Path]) -> str:
    """Name a dataset by the words with which all its files' names start, so that no folder shows in the name."""
    stems = [re.findall(r"[\W_]*[^\W_]+", _SUFFIXES.sub("", path.name, count=1)) for path in paths]
    shared = takewhile(lambda words: len(set(words)) == 1, zip(*stems, strict=False))
    return "".join(words[0] for words in shared) or "data"


def _from_files(readers: _ReaderChooser, claims: Mapping[Path, str], others: Mapping[Path, str], name: str) -> Dataset:
    notes = [f"left out, as not mortality data: {listed(path.name for path in others)}"] if others else []
    faults = [reason.replace(str(path), path.name) for path, reason in others.items() if reason]
    faults = [fault for fault in faults if "not a table" not in fault][:_MOST_FAULTS]  # A PDF is no fault.
    try:
        dataset = merged(readers.read(claims), name, notes + faults)
    except InputError as error:
        if not faults:
            raise
        raise InputError(f"{error} Also: {faults[0]}") from None
    return merged([dataset], name, single_year_warnings(dataset))


def _by_name(registry: Registry, text: str) -> Dataset:
    spec = registry.checked("dataset", text)
    try:
        dataset = registry.build("dataset", spec)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the dataset {text} failed to load ({describe_exception(error)}).") from error
    if not isinstance(dataset, Dataset):
        raise InputError(f"the dataset {text} gave a {type(dataset).__name__}. It must give an mb.Dataset.")
    return merged([dataset], text if dataset.name == "data" else dataset.name)


def _existing_path(source: Any, registry: Registry) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"data cannot be a {type(source).__name__}. Give a path, a dataset's name, a DataFrame or an mb.Surface."
        )
    if re.match(r"\w{2,}://", str(source)):
        raise InputError(f"{source} is an address, and only local files are read. Download it, and give the file.")
    path = Path(source).expanduser() if str(source).startswith("~/") else Path(source)
    if not str(source) or not path.exists():
        beside = map(str, islice(path.parent.glob("*"), 2000))
        hint = unknown("dataset or file", str(source), [*registry.plugins("dataset"), *beside])
        datasets = listed(registry.plugins("dataset"))
        absent = f"{source}: there is no such file, folder or dataset."
        if str(source).lower() in registry.plugins("reader"):
            raise InputError(
                f"{absent} mortbench reads such files, but does not fetch them: download them into a folder of that "
                f"name, as docs/data.md explains. The datasets that need no download are {datasets}."
            )
        raise InputError(hint if "Did you mean" in hint else f"{absent} Check the path. The datasets are {datasets}.")
    return path


def _is_dataset_name(source: Any, registry: Registry) -> bool:
    return isinstance(source, str) and source.partition(":")[0] in registry.plugins("dataset")


def _as_temporary_file(source: Any, workspace: Workspace, position: int) -> Path | None:
    """Save a DataFrame or a pipe as a file, since readers take files. Any other source gives None."""
    if hasattr(source, "columns") and hasattr(source, "index"):
        from mortbench._data.tables.frames import save

        path = workspace.path(f"DataFrame {position + 1}")
        save(source, path)
        return path
    if isinstance(source, str | os.PathLike) and Path(source).is_fifo():
        path = workspace.path(str(source))
        with Path(source).open("rb") as pipe, atomic_path(path, durable=False) as draft, draft.open("wb") as copy:
            while copy.tell() <= MOST_BYTES and (chunk := pipe.read(2**24)):
                copy.write(chunk)
        return path
    return None


def _datasets(
    sources: Sequence[Any], registry: Registry, readers: _ReaderChooser, workspace: Workspace
) -> list[Dataset]:
    """Load every source except the loose surfaces."""
    found: list[Dataset] = []
    loose: dict[Path, str] = {}
    for position, source in enumerate(sources):
        if isinstance(source, Dataset):
            found.append(source)
        elif _is_dataset_name(source, registry):
            found.append(_by_name(registry, source))
        elif not isinstance(source, Surface):
            path = _as_temporary_file(source, workspace, position) or _existing_path(source, registry)
            contents = None if path.is_file() and readers.claims_whole(path) else workspace.contents(path)
            if contents is None:
                loose[path] = readers.reader_of(path)
            else:
                name = (path.name.strip(".") or path.resolve().name) if path.is_dir() else _shared_name([path])
                found.append(_from_files(readers, *readers.assign(path, contents), name or "data"))
    if loose:
        found.append(_from_files(readers, loose, {}, _shared_name(list(loose))))
    return found


def load(sources: Sequence[Any], registry: Registry, options: Mapping[str, Any]) -> list[Dataset]:
    """Load the sources, and check what was read.

    Each name, folder, archive and `Dataset` gives a dataset of its own. Single files and DataFrames together give one
    more, and so do loose surfaces.
    """
    options = {key.replace("-", "_"): value for key, value in options.items() if value is not None}
    once = list({each if isinstance(each, str | Path) else id(each): each for each in sources}.values())
    keep_projections = keeps_projections(options)
    readers = _ReaderChooser(registry, options)
    with Workspace() as workspace:
        try:
            found = _datasets(once, registry, readers, workspace)
        except InputError as error:
            raise InputError(workspace.with_given_paths(str(error))) from error.__cause__
    readers.check_all_used()
    built = [source for source in once if isinstance(source, Dataset)]
    if not keep_projections:  # A dataset that a program built keeps its future years, and gets only a warning.
        found = [dataset if dataset in built else without_future(dataset) for dataset in found]
    if surfaces := [source for source in once if isinstance(source, Surface)]:
        found.append(Dataset(surfaces))
    named: dict[str, Dataset] = {}
    for dataset in found:
        name = wanted = str(options.get("name") or dataset.name)
        while name in named:
            name = f"{wanted}-{len(named) + 1}" if name == wanted else f"{name}-2"
        credit = dataset.credit or str(options.get("credit", ""))
        warnings = [
            *dataset.warnings,
            *implausible_level_warnings(dataset),
            *([] if keep_projections else future_year_warnings(dataset)),
        ]
        named[name] = Dataset(dataset, name=name, credit=credit, notes=dataset.notes, warnings=warnings)
    return list(named.values())


def load_all(sources: Iterable[Any], plugins: Any, options: Mapping[str, Any]) -> list[Dataset]:
    """Do `load` for the Python API, where any source may be a list of sources."""
    registry = Registry([plugins] if isinstance(plugins, str | Path) else plugins)
    registry.warn_of_problems()
    flat = [each for source in sources for each in (source if isinstance(source, list | tuple) else [source])]
    if not flat:
        raise InputError("there is nothing to read. Give a path, a dataset's name or a DataFrame.")
    return load(flat, registry, options)


def read(source: Any, *more: Any, plugins: str | Path | Sequence[str | Path] = (), **options: Any) -> Dataset:
    """Read mortality data.

    Args:
        source: A file, a folder, a zip archive, a DataFrame or the name of a dataset.
        more: Further sources.
        plugins: Python files with readers or datasets.
        options: The keys of ``--read``, which state what the files do not say.

    Returns:
        One `Dataset`. Its ``notes`` tell what was inferred or left out. Its ``warnings``, which are also logged, tell
        what puts the reading in doubt.

    Example:
        >>> import mortbench as mb
        >>> mb.read("denmark")[0]
        <Surface DNK female: ages 0-99+, 1974-2012, counts>
    """
    datasets = load_all([source, *more], plugins, options)
    for dataset in datasets:
        log_warnings(dataset, dataset.warnings)
    return merged(datasets, datasets[0].name if len(datasets) == 1 else str(options.get("name", "data")))
