"""A results folder's ``run.json``, and putting new results into such a folder.

The manifest says what was run on which data, what became of each cell that has no forecast, and which files are ours.
New results replace all of those files or none, and never anybody else's. They are written to a hidden folder, and
renaming that folder commits them. They are then moved into place, and if a kill comes between, whoever next opens the
results finishes the move.
"""

import json
import os
import platform
import secrets
import shutil
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ValidationError, model_validator

from mortbench._support.errors import InputError, unknown
from mortbench._support.files import check_format, failing_as, flush_to_disk, record_text, write_atomically
from mortbench._support.messages import listed
from mortbench._support.version import __version__

RESULTS_FORMAT = 3
MANIFEST = "run.json"
LIBRARIES = ("mortbench", "numpy", "scipy", "pandas", "statsmodels", "arch", "scikit-learn")
# This note marks a cell whose entry read the run's data. Boards and the gate look for it in the manifest.
READ_THE_DATA = "it read the run's data while forecasting, so it may have seen the answers"
_STAGING, _COMMITTED = ".mortbench-staging-", ".mortbench-committed"
_ABANDONED_SECONDS = 3600


class DatasetRecord(BaseModel):
    name: str
    credit: str = ""
    notes: list[str] = []


class SurfaceRecord(BaseModel):
    dataset: str
    population: str
    sex: str
    cause: str
    period: int
    fingerprint: str
    windows: list[tuple[int, int, int]]
    """Each window's first training year, origin and last holdout year."""
    covariates: dict[str, list[float | None]] = {}
    """Each covariate's value in each of the surface's years, or None."""
    ages: str = ""
    """As ``--ages`` takes them. Formats 1 and 2 lack this and the next two, unless their observations tell."""
    age_groups: int | None = None
    years: tuple[int, int] | None = None

    @property
    def key(self) -> tuple[str, str, str, str]:
        return self.dataset, self.population, self.sex, self.cause

    @property
    def label(self) -> str:
        """The same as the surface's own label."""
        return f"{self.population} {self.sex}" + ("" if self.cause == "all" else f" ({self.cause})")


class CodeRecord(BaseModel, frozen=True):
    """A package or file whose plugins took part in an entry."""

    source: str
    hash: str = ""
    """A hash of its source files, and of the user's own modules that they import."""
    commit: str = ""
    """Its git commit, if it has one, with ``-dirty`` if those files had been changed since."""


class EntryRecord(BaseModel):
    name: str
    source: str = ""
    """The package or file that its model came from."""
    seconds: float = 0.0
    notes: dict[str, int] = {}
    """Each note, with the number of cells that it applies to."""
    model: str = ""
    forecaster: str = ""
    """With ``model``, its place in the grid of models by forecasters. A direct model has no forecaster."""
    seen_through: int | Literal["unknown"] | None = None
    """The last year of mortality data behind its plugins' weights or constants."""
    cite: list[str] = []
    """The BibTeX that its plugins cite."""
    code: list[CodeRecord] = []
    files_hash: str = ""
    """A hash of the files that its ``cache_files`` and options name."""
    versions: dict[str, str] = {}
    """The Python, mortbench and libraries that computed its cells."""
    joined_from: str = ""
    """The results that its scores were copied from, if it was not run here. Its forecasts stayed there."""


class MetricRecord(BaseModel):
    name: str
    best: str | float
    uses_life_table: bool = False


class CellRecord(BaseModel):
    entry: str
    dataset: str
    population: str
    sex: str
    cause: str
    origin: int
    status: Literal["failed", "skipped", "unconverged"]
    reason: str

    @property
    def window(self) -> tuple[str, str, str, str, int]:
        return self.dataset, self.population, self.sex, self.cause, self.origin


