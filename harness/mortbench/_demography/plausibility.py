"""Judging a forecast as a demographer would, where there is no holdout to show that it is wrong.

`MortalityLevel` sums up the training years as one number a year. `TrendCheck` compares a forecast with that history,
and `PlausibilityChecker` adds the checks of single ages and of intervals. `unit_fault` catches a forecast that is not
in deaths per person-year at all.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from statistics import median
from typing import Literal

import numpy as np

from mortbench._demography.life_table import has_all_causes, has_life_expectancy, life_expectancy, usable_rates
from mortbench._demography.surface import Surface
from mortbench._demography.valuation import from_age, last_age
from mortbench._support.arrays import Flags, Floats, Integers

Kind = Literal["zeros", "explodes", "vanishes", "age", "jump", "reversal", "improvement", "wide", "narrow"]
# A check gives its kind, its excess [..., step], which is above 0 where the fault is, and a function that words the
# fault at one step.
_Check = tuple[Kind, Floats, Callable[[int], str]]

# A level is looked up among the life expectancies that these log factors on the recent rates give.
_LOG_FACTORS = np.linspace(-6, 6, 49)
_PERIODS_REMEMBERED, _PERIODS_IN_A_TREND = 40, 10
_PENSION_AGE, _OLDEST_AGE, _FEWEST_YEARS_OF_AGE = 65, 85, 10
# The oldest ages, and a single cause, may move this many times further than all ages and causes together.
_OLDEST_ALLOWANCE, _CAUSE_ALLOWANCE = 2.0, 2.5

PANDEMIC = range(2020, 2023)
# A shock exceeds the trend by both this log rate and this many standard deviations. A known pandemic needs less proof.
_SHOCK, _PANDEMIC_SHOCK = (0.08, 4.0), (0.03, 2.0)
_LONGEST_SHOCK_YEARS = 4  # A rise that lasts longer is a new level.

# These limits are in levels, where 0.04 is about four months of life expectancy at 65.
_JUMP, _REVERSAL = 0.045, 0.04
_RECORD_IMPROVEMENT = {10: 0.035, 30: 0.03}  # This is the fastest yearly fall that has been kept up for so many years.
# An interval's bound may lie _WIDEST from the central level, and _WIDENING further for each year ahead. Its standard
# deviation should reach _NARROWEST times the root of the years ahead.
_WIDEST, _WIDENING, _NARROWEST = 0.25, 0.03, 0.004
_FEWEST_PATHS, _PATHS_JUDGED = 20, 400

_KINDS_OF_ONE_AGE = ("explodes", "vanishes", "age")
# One age's rate must stay between these multiples of its observed extremes. The lower bound falls further each year.
_TIMES_HIGHEST, _TIMES_LOWEST, _FASTEST_DECLINE = 10, 0.01, 0.05
# For _AGE_YEARS, one age's log rate may stray from its latest ones by _AGE_JUMP, and by _AGE_PACE more each year.
_AGE_JUMP, _AGE_PACE, _AGE_YEARS = np.log(2), 0.06, 10
_OLDEST_SOUND_AGE = 95  # Above this age, zeros are usual in any population.
_SPARSE_PERIODS, _ZERO_BIAS = 10, 1.3

_RECENT_PERIODS = 5
# The smallest slip of units is a factor of 10, and no real change from one period to the next comes near this.
_WRONG_UNIT_FACTOR = 8
_UNITS = {100: "in percent", 1_000: "per 1,000", 10_000: "per 10,000", 100_000: "per 100,000", 10**6: "per million"}


def _fit_line(years: Integers, values: Floats) -> tuple[float, float]:
    """Return the least-squares slope a year, and the line's value in the last year."""
    centred = years - years.sum() / len(years)
    slope = float(centred @ values / (centred @ centred)) if len(years) > 1 else 0.0
    return slope, float(values.sum() / len(years) + slope * centred[-1])


