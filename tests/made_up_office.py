"""The made-up country Mu, whose deaths and people the readers' tests write out in each publisher's layout."""

import shlex

import numpy as np
import pandas as pd
import pytest

import mortbench as mb

YEARS, SEXES, AGES = [2001, 2002, 2003], ["female", "male"], list(range(101))


def true_rate(sex, year, age):
    level = (1.5 if sex == "male" else 1) * 0.98 ** (year - 2001)
    return round(level * (0.004 * (age == 0) + 2e-4 + 2.2e-5 * np.exp(0.1 * age)), 6)


def people(sex, year, age):
    return round(9e4 * 1.01 ** (year - 2001) * np.exp(-((age / 82) ** 7)) * (1 + 0.1 * np.sin(year - age))) + 50


def deaths(sex, year, age):
    return round(true_rate(sex, year, age) * people(sex, year, age))


def rows(ages=AGES, years=YEARS, sexes=SEXES):
    """A row a cell. The last age is open only if a test's label says so."""
    cells = [(sex, year, age) for sex in sexes for year in years for age in ages]
    measures = {"deaths": deaths, "people": people, "rate": true_rate}
    table = pd.DataFrame(cells, columns=["sex", "year", "age"])
    return table.assign(**{name: [measure(*cell) for cell in cells] for name, measure in measures.items()})


def grid(measure, surface, shift=0):
    """The true values on a surface's single ages and years."""
    return np.array([[measure(surface.sex, year + shift, age) for year in surface.years] for age in surface.ages])


def assert_counts(data, shifts=(0,), upto=100):
    """Both sexes have Mu's deaths, and the mean of its people in the years so shifted."""
    assert [surface.sex for surface in data] == SEXES
    for surface in data:
        young = surface.select(ages=range(upto))
        assert young.ages.tolist() == list(range(upto))
        np.testing.assert_array_equal(young.deaths, grid(deaths, young))
        np.testing.assert_allclose(young.exposures, np.mean([grid(people, young, shift) for shift in shifts], axis=0))


def assert_rates(data, sexes=SEXES):
    """Mu's true rates, and no counts."""
    assert [surface.sex for surface in data] == sexes
    for surface in data:
        assert (surface.years.tolist(), surface.cause, surface.deaths) == (YEARS, "all", None)
        np.testing.assert_allclose(surface.rates, grid(true_rate, surface), rtol=1e-9)


def advice(*sources, **options):
    """A refusal's message, and each set of options that it offers, split as a shell would."""
    with pytest.raises(mb.InputError) as refusal:
        mb.read(*sources, **options)
    lines = [shlex.split(line) for line in str(refusal.value).splitlines() if line.startswith("  --read")]
    return str(refusal.value), [dict(word.split("=", 1) for word in words[1::2]) for words in lines]


def text(lines, separator=","):
    """Lines, each a text or a list of cells."""
    return "".join((line if isinstance(line, str) else separator.join(map(str, line))) + "\n" for line in lines)


def workbook(path, sheets):
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    for name, lines in sheets.items():
        sheet = book.create_sheet(name)
        for line in lines:
            sheet.append(line)
    book.save(path)
    return path