class Findings(BaseModel):
    """What only forecasts and observations can show, recorded for a board that is handed on without them."""

    implausible: dict[str, tuple[int, str]] = {}
    below_noise_floor: list[str] = []
    noise_floor: dict[str, float] = {}
    zeros_warning: dict[str, str] = {}
    """This and ``noise_floor`` hold only for one ranking metric, which is their key."""

    def with_entries(self, other: "Findings", names: Collection[str]) -> "Findings":
        """Take what was found about these entries from ``other``."""
        implausible = {name: each for name, each in self.implausible.items() if name not in names}
        implausible |= {name: each for name, each in other.implausible.items() if name in names}
        below = {*self.below_noise_floor}.difference(names) | {*other.below_noise_floor}.intersection(names)
        return self.model_copy(update={"implausible": implausible, "below_noise_floor": sorted(below)})


class Manifest(BaseModel):
    """The content of ``run.json``."""

    format: int = RESULTS_FORMAT
    settings: dict[str, Any]
    versions: dict[str, str]
    scored_by: str = ""
    """The version of mortbench that last wrote the scores. ``versions`` has the one that made the run."""
    life_expectancy: Literal["complete", "partial"]
    """What the life-expectancy metrics compare: life expectancy, or the years lived within the scored ages."""
    quantile_levels: list[float] = []
    datasets: list[DatasetRecord]
    surfaces: list[SurfaceRecord]
    entries: list[EntryRecord]
    metrics: list[MetricRecord] = []
    problems: list[CellRecord] = []
    """Each failed or skipped cell."""
    unconverged: list[CellRecord] = []
    cite: dict[str, list[str]] = {}
    """The BibTeX that metrics, datasets and readers cite, by their names."""
    findings: Findings = Findings()
    join_notes: list[str] = []
    """What joining other results showed: how far their data differed, and whether entries on both sides agreed."""
    scores_hash: str = ""
    """The SHA-256 of ``board-scores.parquet``."""
    files: list[str] = []
    """The files in the folder that are mortbench's, and that it may therefore replace."""

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        names = {entry.name for entry in self.entries}
        if not (self.surfaces and all(each.windows for each in self.surfaces)):
            raise ValueError("it lists no windows")
        if not 0 < len(names) == len(self.entries) or not names.issuperset(cell.entry for cell in self.problems):
            raise ValueError("an entry is missing, or is listed twice")
        return self

    @property
    def joined_entries(self) -> list[str]:
        """The entries that were run elsewhere."""
        return [entry.name for entry in self.entries if entry.joined_from]

    def entry_text(self, name: str) -> tuple[str, str | None]:
        """Return the text that runs an entry, and the ages that it was fitted on if those were not the scored ones."""
        ages = next((span for span in self.settings.get("fit_ages", ()) if name.endswith(f" on {span}")), None)
        name = name.removesuffix(f" on {ages}")
        for model in self.settings.get("model", ()):
            if isinstance(model, dict) and f"{name}+".startswith(f"{model.get('label')}+"):
                return f"{model.get('entry')}{name.removeprefix(model['label'])}", ages
        return name, ages

    def text(self) -> str:
        """JSON with a line for each record, so that it reads well in a diff."""
        content = self.model_dump(mode="json")
        for surface in content["surfaces"]:
            if not surface["covariates"]:
                del surface["covariates"]
        return record_text(content)


def installed_versions() -> dict[str, str]:
    """The versions of Python, mortbench and the libraries that do its arithmetic."""
    found = {"python": platform.python_version()}
    for name in LIBRARIES:
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


def read_manifest(folder: Path) -> Manifest:
    """Read a folder's manifest, and refuse one that is damaged or from a later release."""
    path = folder / MANIFEST
    cure = "Give a folder that 'mortbench run --out' wrote, or run the suite again."
    if not folder.exists():
        boards = [str(each.parent) for each in folder.parent.glob(f"*/{MANIFEST}")]
        if boards:
            raise InputError(unknown("folder of results", str(folder), boards))
        raise InputError(
            f"there is no folder {folder}. Give one that 'mortbench run --out' wrote, or a published board, which "
            "comes with a clone of mortbench's repository."
        )
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. {cure}") from None
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}. {cure}") from None
    if not isinstance(content, dict) or "format" not in content:
        raise InputError(f"{path} is not mortbench's. {cure}")
    check_format(content["format"], RESULTS_FORMAT, path)
    try:
        return Manifest.model_validate(content)
    except ValidationError as error:
        problem = error.errors()[0]
        place = f" at {'.'.join(map(str, problem['loc']))}" if problem["loc"] else ""
        raise InputError(f"{path} is damaged{place}: {problem['msg'].removeprefix('Value error, ')}. {cure}") from None


