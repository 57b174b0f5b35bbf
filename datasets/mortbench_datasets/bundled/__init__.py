"""The data that ships with mortbench. NOTICE.md gives its sources and terms."""

from collections.abc import Callable
from importlib.resources import files

import numpy as np

import mortbench as mb
from mortbench_datasets.readers.hmd import HMD_CREDIT

_USA_CREDIT = f"{HMD_CREDIT} This copy is from September 2024; HMD revises its data, so get current files from it."
_DENMARK_CREDIT = "Statistics Denmark; person-years computed by Bendix Carstensen for the R package Epi."


def _surfaces(file: str, *grids: str) -> list[mb.Surface]:
    """Read full grids sorted by sex, year and age. It uses no pandas, so that a default run need not import that."""
    lines = (files(__name__) / file).read_text(encoding="utf-8").replace("+,", ",").splitlines()[1:]
    numbers = np.loadtxt(lines, delimiter=",", usecols=range(2, 4 + len(grids)))
    years, ages = np.unique(numbers[:, 0]), np.unique(numbers[:, 1])
    blocks = numbers[:, 2:].reshape(-1, len(years), len(ages), len(grids))
    labels = [line.split(",") for line in lines[:: len(years) * len(ages)]]
    return [
        mb.Surface(
            population=population,
            sex=sex,
            ages=ages,
            widths=np.append(np.diff(ages), np.inf),
            years=years,
            **dict(zip(grids, block.T, strict=True)),
        )
        for (population, sex, *_), block in zip(labels, blocks, strict=True)
    ]


def usa() -> mb.Dataset:
    """United States, 1933-2022, ages 0-110+: rates from the Human Mortality Database's life tables."""
    return mb.Dataset(_surfaces("usa.csv", "rates"), name="usa", credit=_USA_CREDIT)


def denmark() -> mb.Dataset:
    """Denmark, 1974-2012, ages 0-99+: deaths and exposures from Statistics Denmark."""
    return mb.Dataset(_surfaces("denmark.csv", "deaths", "exposures"), name="denmark", credit=_DENMARK_CREDIT)


@mb.hookimpl
def mortbench_datasets() -> dict[str, Callable[[], mb.Dataset]]:
    return {"usa": usa, "denmark": denmark}
