"""The two files that define a contest: ``contest.json`` in the public pack, and the organiser's private truth.

There are two kinds of contest. One hides the last years of the data in the truth, and splits them into a public and a
private part. A contest on the future has no truth, and is scored on data that are published later.
"""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pydantic import AwareDatetime, Field, model_validator

from mortbench._demography.surface import Dataset, Surface
from mortbench._support.arrays import Integers
from mortbench._support.errors import InputError
from mortbench._support.files import FileKind, Record, record_text

PACK_FORMAT = FileKind("contest pack", 2, "Use the folder that 'mortbench contest create' wrote, unchanged.")
TRUTH_FORMAT = FileKind("contest truth", 2, "Use the file that 'mortbench contest create' wrote, unchanged.")
CONTEST_FILE = "contest.json"
RULES_FILE = "RULES.md"
TRAINING_FILE = "training.csv"
TEMPLATE_FILE = "template.csv"
COVARIATES_FILE = "covariates.csv"
SHA256_PATTERN = "^[0-9a-f]{64}$"
LABEL_COLUMNS = ["population", "sex", "cause"]
KEY_COLUMNS = [*LABEL_COLUMNS, "year", "age"]
_Grid = list[list[float | None]]


class SurfaceLayout(Record):
    """The labels, ages and years of one surface, without its values. An open age group has the width None."""

    dataset: str
    population: str
    sex: str
    cause: str
    counts: bool
    ages: list[int] = Field(min_length=1)
    widths: list[float | None]
    training_years: list[int] = Field(min_length=1)
    holdout_years: list[int] = Field(min_length=1)

    @model_validator(mode="after")
    def _check_widths(self) -> Self:
        if len(self.widths) != len(self.ages):
            raise ValueError("each age needs one width")
        return self

    def rows(self, years: list[int]) -> pd.DataFrame:
        """Return the key columns of a table that has a row for each of these years and each age."""
        grid = {"year": np.repeat(years, len(self.ages)), "age": np.tile(self.ages, len(years))}
        return pd.DataFrame({"population": self.population, "sex": self.sex, "cause": self.cause} | grid)

    def age_labels(self, years: list[int]) -> list[str]:
        """Return the age column of that table as files write it, with ``+`` on an open group."""
        return [f"{age}{'' if width else '+'}" for age, width in zip(self.ages, self.widths, strict=True)] * len(years)

    def surface(self, period: int, years: list[int], grids: Mapping[str, ArrayLike]) -> Surface:
        """Build the surface from grids of values, each ordered by year and then by age."""
        values: dict[str, Any] = {
            name: np.array(grid, dtype=float).reshape(len(years), -1).T for name, grid in grids.items()
        }
        labels = self.model_dump(include={"population", "sex", "cause", "ages"})
        return Surface(**labels, widths=[each or np.inf for each in self.widths], years=years, period=period, **values)


class ContestRules(Record):
    """Everything that entrants are told. Nothing in it is computed from a holdout value."""

    origin: int
    period: int = Field(ge=1)
    public_years: list[int] = Field(min_length=1)
    private_years: list[int]
    """There are none in a contest on the future, where nobody holds any answers."""
    deadline: AwareDatetime | None = None
    quantiles: Literal["unused", "optional", "required"]
    settings: dict[str, Any]
    """These name the baselines and say how to score, with the keys that a suite uses."""
    credits: dict[str, str]
    hashes: dict[Literal["training.csv", "covariates.csv"], str] = Field(default_factory=dict)
    """Each data file of the pack has its SHA-256 hash here, except in format 1."""
    surfaces: list[SurfaceLayout] = Field(min_length=1)

    @property
    def is_on_the_future(self) -> bool:
        return not self.private_years

    def steps(self, years: ArrayLike) -> Any:
        """Return how many periods after the origin these years are."""
        return (np.asarray(years) - self.origin) // self.period

    @property
    def horizon(self) -> int:
        return int(self.steps(max(layout.holdout_years[-1] for layout in self.surfaces)))

    def template_rows(self, *, labelled: bool = False) -> pd.DataFrame:
        """Return the rows that entrants must give. With ``labelled``, ages are text such as ``85+``."""
        rows = pd.concat([each.rows(each.holdout_years) for each in self.surfaces], ignore_index=True)
        labels = (label for each in self.surfaces for label in each.age_labels(each.holdout_years))
        return rows.assign(age=list(labels)) if labelled else rows

    def template_positions(self) -> list[Integers]:
        """Return, for each surface, the template's row number of each ``[age, holdout year]``."""
        sizes = [len(each.ages) * len(each.holdout_years) for each in self.surfaces]
        positions = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        return [rows.reshape(-1, len(each.ages)).T for rows, each in zip(positions, self.surfaces, strict=True)]

    def datasets(self, surfaces: Iterable[Surface | None]) -> list[Dataset]:
        """Group the surfaces as the organiser's data were grouped, which matters to a model that pools them."""
        groups: dict[str, list[Surface]] = {}
        for layout, surface in zip(self.surfaces, surfaces, strict=True):
            if surface is not None:
                groups.setdefault(layout.dataset, []).append(surface)
        return [Dataset(some, name=name, credit=self.credits.get(name, "")) for name, some in groups.items()]