def _our_files(folder: Path) -> set[str]:
    """The names of the files in the folder that its manifest lists as mortbench's."""
    if not (folder / MANIFEST).exists():
        return set()
    try:
        names = read_manifest(folder).files
    except InputError as error:
        raise InputError(f"{folder} has a {MANIFEST} that cannot be replaced safely. Choose another --out.") from error
    return {name for name in names if name == Path(name).name and name != ".."} | {MANIFEST}


def _move_into_place(committed: Path, folder: Path) -> None:
    for name in _our_files(folder) - _our_files(committed):
        if not (folder / name).is_dir():
            (folder / name).unlink(missing_ok=True)
    for path in sorted(committed.iterdir(), key=lambda path: path.name == MANIFEST):
        with suppress(FileNotFoundError):  # Another process may be finishing the same move.
            path.replace(folder / path.name)


def finish_publishing(folder: Path) -> None:
    """Move committed files into place, and remove those of the earlier results that have no successor."""
    committed = folder / _COMMITTED
    try:
        if (committed / MANIFEST).exists():
            _move_into_place(committed, folder)
    except PermissionError as error:  # The file was locked just after it was checked.
        raise InputError(
            f"{error.filename2 or error.filename} cannot be replaced. Close the program that has it open; "
            f"'mortbench report {folder}' then puts the new results in place."
        ) from None
    with suppress(OSError):
        committed.rmdir()


def _check_unlocked(path: Path) -> None:
    """Refuse a file that another program has open. Windows will not rename such a file, even to its own name."""
    try:
        path.replace(path)
    except FileNotFoundError:
        pass
    except PermissionError:
        raise InputError(f"{path} is open in another program. Close it, or choose another --out.") from None


def check_destination(folder: Path, names: Iterable[str], keep: Iterable[str] = ()) -> None:
    """Refuse a folder in which these names would replace somebody's files, or which cannot be written."""
    nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest} is not a folder that can be written. Choose another --out.")
    finish_publishing(folder)
    ours = _our_files(folder)
    if foreign := sorted(name for name in names if os.path.lexists(folder / name) and name not in ours):
        raise InputError(f"{folder} has {listed(foreign)}, which mortbench did not write. Choose another --out.")
    for name in sorted(ours - set(keep)):
        _check_unlocked(folder / name)


@contextmanager
def publishing(folder: Path, manifest: Manifest, *, keep: Iterable[str] = ()) -> Iterator[Path]:
    """Give a folder to write into; on success its files replace the earlier results, but for those in ``keep``."""
    check_destination(folder, (), keep)
    folder.mkdir(parents=True, exist_ok=True)
    for abandoned in folder.glob(f"{_STAGING}*"):
        if time.time() - abandoned.stat().st_mtime > _ABANDONED_SECONDS:
            shutil.rmtree(abandoned, ignore_errors=True)
    staging = folder / f"{_STAGING}{secrets.token_hex(8)}"
    staging.mkdir()  # On Windows, files that left a folder from mkdtemp would keep its private permissions.
    try:
        with failing_as(folder, staging):
            yield staging
            written = [path.name for path in staging.iterdir()]
            check_destination(folder, written, keep)
            files = sorted({*written, *keep, MANIFEST})
            final = manifest.model_copy(update={"files": files, "scored_by": __version__})
            write_atomically(staging / MANIFEST, final.text(), durable=False)
            for path in staging.iterdir():
                flush_to_disk(path)  # A full disk must show before the commit, not after it.
            staging.rename(folder / _COMMITTED)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
        finish_publishing(folder)
