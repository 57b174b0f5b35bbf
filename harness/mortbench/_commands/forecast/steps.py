"""A suite's ``[[fit]]`` and ``[[forecast]]`` steps, which are checked before its backtest and run after it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from mortbench._commands.forecast.fit import fit_entries, fit_models, fit_table, in_sample_comparison
from mortbench._commands.forecast.forecast import Forecast, forecast_entries, forecast_table
from mortbench._commands.forecast.inputs import select_inputs
from mortbench._commands.forecast.step_files import StepResult
from mortbench._data.covariates import with_covariates
from mortbench._demography.surface import Dataset
from mortbench._pictures.figures.files import check_kind
from mortbench._plugins.entries import Entry
from mortbench._results.leaderboard.text import Section
from mortbench._results.scoring.metrics import scorer
from mortbench._suites.choices import KINDS, choices
from mortbench._suites.plan import Plan, read_data
from mortbench._suites.settings import SELECTION
from mortbench._suites.suite_file import FitStep, ForecastStep, Step
from mortbench._support.errors import Failure, InputError
from mortbench._support.messages import log


@dataclass(frozen=True)
class PreparedStep:
    """A step with the settings that it inherits from the suite, its entries, and the data that it selects from."""

    step: Step
    entries: Mapping[str, Entry]
    datasets: Sequence[Dataset]


def _check_figures(step: Step) -> None:
    from mortbench._pictures.figures.fit import FIT_KINDS
    from mortbench._pictures.figures.forecast import FORECAST_KINDS

    for kind in step.figures:
        check_kind(kind, FIT_KINDS if isinstance(step, FitStep) else FORECAST_KINDS)


def _prepare(plan: Plan, step: Step) -> PreparedStep:
    """Check a step's plugins and figures, fill in what it inherits from the suite, and read its data."""
    named = {kind: tuple(choices(getattr(step, kind), kind, {})) for kind in KINDS}
    step = step.changed(**{kind: found for kind, found in named.items() if found})
    for text in filter(None, [step.rank_by, *(choice.text for choice in step.metric)]):
        scorer(plan.registry, text)
    if step.figures:
        _check_figures(step)
    if step.read and not step.data:
        raise InputError("read applies to its own data. Add data, or move read to the top of the suite.")
    inherited = ("seed", "debug", *(() if step.data else (*SELECTION, "covariates", "omit_years", "pool")))
    complete = step.changed(**{name: getattr(plan.settings, name) for name in inherited} | step.given())
    if len(step.forecaster) > 1:
        raise InputError("it takes one forecaster. Write MODEL+FORECASTER for each of several.")
    found = (fit_entries if isinstance(step, FitStep) else forecast_entries)(plan.registry, complete)
    datasets = read_data(plan.registry, step) if step.data else with_covariates(plan.whole, step.covariates)
    return PreparedStep(complete, found, datasets)


def prepare_steps(plan: Plan) -> list[PreparedStep]:
    """Prepare every step, so that a mistake in one is refused before any model runs."""
    prepared = []
    for step in plan.steps:
        try:
            prepared.append(_prepare(plan, step))
        except InputError as error:
            raise InputError(f"[[{step.command}]] {step.name}: {error}") from None
    return prepared


def _run_step(plan: Plan, prepared: PreparedStep) -> StepResult:
    step = prepared.step
    inputs = select_inputs(plan.registry, step, prepared.datasets)
    heading = step.title or f"{step.command.capitalize()} {step.name}"
    if isinstance(step, FitStep):
        fits = fit_models(inputs, prepared.entries)
        sections = {step.stem: Section(heading, fit_table(fits, step.show, step.across))}
        if step.compare:
            sections[f"{step.stem}_compare"] = in_sample_comparison(fits, step.across)
        return StepResult(sections, step, inputs.datasets, fits)
    assert isinstance(step, ForecastStep)
    if step.years_ahead is not None:
        period = min(surface.period for dataset in inputs.datasets for surface in dataset)
        inputs = replace(inputs, settings=inputs.settings.changed(horizon=math.ceil(step.years_ahead / period)))
    future = Forecast(inputs, *prepared.entries.values())
    table = forecast_table(future, step.show, **step.table_options)
    return StepResult({step.stem: Section(heading, table)}, step, inputs.datasets, future)


def run_steps(plan: Plan, steps: Sequence[PreparedStep]) -> Iterator[StepResult]:
    """Run each step. One that does not apply to the data is left out, with a warning."""
    for prepared in steps:
        try:
            yield _run_step(plan, prepared)
        except (InputError, Failure) as error:
            log.warning("[[%s]] %s is left out: %s", prepared.step.command, prepared.step.name, error)