class Pack(Record):
    """The content of ``contest.json``.

    The ``commitment`` is the hash of the truth, or of the rules in a contest on the future. It lets anyone check that
    the organiser changed nothing after the contest opened.
    """

    commitment: str = Field(pattern=SHA256_PATTERN)
    rules: ContestRules


class SurfaceValues(Record):
    """The values of one surface in its training and holdout years, each indexed ``[year, age]``."""

    rates: _Grid
    deaths: _Grid | None = None
    exposures: _Grid | None = None


class Truth(Record):
    """The content of the truth file. The random ``salt`` stops anyone from testing guesses against the commitment."""

    salt: str
    rules: ContestRules
    values: list[SurfaceValues]

    def surfaces(self) -> list[Surface]:
        period, found = self.rules.period, []
        for layout, values in zip(self.rules.surfaces, self.values, strict=True):
            years = layout.training_years + layout.holdout_years
            found.append(layout.surface(period, years, values.model_dump(exclude_none=True)))
        return found


def year_span(years: Sequence[int], period: int = 1) -> str:
    """Write the years as ``2011-2015``, from the first year to the end of the last period."""
    last = years[-1] + period - 1
    return str(last) if years[0] == last else f"{years[0]}-{last}"


def text_hash(text: str) -> str:
    """Return the hash that ``sha256sum`` prints for a file with this text."""
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


def rules_hash(rules: Mapping[str, Any]) -> str:
    """Hash the rules as they stand in the file, so that a default added in a later release cannot change the hash."""
    return text_hash(record_text(rules))


def read_pack(folder: Path) -> Pack:
    """Read a pack's ``contest.json``, and refuse it if the rules no longer match their own commitment."""
    if folder.is_file():
        raise InputError(f"{folder} is a file, and a pack is a folder. Give the folder that holds {CONTEST_FILE}.")
    content = PACK_FORMAT.content(folder / CONTEST_FILE)
    pack = PACK_FORMAT.checked(content, Pack, folder / CONTEST_FILE)
    if pack.rules.is_on_the_future and rules_hash(content["rules"]) != pack.commitment:
        raise PACK_FORMAT.damaged(folder / CONTEST_FILE, "its rules have been edited since the contest was created")
    return pack


def read_truth(path: Path, pack: Pack) -> Truth:
    """Read the truth, and refuse it unless the pack commits to it. Line ends and spacing do not count."""
    content = TRUTH_FORMAT.content(path)
    if text_hash(record_text(content)) != pack.commitment:
        raise InputError(
            f"{path} does not match the pack's commitment: it has been changed, or belongs to another contest. "
            "Give the truth that was made with this pack."
        )
    truth = TRUTH_FORMAT.checked(content, Truth, path)
    if truth.rules != pack.rules:
        raise InputError(
            f"the rules in the pack's {CONTEST_FILE} are not those that {path} commits to. {PACK_FORMAT.cure}"
        )
    return truth
