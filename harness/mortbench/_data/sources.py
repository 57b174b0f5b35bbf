"""Loading datasets from what the user names: files, folders, archives, DataFrames and plugins' datasets.

Nothing here knows a format. Each file is handed to the reader plugin that recognises it.
"""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, takewhile
from pathlib import Path
from typing import Any, Literal

from mortbench._data import quality
from mortbench._data.advice import with_advice
from mortbench._data.files import MOST_BYTES, Workspace, guesses
from mortbench._demography.surface import Dataset, Surface
from mortbench._plugins.options import annotations, call, checked_options, option_defaults
from mortbench._plugins.registry import Registry
from mortbench._support.errors import InputError, Skip, check_choice, describe_exception, unknown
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

    def __init__(self, registry: Registry, options: Mapping[str, Any], populations: Sequence[str]) -> None:
        self._registry, self._populations = registry, populations
        self._options = {key: value for key, value in options.items() if key not in _OWN_OPTIONS}
        plugins = registry.plugins("reader").values()
        self._keys = {plugin.name: option_defaults(plugin.factory).keys() for plugin in plugins}
        valid = set(_SHARED_OPTIONS).union(*self._keys.values())
        for key in self._options:
            if key not in valid:
                raise InputError(unknown("--read key", key, [*valid, *_OWN_OPTIONS]))
        self._forced = "reader" in options
        self._fallbacks = {plugin.name for plugin in plugins if getattr(plugin.factory, "fallback", False)}
        ordered = sorted(plugins, key=lambda plugin: (plugin.name in self._fallbacks, plugin.source == "mortbench"))
        ordered = [registry.get("reader", str(options["reader"]))] if self._forced else ordered
        self._names = [plugin.name for plugin in ordered]
        self._built: dict[str, Any] = {}
        self._used: dict[str, None] = {}

    def _reader(self, name: str) -> Any:
        if name not in self._built:
            factory = self._registry.get("reader", name).factory
            own = {key: value for key, value in self._options.items() if key in self._keys[name]}
            for key, value in own.items():  # In a suite, a label such as 2019 is a number, and sheets may be a list.
                if isinstance(value, int | Path | list) and annotations(factory).get(key) in (str, str | None):
                    own[key] = ";".join(map(str, value)) if isinstance(value, list) else str(value)
            checked = checked_options(factory, own, "--read")
            try:
                self._built[name] = factory(**checked)
            except ValueError as error:
                raise InputError(f"--read: {str(error).rstrip('.')}.") from None
        return self._built[name]

    def _recognising_reader(self, path: Path, problems: list[InputError]) -> str | None:
        """Name the first reader that recognises the file. What stopped others from looking goes into ``problems``."""
        for name in self._names:
            try:
                with self._registry.own_imports("reader", name):
                    if self._reader(name).recognises(path):
                        return name
            except InputError as error:
                if name in self._built:
                    problems.append(error)
                elif self._forced or self._options.keys() & self._keys[name]:
                    raise
            except ValueError:  # A reader of text is also shown binary files.
                continue
            except Exception as error:
                problems.append(_failure(name, [path], error))
        return None

    def reader_of(self, path: Path) -> str:
        """Name the reader of a file that the user gave. If none knows it, the fallback gets to say what is wrong."""
        problems: list[InputError] = []
        last = self._names[-1] if self._names and (self._forced or self._names[-1] in self._fallbacks) else None
        found = self._recognising_reader(path, problems)
        if found is None and (problems or last is None):
            raise problems[0] if problems else InputError(f"no reader recognises {path}. Give --read reader=NAME.")
        return str(found or last)

    def claims_whole(self, path: Path) -> bool:
        """Tell whether a reader that is not built in wants an archive as it is."""
        others = [name for name in self._names if self._registry.get("reader", name).source != "mortbench"]
        return bool(others) and self._recognising_reader(path, []) in others

    def assign(self, folder: Path, paths: Sequence[Path]) -> tuple[dict[Path, str], dict[Path, str]]:
        """Return the reader of each of a folder's files, and for the others any reason why they were not opened."""
        problems: dict[Path, list[InputError]] = {path: [] for path in paths}
        claims = {path: name for path in paths if (name := self._recognising_reader(path, problems[path]))}
        # Beside a publisher's files lie its raw inputs and codebooks, which are tables too.
        claims = {path: name for path, name in claims.items() if name not in self._fallbacks} or claims
        if not claims and len(paths) == 1:
            claims = {paths[0]: self.reader_of(paths[0])}
        others = {path: str(next(iter(problems[path]), "")) for path in paths if path not in claims}
        if not claims:
            reason = next(filter(None, others.values()), "To hear what a file lacks, give that file itself.")
            held = f"no reader recognises {listed(path.name for path in paths)}. {reason}"
            remedies = (remedy for own in problems.values() for error in own for remedy in error.remedies)
            fault = held if paths else "it is empty. Check the path."
            raise InputError(f"{folder} has no mortality data: {fault}", remedies=remedies)
        return claims, others

    def read(self, claims: Mapping[Path, str]) -> list[Dataset]:
        """Read the files, giving one dataset for each reader."""
        found = []
        for name in dict.fromkeys(claims.values()):
            paths = [path for path, reader in claims.items() if reader == name]
            self._used[name] = None
            self._registry.gave_data.add(("reader", name))
            guessed: list[str] = []
            token = guesses.set(guessed)
            try:
                with self._registry.own_imports("reader", name):
                    dataset = call(self._reader(name).read, paths, populations=lambda: self._populations)
            except InputError:
                raise
            except Skip as reason:
                raise InputError(f"{listed(paths)}: {reason}") from None
            except Exception as error:
                raise _failure(name, paths, error) from error
            finally:
                guesses.reset(token)
            if not isinstance(dataset, Dataset):
                raise InputError(f"the reader {name} gave a {type(dataset).__name__}. It must give an mb.Dataset.")
            found.append(replace(dataset, warnings=(*guessed, *dataset.warnings)))
        return found

    def check_all_used(self) -> None:
        """Refuse an option that no reader used, since the user would believe that it had taken effect."""
        for key in self._options:
            if key not in _SHARED_OPTIONS and not any(key in self._keys[name] for name in self._used):
                why = f"the reader {listed(self._used)} does not take it" if self._used else "no file was read"
                raise InputError(f"--read {key} has no effect, because {why}. Drop it.")