class MortalityLevel:
    """Mortality from one age up as one number a year, with the trend, noise and shocks of its history.

    The level is the log of the factor on the recent rates that gives the same life expectancy. So a level means the
    same at any ages: 0.1 is 10% more deaths, or about a year of life. For a single cause it is the log of a weighted
    rate.
    """

    def __init__(self, train: Surface, age: int) -> None:
        self._train = train
        self._grid = grid = from_age(train, age)
        self._rows = slice(len(train.ages) - len(grid.ages), None)
        self._complete = has_life_expectancy(train)
        self.is_life_expectancy = has_all_causes(train) and (self._complete or bool(np.isfinite(grid.widths[0])))
        age_allowance = _OLDEST_ALLOWANCE if age >= _OLDEST_AGE else 1.0
        self.allowance = age_allowance if self.is_life_expectancy else _CAUSE_ALLOWANCE
        observed = usable_rates(train)[:, -_PERIODS_REMEMBERED:]
        self._recent = observed[self._rows, -_PERIODS_IN_A_TREND:].mean(axis=1, keepdims=True)
        self.years = train.years[-_PERIODS_REMEMBERED:]
        measured = self._measured(np.hstack([observed[self._rows], self._recent * np.exp(_LOG_FACTORS)]))
        self.observed, self._scale = measured[: len(self.years)], measured[len(self.years) :]
        self.history = self.levels(self.observed)

    @property
    def name(self) -> str:
        """What messages call the `values`."""
        age = self._grid.ages[0]
        if not self.is_life_expectancy:
            return "the age-standardised rate per 100,000"
        end = last_age(self._grid, complete=self._complete)
        return f"life expectancy at {age}" if self._complete else f"life expectancy from {age} to {end:g}"

    def values(self, rates: Floats) -> Floats:
        """Return life expectancy, or the weighted rate, for rates ``[..., age, year]`` on the surface's ages."""
        return self._measured(rates[..., self._rows, :])

    def _measured(self, rates: Floats) -> Floats:
        if self.is_life_expectancy:
            return life_expectancy(self._grid, np.clip(rates, 1e-12, 1e3), complete=self._complete)
        exposures = self._grid.exposures
        weights = np.ones(len(self._recent)) if exposures is None else np.nansum(exposures, axis=1) + 1e-9
        weighted: Floats = 1e5 * np.average(rates, axis=-2, weights=weights)
        return weighted

    def levels(self, values: Floats) -> Floats:
        """Convert `values` to levels."""
        if not self.is_life_expectancy:
            return np.log(np.maximum(values, 1e-12) / max(self._scale[len(_LOG_FACTORS) // 2], 1e-12)).clip(-6, 6)
        return np.asarray(np.interp(-values, -self._scale, _LOG_FACTORS))

    @cached_property
    def noise(self) -> float:
        """The standard deviation of one year's level about its neighbours', which shocks do not inflate."""
        steps = np.diff(self.history)
        # A normal's deviation is 1.4826 times its median absolute one, and a step holds two years' noise.
        spread = 1.4826 * median(np.abs(steps - median(steps.tolist())).tolist()) / np.sqrt(2) if steps.size else 0.0
        deaths = self._grid.deaths
        sampling = 0.0 if deaths is None else max(np.nansum(deaths[:, -5:], axis=0).mean(), 0.25) ** -0.5
        return float(max(spread, sampling))

    @cached_property
    def shocked(self) -> Flags:
        """Whether each year lies far above the calm years before it. Only the last ten are judged."""
        found = np.zeros(len(self.years), dtype=bool)
        if self._train.period > 1:
            return found
        for position in range(max(len(self.years) - _PERIODS_IN_A_TREND, 4), len(self.years)):
            year, calm = self.years[position], np.flatnonzero(~found[:position])[-_PERIODS_IN_A_TREND:]
            in_pandemic = self.is_life_expectancy and int(year) in PANDEMIC
            least, deviations = _PANDEMIC_SHOCK if in_pandemic else _SHOCK
            elapsed, rise = year - self.years[calm[-1]], self.history[position] - self.history[calm[-1]]
            if elapsed <= _LONGEST_SHOCK_YEARS and (in_pandemic or rise > least):
                slope, last = _fit_line(self.years[calm], self.history[calm])
                # In other years no improvement is counted on, or a trend that merely stalls would pass for a shock.
                drift = elapsed * (slope if in_pandemic else max(slope, 0))
                excess = min(rise, self.history[position] - last) - drift
                found[position] = excess > max(least, deviations * self.noise)
        return found

    def _trend(self, periods: int) -> tuple[float, float]:
        """Return the level's slope over the last calm periods, and where that line stands in the last year."""
        calm = np.flatnonzero(~self.shocked)[-periods:]
        slope, last = _fit_line(self.years[calm], self.history[calm])
        return slope, last + slope * float(self.years[-1] - self.years[calm[-1]])

    @cached_property
    def _recent_trend(self) -> tuple[float, float]:
        return self._trend(_PERIODS_IN_A_TREND)

    @cached_property
    def slopes(self) -> tuple[float, float]:
        """The level's yearly change over the last ten calm periods, and over the last twenty."""
        return self._recent_trend[0], self._trend(2 * _PERIODS_IN_A_TREND)[0]

    @cached_property
    def start(self) -> tuple[float, float]:
        """The lowest and the highest level from which a sound forecast sets out.

        The last year may be noisy or a shock, so a forecast may start from the trend as well as from that year.
        """
        slope, on_trend = self._recent_trend
        levels = [level + drift for level in (self.history[-1], on_trend) for drift in (0, slope * self._train.period)]
        return min(levels), max(levels)


def _mortality_levels(train: Surface) -> list[MortalityLevel]:
    """Measure mortality from the first age and, if there are all causes and enough ages, from 65 and 85."""
    reach = train.ages[-1] + min(train.widths[-1], 5)
    later = [
        age for age in (_PENSION_AGE, _OLDEST_AGE) if age in train.ages[1:] and age + _FEWEST_YEARS_OF_AGE <= reach
    ]
    return [MortalityLevel(train, age) for age in (int(train.ages[0]), *(later if has_all_causes(train) else ()))]


def _format_value(value: float) -> str:
    return f"{value:,.1f}" if value >= 1 else f"{value:.2g}"


class TrendCheck:
    """Compares the level of central forecasts ``[..., age, step]`` with its history.

    Each check returns an excess ``[..., step]``, which is above 0 where the forecast is implausible. The matching
    ``describe`` method words the fault of a single forecast, at the step of its greatest excess.
    """

    def __init__(self, mortality: MortalityLevel, rates: Floats, years: Integers) -> None:
        self._mortality, self._years, self._values = mortality, years, mortality.values(rates)
        self._levels = mortality.levels(self._values)
        self._period = int(years[0] - mortality.years[-1])
        self._lowest, self._highest = mortality.start

    def _change(self, first: int, last: int) -> str:
        """Word the change from one step to another. Step -1 is the last observed year."""
        start = self._values[first] if first >= 0 else self._mortality.observed[-1]
        since = f"in {self._years[first]}" if first >= 0 else f"observed in {self._mortality.years[-1]}"
        return f"from {_format_value(start)} {since} to {_format_value(self._values[last])} in {self._years[last]}"

    def jump(self) -> Floats:
        """Check that the first year lies in the range from which a sound forecast sets out."""
        first = self._levels[..., :1]
        allowed = np.hypot(self._mortality.allowance * _JUMP * np.sqrt(self._period), 2 * self._mortality.noise)
        excess: Floats = np.maximum(first - self._highest, self._lowest - first) - allowed
        return excess

    def describe_jump(self, step: int) -> str:
        return f"{self._mortality.name} jumps {self._change(-1, step)}"

    @property
    def _beyond_trend(self) -> Floats:
        """The levels without any rise that the past trend would carry on."""
        net: Floats = self._levels - 1.5 * max(*self._mortality.slopes, 0) * (self._years - self._years[0])
        return net

    def reversal(self) -> Floats:
        """Check that mortality does not rise over two periods or more, against the past trend."""
        net = self._beyond_trend
        rises = np.zeros_like(net)
        rises[..., 2:] = net[..., 2:] - np.minimum.accumulate(net[..., :-2], axis=-1)
        # A start that is a little high adds to a rise, although it is no jump by itself.
        head_start = np.clip(net[..., :1] - self._highest, 0, _JUMP) * (net > net[..., :1]) * (rises > 0)
        excess: Floats = rises + head_start - np.hypot(self._mortality.allowance * _REVERSAL, self._mortality.noise)
        return excess

    def describe_reversal(self, step: int) -> str:
        first = int(self._beyond_trend[: step - 1].argmin())
        verb = "falls" if self._mortality.is_life_expectancy else "rises"
        return f"{self._mortality.name} {verb} {self._change(first, step)}, against the past trend"

    def _too_fast(self) -> dict[int, Floats]:
        """Return, for each length of a stretch in steps, the excess of the stretch that ends at each step."""
        levels = np.minimum(self._levels, self._lowest)  # A return from a shock is no improvement.
        own = -1.25 * min(self._mortality.slopes)
        found: dict[int, Floats] = {}
        for span, record in _RECORD_IMPROVEMENT.items():
            steps = min(max(span // self._period, 1), len(self._years) - 1)
            if steps and (not found or 2 * steps * self._period >= span):
                allowed = max(max(self._mortality.allowance * record, own) * steps * self._period, 2 * _JUMP)
                found[steps] = np.zeros_like(levels)
                found[steps][..., steps:] = levels[..., :-steps] - levels[..., steps:] - allowed
        return found

    def improvement(self) -> Floats:
        """Check that mortality falls no faster than countries have kept up, or than this surface has."""
        excess: Floats = np.max([np.zeros_like(self._levels), *self._too_fast().values()], axis=0)
        return excess

    def describe_improvement(self, step: int) -> str:
        stretches = self._too_fast()
        steps = max(stretches, key=lambda length: stretches[length][step])
        pace = -100 * np.expm1((self._levels[step] - self._levels[step - steps]) / (steps * self._period))
        change = f"{self._mortality.name} goes {self._change(step - steps, step)}"
        return f"mortality improves by {pace:.1f}% a year, beyond anything seen for so long: {change}"


@dataclass(frozen=True)
class PlausibilityWarning:
    """A reason to distrust a forecast. ``finding`` is a sentence, without the cure."""

    kind: Kind
    finding: str


class PlausibilityChecker:
    """Judges any number of forecasts against one surface's training years.

    Forecasts are central rates ``[age, step]``, for each period after the last training year.
    """

    def __init__(self, train: Surface) -> None:
        self._train, self._mortality_levels = train, _mortality_levels(train)

    @property
    def shock_years(self) -> Integers:
        """Those of the last ten years in which mortality stood far above its trend."""
        whole, *later = self._mortality_levels
        years: Integers = whole.years[np.logical_or.reduce([mortality.shocked for mortality in (whole, *later[:1])])]
        return years

    def _years(self, steps: int) -> Integers:
        years: Integers = self._train.years[-1] + self._train.period * np.arange(1, steps + 1)
        return years

    def _checks(self, rates: Floats) -> Iterator[_Check]:
        """Run every check, starting with the most basic."""
        yield from self._zeros(rates)
        yield from self._extreme_rates(rates)
        yield self._stray_age(rates)
        trends = [TrendCheck(mortality, rates, self._years(rates.shape[-1])) for mortality in self._mortality_levels]
        yield from (("jump", trend.jump(), trend.describe_jump) for trend in trends)
        yield from (("reversal", trend.reversal(), trend.describe_reversal) for trend in trends)
        yield from (("improvement", trend.improvement(), trend.describe_improvement) for trend in trends)

    def faults(self, rates: Floats) -> dict[Kind, Flags]:
        """Say which of many forecasts ``[forecast, age, step]`` have each kind of fault, in order."""
        found: dict[Kind, Flags] = {}
        for kind, excess, _ in self._checks(rates):
            found[kind] = found.get(kind, False) | (excess.max(axis=-1) > 0)
        return found

    def warnings(self, rates: Floats) -> list[PlausibilityWarning]:
        """Say what is implausible in one forecast: at most once a kind, and once about single ages."""
        found: dict[str, PlausibilityWarning] = {}
        for kind, excess, describe in self._checks(rates):
            if (topic := "age" if kind in _KINDS_OF_ONE_AGE else kind) not in found and excess.max() > 0:
                found[topic] = PlausibilityWarning(kind, describe(int(excess.argmax())))
        return list(found.values())

    def _extreme_rates(self, rates: Floats) -> Iterator[_Check]:
        """Check for a rate far outside all that was observed at its age."""
        train, years = self._train, self._years(rates.shape[-1])
        highest = _TIMES_HIGHEST * np.exp(train.log_rates.max(axis=1, keepdims=True))
        decline = _FASTEST_DECLINE * (years - train.years[-1])
        # A rate near zero is no surprise at an age where no one has died.
        has_deaths = (train.rates > 0).any(axis=1, keepdims=True)
        lowest = has_deaths * _TIMES_LOWEST * np.exp(train.log_rates.min(axis=1, keepdims=True) - decline)

        def describe(verb: str, side: str, wild: Flags, step: int) -> str:
            row = int(wild[:, step].argmax())
            place = f"at age {train.age_labels[row]} it is {rates[row, step]:.2g} by {years[step]}"
            return f"the forecast {verb}: {place}, far {side} every rate observed there"

        high, low = rates > highest, rates < lowest
        yield "explodes", 1.0 * high.any(axis=-2), partial(describe, "explodes", "above", high)
        yield "vanishes", 1.0 * low.any(axis=-2), partial(describe, "vanishes", "below", low)

    def _stray_age(self, rates: Floats) -> _Check:
        """Check for a rate that soon leaves its age's latest ones, which life expectancy may not show."""
        train, recent = self._train, np.s_[:, -max(5 // self._train.period, 2) :]
        years = self._years(min(max(_AGE_YEARS // train.period, 1), rates.shape[-1]))
        logs = np.log(np.maximum(rates[..., : len(years)], 1e-300))
        least, most = (pick(train.log_rates[recent], axis=1, keepdims=True) for pick in (np.min, np.max))
        allowed = (
            self._mortality_levels[0].allowance * (_AGE_JUMP + _AGE_PACE * (years - train.years[-1])) + most - least
        )
        well_observed = (train.rates[recent] > 0).all(axis=1) & (train.ages < _OLDEST_SOUND_AGE)
        excess = (np.maximum(logs - most, least - logs) - allowed) * well_observed[:, None]

        def describe(step: int) -> str:
            row = int(excess[:, step].argmax())
            start = f"{train.rates[row, -1]:.2g} observed in {train.years[-1]}"
            end = f"{rates[row, step]:.2g} in {years[step]}"
            return f"the rate at age {train.age_labels[row]} strays from {start} to {end}"

        return "age", excess.max(axis=-2), describe

    def _zeros(self, rates: Floats) -> Iterator[_Check]:
        """Check for too many deaths at ages that mostly have none, as when half a death stands for each zero."""
        train, recent = self._train, np.s_[:, -_SPARSE_PERIODS:]
        observed = train.rates[recent]
        known, sound = np.isfinite(observed), train.ages < _OLDEST_SOUND_AGE
        sparse = sound & (2 * (observed == 0).sum(axis=1) > known.sum(axis=1))
        if not sparse.any():
            return
        exposures = np.where(known, 0.5 / train.zero_rates[recent], 0)[sparse]  # Without counts, this is a guess.
        deaths = np.nansum(observed[sparse] * exposures)
        implied = exposures.sum(axis=1) @ rates[..., sparse, :1]

        def describe(step: int) -> str:
            share = 100 * (train.rates[sound] == 0).sum() / np.isfinite(train.rates[sound]).sum()
            # The oldest ages may be empty too, but it is the young ones that a user can leave out.
            young = np.flatnonzero(sparse[: (observed > 0).sum(axis=1).argmax()])
            last = train.age_labels[(young if young.size else np.flatnonzero(sparse))[-1]]
            times = f"{implied[step] / deaths:.1f} times the deaths" if deaths else "deaths where there were none"
            return (
                f"zeros bias the forecast: {share:.0f}% of the cells have no deaths, and at the emptiest ages, up to "
                f"{last}, it has {times} in recent years"
            )

        yield "zeros", implied - (_ZERO_BIAS * deaths + 2 * np.sqrt(implied) + 3), describe

    def interval_warnings(self, rates: Floats, paths: Floats) -> list[PlausibilityWarning]:
        """Warn if paths ``[path, age, step]`` spread absurdly at the first step, in ten years, or at the last."""
        steps = np.unique(np.minimum([0, 9 // self._train.period, rates.shape[1]], rates.shape[1] - 1))
        years = self._years(rates.shape[1])[steps]
        ahead = years - self._train.years[-1]
        some = paths[:: max(len(paths) // _PATHS_JUDGED, 1), :, steps]
        for mortality in self._mortality_levels[:2]:
            bounds = np.quantile(mortality.values(some), [0.025, 0.975], axis=0)
            levels, central = mortality.levels(bounds), mortality.levels(mortality.values(rates[:, steps]))
            widest = mortality.allowance * (_WIDEST + _WIDENING * ahead) + 2 * mortality.noise
            narrowest = min(_NARROWEST, mortality.noise / 3) * np.sqrt(ahead) * (len(paths) >= _FEWEST_PATHS)
            wide, narrow = np.abs(levels - central).max(axis=0) > widest, np.ptp(levels, axis=0) / 4 < narrowest - 1e-9
            if wide.any() or narrow.any():
                kind: Kind = "wide" if wide.any() else "narrow"
                step = int((wide if wide.any() else narrow).argmax())
                span = " to ".join(f"{bound:,.2f}" for bound in bounds[:, step])
                return [
                    PlausibilityWarning(
                        kind, f"the interval is absurdly {kind}: {span} at 95%, for {mortality.name} in {years[step]}"
                    )
                ]
        return []


def _recent_rates(train: Surface) -> Floats:
    """Average each age's rate over the last few periods in which anyone died. An age with no rate gives NaN."""
    recent = train.rates[:, (train.rates > 0).any(axis=0)][:, -_RECENT_PERIODS:]
    known = np.isfinite(recent).sum(axis=1)
    means: Floats = np.nansum(recent, axis=1) / np.where(known > 0, known, np.nan)
    return means


def _factor_over_recent(first_step: Floats, recent: Floats) -> float:
    """Say how many times the recent rates a forecast's first step is.

    This is the milder of the median age's ratio and the ratio of the totals. One wild age moves the total, and a few
    deaths in a small population move the median, but only a wrong unit moves both.
    """
    known = np.isfinite(first_step) & np.isfinite(recent)
    positive = known & (recent > 0)
    if not positive.any():
        return 1.0
    with np.errstate(over="ignore"):
        typical = np.median(first_step[positive] / recent[positive])
        total = first_step[known].sum() / recent[known].sum()
    return float(np.median([typical, total, 1.0]))


def unit_fault(forecast: Floats, train: Surface) -> str | None:
    """Say why a forecast cannot be in deaths per person-year, if its level shows that.

    Args:
        forecast: Rates ``[age, step]`` on the ages of ``train``. NaN is passed over.
        train: The data that it continues.

    Returns:
        A sentence with the cause and one with the cure, or None if the level is plausible.
    """
    cure = "Give deaths per person-year, such as 0.012."
    if not (train.rates > 0).any() or not np.isfinite(forecast).any():
        return None
    if not np.nan_to_num(forecast).any():
        return f"every rate is zero. {cure}"
    factor = _factor_over_recent(forecast[:, 0], _recent_rates(train))
    if factor == 0:
        return f"every rate of the first period is zero. {cure}"
    if factor <= 1 / _WRONG_UNIT_FACTOR:
        return f"the rates are about 1/{float(f'{1 / factor:.2g}'):,.0f} of the latest in the data. {cure}"
    if factor < _WRONG_UNIT_FACTOR:
        return None
    unit = next((f", as if {name}" for size, name in _UNITS.items() if 0.5 < factor / size < 2), "")
    return f"the rates are about {float(f'{factor:.2g}'):,.0f} times the latest in the data{unit}. {cure}"
