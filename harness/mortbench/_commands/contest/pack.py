"""The two files that define a contest: ``contest.json`` in the public pack, and the organiser's truth.

Deadlines and the times of seals: whole seconds in UTC.
"""

import hashlib
from collections.abc import Iterable, Mapping
from datetime import UTC, date, datetime, time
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

PACK = FileKind("contest pack", 2, "Use the folder that 'mortbench contest create' wrote, unchanged.")
TRUTH = FileKind("contest truth", 2, "Use the file that 'mortbench contest create' wrote, unchanged.")
CONTEST, RULES, TRAINING, TEMPLATE = "contest.json", "RULES.md", "training.csv", "template.csv"
COVARIATES = "covariates.csv"
SHA256 = "^[0-9a-f]{64}$"
KEYS = ["population", "sex", "cause", "year", "age"]
Grid = list[list[float | None]]


class Layout(Record):
    """A surface without its values. An open age group has no width."""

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
    def _a_width_an_age(self) -> Self:
        if len(self.widths) != len(self.ages):
            raise ValueError("each age needs one width")
        return self

    def keys(self, years: list[int]) -> pd.DataFrame:
        """A row a year and age."""
        grid = {"year": np.repeat(years, len(self.ages)), "age": np.tile(self.ages, len(years))}
        return pd.DataFrame({"population": self.population, "sex": self.sex, "cause": self.cause} | grid)

    def age_labels(self, years: list[int]) -> list[str]:
        """The ages of those rows, with ``+`` on an open group."""
        return [f"{age}{'' if width else '+'}" for age, width in zip(self.ages, self.widths, strict=True)] * len(years)

    def surface(self, period: int, years: list[int], grids: Mapping[str, ArrayLike]) -> Surface:
        """With these values, each running over years and within them over ages."""
        values: dict[str, Any] = {
            name: np.array(grid, dtype=float).reshape(len(years), -1).T for name, grid in grids.items()
        }
        labels = self.model_dump(include={"population", "sex", "cause", "ages"})
        return Surface(**labels, widths=[each or np.inf for each in self.widths], years=years, period=period, **values)


class ContestRules(Record):
    """All that entrants know. Nothing in it is computed from a holdout value."""

    origin: int
    period: int = Field(ge=1)
    public_years: list[int] = Field(min_length=1)
    private_years: list[int]
    """Empty in a contest on the future, where nobody holds any answers."""
    deadline: AwareDatetime | None = None
    quantiles: Literal["unused", "optional", "required"]
    settings: dict[str, Any]
    """The baselines and the scoring, under a suite's keys."""
    credits: dict[str, str]
    hashes: dict[Literal["training.csv", "covariates.csv"], str] = Field(default_factory=dict)
    """Of the pack's data files. Format 1 has none."""
    surfaces: list[Layout] = Field(min_length=1)

    @property
    def is_on_the_future(self) -> bool:
        return not self.private_years

    def steps(self, years: ArrayLike) -> Any:
        """How many periods after the origin these years are."""
        return (np.asarray(years) - self.origin) // self.period

    @property
    def horizon(self) -> int:
        return int(self.steps(max(layout.holdout_years[-1] for layout in self.surfaces)))

    def asked(self, *, labelled: bool = False) -> pd.DataFrame:
        """The rows that a submission has to give; ``labelled`` writes their ages as files do."""
        rows = pd.concat([each.keys(each.holdout_years) for each in self.surfaces], ignore_index=True)
        labels = (label for each in self.surfaces for label in each.age_labels(each.holdout_years))
        return rows.assign(age=list(labels)) if labelled else rows

    def asked_positions(self) -> list[Integers]:
        """Where each surface's ``[age, holdout year]`` stand among those rows."""
        sizes = [len(each.ages) * len(each.holdout_years) for each in self.surfaces]
        parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        return [part.reshape(-1, len(each.ages)).T for part, each in zip(parts, self.surfaces, strict=True)]

    def datasets(self, surfaces: Iterable[Surface | None]) -> list[Dataset]:
        """Grouped as the organiser's data were, which matters to a model of several populations."""
        groups: dict[str, list[Surface]] = {}
        for layout, surface in zip(self.surfaces, surfaces, strict=True):
            if surface is not None:
                groups.setdefault(layout.dataset, []).append(surface)
        return [Dataset(some, name=name, credit=self.credits.get(name, "")) for name, some in groups.items()]


class Pack(Record):
    """``commitment`` is the hash of the truth, or in a contest on the future, of the rules."""

    commitment: str = Field(pattern=SHA256)
    rules: ContestRules


class Values(Record):
    """One surface's training and holdout years, ``[year, age]``."""

    rates: Grid
    deaths: Grid | None = None
    exposures: Grid | None = None


class Truth(Record):
    """The ``salt`` keeps anyone from trying out values against the commitment."""

    salt: str
    rules: ContestRules
    values: list[Values]

    def surfaces(self) -> list[Surface]:
        period, found = self.rules.period, []
        for layout, values in zip(self.rules.surfaces, self.values, strict=True):
            years = layout.training_years + layout.holdout_years
            found.append(layout.surface(period, years, values.model_dump(exclude_none=True)))
        return found


def hash_of(text: str) -> str:
    """What ``sha256sum`` says of a file that was written with this text."""
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


def commitment_to(rules: Mapping[str, Any]) -> str:
    """The hash of the rules' plain values as they stand in the file, so that no later default can change it."""
    return hash_of(record_text(rules))


def read_pack(folder: Path) -> Pack:
    if folder.is_file():
        raise InputError(f"{folder} is a file, and a pack is a folder. Give the folder that holds {CONTEST}.")
    content = PACK.content(folder / CONTEST)
    pack = PACK.checked(content, Pack, folder / CONTEST)
    if pack.rules.is_on_the_future and commitment_to(content["rules"]) != pack.commitment:
        raise PACK.damaged(folder / CONTEST, "its rules have been edited since the contest was created")
    return pack


def read_truth(path: Path, pack: Pack) -> Truth:
    """The truth, if it is the one that the pack commits to. Its line ends and spacing may have changed."""
    content = TRUTH.content(path)
    if hash_of(record_text(content)) != pack.commitment:
        raise InputError(
            f"{path} does not match the pack's commitment: it has been changed, or belongs to another contest. "
            "Give the truth that was made with this pack."
        )
    truth = TRUTH.checked(content, Truth, path)
    if truth.rules != pack.rules:
        raise InputError(f"the rules in the pack's {CONTEST} are not those that {path} commits to. {PACK.cure}")
    return truth


Moment = str | date


def now() -> datetime:
    return datetime.now(UTC).replace(microsecond=0)


def parse_moment(given: Moment, what: str) -> datetime:
    """A day stands for its last second, and a time without a zone is in UTC."""
    text = str(given).strip().removesuffix("UTC").strip()
    try:
        is_day = len(text) <= len("2030-12-31")
        found = datetime.combine(date.fromisoformat(text), time.max) if is_day else datetime.fromisoformat(text)
        return found.replace(tzinfo=found.tzinfo or UTC, microsecond=0).astimezone(UTC)
    except (ValueError, OverflowError):
        raise InputError(
            f"{what} is '{given}', which is not a date. Write it as 2030-12-31, or as 2030-12-31T17:00+01:00."
        ) from None


def shown(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"