def _failure(name: str, paths: Sequence[Path], error: Exception) -> InputError:
    cause = describe_exception(error)
    return InputError(f"the reader {name} failed on {listed(paths)} ({cause}). Check the file, or the reader.")


def merged(datasets: Sequence[Dataset], name: str, notes: Iterable[str] = ()) -> Dataset:
    """Join datasets into one, with all their credits, notes and warnings."""
    return Dataset(
        [surface for dataset in datasets for surface in dataset],
        name=name,
        credit=" ".join(dict.fromkeys(filter(None, (dataset.credit for dataset in datasets)))),
        notes=dict.fromkeys([*notes, *(note for dataset in datasets for note in dataset.notes)]),
        warnings=[warning for dataset in datasets for warning in dataset.warnings],
        sums=(population for dataset in datasets for population in dataset.sums),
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
        error.args = (" Also: ".join([str(error), *faults[:1]]),)
        raise
    return merged([dataset], name, quality.single_year_warnings(dataset))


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
        kinds = "a path, a dataset's name, a DataFrame or an mb.Surface"
        raise InputError(f"data cannot be a {type(source).__name__}. Give {kinds}.")
    if re.match(r"\w{2,}://", str(source)):
        raise InputError(f"{source} is an address, and only local files are read. Download it, and give the file.")
    path = Path(source).expanduser() if str(source).startswith("~/") else Path(source)
    if not str(source) or not path.exists():
        beside = map(str, islice(path.parent.glob("*"), 2000))
        hint = unknown("dataset or file", str(source), [*registry.plugins("dataset"), *beside])
        is_reader = str(source).lower() in registry.plugins("reader")
        cure = "Download such files into a folder of that name (docs/download.md)" if is_reader else "Check the path"
        absent = f"{source}: there is no such file, folder or dataset. {cure}."
        datasets = f"The datasets are {listed(registry.plugins('dataset'))}."
        raise InputError(hint if "Did you mean" in hint and not is_reader else f"{absent} {datasets}")
    return path


def _as_temporary_file(source: Any, workspace: Workspace, position: int) -> Any:
    """Save a DataFrame or a pipe as a file, since readers take files. Any other source stays as it is."""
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
    return source


def _datasets(sources: list[Any], registry: Registry, readers: _ReaderChooser, workspace: Workspace) -> list[Dataset]:
    """Load every source except the loose surfaces."""
    found, loose = [], {}
    for source in sources:
        if isinstance(source, Dataset):
            found.append(source)
        elif isinstance(source, str) and source.partition(":")[0] in registry.plugins("dataset"):
            found.append(_by_name(registry, source))
        elif not isinstance(source, Surface):
            path = _existing_path(source, registry)
            contents = None if path.is_file() and readers.claims_whole(path) else workspace.contents(path)
            if contents is None:
                loose[path] = readers.reader_of(path)
            else:
                name = (path.name.strip(".") or path.resolve().name) if path.is_dir() else _shared_name([path])
                found.append(_from_files(readers, *readers.assign(path, contents), name or "data"))
    return [*found, _from_files(readers, loose, {}, _shared_name(list(loose)))] if loose else found


def _checked_datasets(
    sources: list[Any], registry: Registry, populations: Sequence[str], workspace: Workspace, options: dict[str, Any]
) -> list[Dataset]:
    """Load the sources with one set of options, cut their projections, name them apart and check their rates."""
    check_choice("--read projections", options.get("projections", "drop"), Literal["drop", "keep"])
    keep_projections = options.get("projections") == "keep"
    readers = _ReaderChooser(registry, options, populations)
    found = _datasets(sources, registry, readers, workspace)
    readers.check_all_used()
    built = [source for source in sources if isinstance(source, Dataset)]
    if not keep_projections:  # A dataset that a program built keeps its future years, and gets only a warning.
        found = [dataset if dataset in built else quality.without_future(dataset) for dataset in found]
    if surfaces := [source for source in sources if isinstance(source, Surface)]:
        found.append(Dataset(surfaces))
    named: dict[str, Dataset] = {}
    for dataset in found:
        name = wanted = str(options.get("name") or dataset.name)
        while name in named:
            name = f"{wanted}-{len(named) + 1}" if name == wanted else f"{name}-2"
        credit = dataset.credit or str(options.get("credit", ""))
        future = [] if keep_projections else quality.future_year_warnings(dataset)
        warnings = (*dataset.warnings, *quality.implausible_rate_warnings(dataset), *future)
        named[name] = replace(dataset, name=name, credit=credit, warnings=warnings)
    return list(named.values())


def load(
    sources: Sequence[Any],
    registry: Registry,
    options: Mapping[str, Any],
    populations: Sequence[str] = (),
    *,
    advise: bool = True,
) -> list[Dataset]:
    """Load the sources, and check what was read. If only some ``populations`` are wanted, a reader may skip the rest.

    Each name, folder, archive and `Dataset` gives a dataset of its own. Single files and DataFrames together give one
    more, and so do loose surfaces. To ``advise`` on a refusal, the sources are read again many times.
    """
    given = {key.replace("-", "_"): value for key, value in options.items() if value is not None}
    once = {each if isinstance(each, str | Path) else id(each): each for each in sources}.values()
    with Workspace() as workspace:
        saved = [_as_temporary_file(source, workspace, position) for position, source in enumerate(once)]
        read_with = partial(_checked_datasets, saved, registry, populations, workspace)
        try:
            return read_with(given)
        except InputError as error:
            message = with_advice(error, given, read_with) if advise else str(error)
            raise InputError(workspace.with_given_paths(message)) from error.__cause__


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
        quality.log_warnings(dataset, dataset.warnings)
    return merged(datasets, datasets[0].name if len(datasets) == 1 else str(options.get("name", "data")))
