"""The `fit` command and its result: parameters, goodness of fit and residuals, for one model or several."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np
import pandas as pd

from mortbench._commands.forecast.inputs import (
    FitInputs,
    GroupFit,
    as_models,
    labelled,
    open_plugins,
    select_inputs,
    with_bootstrap,
)
from mortbench._demography.life_table import has_life_expectancy
from mortbench._demography.surface import Surface, identity
from mortbench._execution.projection.fitted import SurfaceFit, surface_fits
from mortbench._execution.projection.indexes import IndexGroup, ProjectedIndex, series_for
from mortbench._execution.projection.plugin_calls import BadOutput
from mortbench._pictures.figures.files import Ages, Drawable, PendingFigure
from mortbench._pictures.figures.plot_data import FittedInterval
from mortbench._plugins.entries import Entry
from mortbench._plugins.options import call
from mortbench._plugins.registry import Registry
from mortbench._ranking.comparison import compare_sample
from mortbench._ranking.samples import sample_of
from mortbench._results.leaderboard.board import distance
from mortbench._results.leaderboard.text import Section, sample_caveat
from mortbench._results.scoring.metrics import Scorer, scorer
from mortbench._suites.choices import entries
from mortbench._suites.keywords import FitKeywords, InSample, with_settings
from mortbench._suites.plan import bundled_suite
from mortbench._suites.settings import Settings
from mortbench._support.arrays import Flags, Floats
from mortbench._support.errors import Failure, InputError, Skip, check_choice
from mortbench._support.messages import listed, log, tracked
from mortbench._support.seeds import generator
from mortbench._support.text_tables import html_table, plain_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


Axis = Literal["age", "year"]

_COLUMN_TYPES = dict.fromkeys(("loglik", "deviance", "npar", "aic", "bic", "percent_variation", "mape"), "float64")
_COLUMN_TYPES |= {"nobs": "Int64", "converged": "boolean", "first_year": "Int64"}


def _scores(fit: SurfaceFit, cells: Flags, scorers: Sequence[Scorer], axis: Axis | None) -> pd.DataFrame:
    """Score the fit on these ``cells``, in a column for each metric and a row for each observed age or year, or all."""
    rates, observed = fit.pair(cells)
    known, parts = np.isfinite(observed.rates), {0: (rates, observed)}
    if axis == "age":
        ages = observed.ages[known.any(axis=1)].tolist()
        parts = {age: (rates[observed.ages == age], observed.select(ages=age)) for age in ages}
    elif axis == "year":
        years = observed.years[known.any(axis=0)].tolist()
        parts = {year: (rates[:, observed.years == year], observed.select(years=year)) for year in years}
    rows = {
        label: [each.score(fitted[None], part, complete=has_life_expectancy(part))[0] for each in scorers]
        for label, (fitted, part) in parts.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=[each.name for each in scorers]).rename_axis(axis)


class Fits(Drawable):
    """Each model's fit to each surface. Made by `fit`."""

    def __init__(
        self, inputs: FitInputs, fits: Mapping[SurfaceFit, GroupFit], unfitted: Sequence[tuple[str, Surface]]
    ) -> None:
        self._inputs, self._fits, self._groups, self._unfitted = inputs, list(fits), fits, unfitted

    def _stacked(self, table_of: Callable[[SurfaceFit], Any]) -> pd.DataFrame:
        """Stack a table for each fit, each with its model and surface in front."""
        return pd.concat([labelled(fit.train, table_of(fit), model=fit.model) for fit in self._fits], ignore_index=True)

    def _intervals(self) -> dict[SurfaceFit, FittedInterval]:
        """The bootstrap's interval about each fit, where one was asked for."""
        found = {fit: group.fitted_intervals.get(identity(fit.train)) for fit, group in self._groups.items()}
        return {fit: interval for fit, interval in found.items() if interval}

    def _scorers(self, texts: Iterable[str]) -> list[Scorer]:
        return [scorer(self._inputs.registry, text) for text in texts]

    @property
    def table(self) -> pd.DataFrame:
        """A row a model and surface: the likelihood, parameter count, AIC, BIC and so on, missing where undefined."""
        mape = self._scorers(["mape"])
        found = self._stacked(lambda fit: _scores(fit, fit.compared, mape, None).assign(**fit.statistics()))
        blanks = [labelled(train, pd.DataFrame(index=[0]), model=model) for model, train in self._unfitted]
        table = pd.concat([found, *blanks], ignore_index=True)[[*found.columns.drop("mape"), "mape"]]
        return table.astype(_COLUMN_TYPES).sort_values(["population", "sex", "cause"], kind="stable", ignore_index=True)

    @property
    def times(self) -> pd.DataFrame:
        """`table` with the processor ``seconds`` that each fit takes, which unlike the rest differ from run to run."""
        shares = {fit: group.seconds / len(group.trains) for fit, group in self._groups.items()}
        return self.table.merge(self._stacked(lambda fit: {"seconds": [float(f"{shares[fit]:.2g}")]}), how="left")

    @property
    def parameters(self) -> pd.DataFrame:
        """A row a value: its ``parameter``, the ``axis`` (age, year or cohort), where it is ``at``, its ``value``."""
        empty = pd.DataFrame(columns=["parameter", "axis", "at", "value"])
        return self._stacked(lambda fit: pd.concat(list(fit.parameters()) or [empty], ignore_index=True))

    @property
    def variation(self) -> pd.DataFrame:
        """The ``percent`` of variation that each ``component`` explains."""
        return self._stacked(lambda fit: pd.DataFrame(fit.summary.variation.items(), columns=["component", "percent"]))

    @property
    def residuals(self) -> pd.DataFrame:
        """A row a cell: ``year, age, cohort``, the ``observed`` and ``fitted`` rates, and the scaled ``residual``.

        With ``level`` or ``bootstrap``, ``lower`` and ``upper`` bound the fitted rate.
        """

        def cells(fit: SurfaceFit) -> pd.DataFrame:
            rows = fit.train.to_frame()[["year", "age"]]
            grids = {"observed": fit.train.rates, "fitted": fit.fitted, "residual": fit.residuals}
            if interval := self._groups[fit].fitted_intervals.get(identity(fit.train)):
                grids |= {"lower": interval.lower, "upper": interval.upper}
            return rows.assign(cohort=rows["year"] - rows["age"], **{name: g.T.ravel() for name, g in grids.items()})

        return self._stacked(cells)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """What each index's forecaster says of it, such as an ARIMA's order and residual checks."""

        def described(fit: SurfaceFit) -> pd.DataFrame:
            group = self._groups[fit]
            rows = group.attempt(partial(group.projector.describe, group.entry), fit.model)
            return pd.DataFrame(rows or None, columns=None if rows else ["index", "forecaster"])

        return self._stacked(described)

    def errors(self, by: Axis | None = None) -> pd.DataFrame:
        """In-sample errors.

        Args:
            by: ``age`` for a row an age, or ``year`` for a row a year. By default, over all cells.

        Returns:
            A row for each model and surface, and a column a metric.
        """
        if by is not None:
            check_choice("axis", by, Axis)
        chosen = [choice.text for choice in self._inputs.settings.metric]
        scorers = self._scorers(chosen or self._inputs.registry.default("fit_errors").split())
        return self._stacked(lambda fit: _scores(fit, fit.compared, scorers, by).reset_index(drop=by is None))

    def losses(self, across: InSample = "years") -> pd.DataFrame:
        """In-sample ``rank_by`` losses for `compare`, on the cells that every model fits.

        Args:
            across: Whether a row is a year or an age.

        Returns:
            A column a model.
        """
        check_choice("in-sample sample", across, InSample)
        (loss,) = self._scorers([str(self._inputs.settings.rank_by or bundled_suite(self._inputs.registry).rank_by)])
        incomplete = {model for model, _ in self._unfitted}
        rivals: dict[tuple[str, str, str], list[SurfaceFit]] = defaultdict(list)
        for fit in self._fits:
            if fit.model not in incomplete:
                rivals[identity(fit.train)].append(fit)
        if not rivals:
            raise InputError("no model fitted every surface, so none can be compared. Select fewer surfaces.")
        tables = []
        for fits in rivals.values():
            common = np.logical_and.reduce([fit.compared for fit in fits])
            axis: Axis = "year" if across == "years" else "age"
            tables.append(pd.DataFrame({fit.model: _scores(fit, common, [loss], axis)[loss.name] for fit in fits}))
        means = pd.concat(tables).dropna().groupby(level=0).mean()
        return pd.DataFrame(distance(means.to_numpy(), loss.best), means.index, means.columns)

    def figure(
        self,
        kind: str,
        *,
        model: str | None = None,
        population: str | None = None,
        sex: str | None = None,
        cause: str | None = None,
        ages: Ages = None,
    ) -> "Figure":
        """Draw one figure.

        Args:
            kind: rates, density, fitted, parameters, residual-map, residuals or acf.
            model: Chooses a model where there are several.
            population: With ``sex`` and ``cause``, chooses a surface where there are several.
            ages: The ages to draw, for a figure with a panel an age.

        Returns:
            A matplotlib figure.
        """
        from mortbench._pictures.figures.fit import fit_figure

        wanted = {"model": model, "population": population, "sex": sex, "cause": cause}
        return fit_figure(self._fits, kind, wanted, ages, self._intervals)

    def _pending_figures(self, ages: Ages) -> Iterator[PendingFigure]:
        from mortbench._pictures.figures.fit import pending_figures

        return pending_figures(self._fits, ages, self._intervals)

    def __repr__(self) -> str:
        return plain_table(self.table)

    def _repr_html_(self) -> str:
        return html_table(self.table)


def _log_notes(fits: Sequence[SurfaceFit]) -> None:
    """Log each note once for all the fits that share it, and warn if their AIC and BIC cannot be compared."""
    noted: dict[tuple[str, str], list[str]] = defaultdict(list)
    sizes: dict[str, set[tuple[int | None, str]]] = defaultdict(set)
    for fit in fits:
        unconverged = () if fit.summary.converged is None or fit.summary.converged else ("the fit did not converge",)
        for note in (*fit.summary.notes, *unconverged):
            noted[fit.model, note].append(fit.train.label)
        if fit.summary.loglik is not None:
            sizes[fit.train.label].add((fit.summary.nobs, fit.summary.link))
    models: dict[tuple[str, tuple[str, ...]], list[str]] = defaultdict(list)
    for (model, note), labels in noted.items():
        models[note, tuple(labels)].append(model)
    for (note, where), names in models.items():
        log.info("%s on %s: %s", listed(names, len(names)), listed(where, 3), note)
    if unlike := [label for label, found in sizes.items() if len(found) > 1]:
        log.warning(
            "AIC and BIC compare only fits with the same cells (nobs) and link, and on %s these differ. Beside a "
            "cohort model, give every model the same clip.",
            listed(unlike),
        )


def fit_entries(registry: Registry, settings: Settings) -> dict[str, Entry]:
    """Make an entry of each model in the settings, under the name that the user gave it."""
    if len(settings.forecaster) > 1:
        raise InputError("fit takes one forecaster, for its diagnostics. Write MODEL+FORECASTER for each of several.")
    named = {}
    for choice in settings.model:
        (entry,) = entries(registry, settings.changed(model=(choice,)))
        if entry.direct:
            raise InputError(f"{entry.name} is a direct model, with no fit to show. Use it with run or forecast.")
        entry = with_bootstrap(registry, entry, settings)
        if settings.level is not None and entry.options.bootstrap == "none":  # Nothing else gives a fit intervals.
            entry = with_bootstrap(registry, entry, settings.changed(bootstrap="semiparametric"))
        named[choice.label or choice.text] = entry
    return named


def _is_saturated(fit: SurfaceFit) -> bool:
    """Whether the model has a parameter for every cell, so that its own errors are zero and say nothing."""
    has_own_years = all(index.role != "cohort" for index in fit.indexes.values())
    return has_own_years and (fit.summary.npar or 0) >= np.isfinite(fit.train.rates).sum()


def _one_step_indexes(group: GroupFit, indexes: IndexGroup) -> Floats:
    """Predict each value of the indexes ``[index, time]`` from those before it, with the entry's forecaster."""
    spec = group.projector.forecaster_for(group.entry, indexes)
    method = getattr(group.context.registry.build("forecaster", spec), "fitted", None)
    if not callable(method):
        raise Skip(f"it fits every cell exactly, and {spec.name} gives no one-step predictions to take its errors from")
    series = series_for(method, indexes, set())
    rng = partial(generator, group.context.seed, indexes.names, spec.key)
    values = np.asarray(call(method, series, rng=rng, times=lambda: indexes.times / indexes.spacing), dtype=float)
    if values.shape != series.shape:
        raise BadOutput(f"the forecaster's fitted returned the shape {values.shape}, not {series.shape}")
    if series.shape == indexes.series.shape:
        return values
    return values[:, np.rint((indexes.times - indexes.times[0]) / indexes.spacing).astype(int)]  # Gaps were filled in.


def _one_step_fits(group: GroupFit, fits: list[SurfaceFit]) -> list[SurfaceFit]:
    """Replace the fitted rates with those that the forecaster predicts for each year from the years before it."""
    fitted, years = group.projector.fitted, fits[0].train.years
    tracks: dict[str, ProjectedIndex] = {}
    predictable = np.ones(len(years), dtype=bool)
    for indexes in fitted.index_groups:
        values = _one_step_indexes(group, indexes)
        known = np.isfinite(values)
        predicted = replace(indexes, series=np.where(known, values, indexes.series))
        tracks |= predicted.with_future(np.empty((len(values), 0)))
        predictable &= np.isin(years, indexes.times[known.all(axis=0)])
    note = "it fits every cell exactly, so its fitted rates are its forecaster's, each from the years before"
    return [
        replace(
            fit,
            fitted=np.where(predictable, rates, np.nan),
            summary=replace(fit.summary, npar=None, nobs=None, residuals=None, notes=(*fit.summary.notes, note)),
        )
        for fit, rates in zip(fits, fitted.rates(tracks, years), strict=True)
    ]


def _surface_fits(group: GroupFit, name: str) -> list[SurfaceFit]:
    """Fit the group, and return a fit for each of its surfaces, or none if it fails."""
    fits = group.attempt(lambda: surface_fits(group.projector.fitted, name), name) or []
    if len(fits) == 1 and _is_saturated(fits[0]):
        return group.attempt(partial(_one_step_fits, group, fits), f"the one-step errors of {name}") or fits
    return fits


def fit_models(inputs: FitInputs, named: Mapping[str, Entry]) -> Fits:
    """Fit each named entry to all the surfaces. One that fails on some of them does not stop the rest."""
    inputs.tell_of_training(list(named.values()))
    fits: dict[SurfaceFit, GroupFit] = {}
    unfitted = []
    groups = [(name, group) for name, entry in named.items() for group in inputs.group_fits(entry)]
    for name, group in tracked(groups, "fits"):
        group.check_replicates()
        found = _surface_fits(group, name)
        fits |= dict.fromkeys(found, group)
        unfitted += [] if found else [(name, train) for train in group.trains]
    if not fits:
        raise Failure("no model could be fitted.")
    _log_notes(list(fits))
    return Fits(inputs, fits, unfitted)


@with_settings
def fit(model: Any, *more: Any, **settings: Unpack[FitKeywords]) -> Fits:
    """Fit index models to all the selected ages and years.

    Args:
        model: A model's text with any options, a class or an object; or a list of them.
        more: Further models, to compare.

    Returns:
        The `Fits`, with each model's likelihood, parameters, residuals and figures.

    Example:
        >>> import mortbench as mb
        >>> fits = mb.fit("lc-poisson", "cbd", data="denmark", sex="male", ages="55-89")
        >>> fits.table["model"].tolist()
        ['lc-poisson', 'cbd']
    """
    registry, chosen = open_plugins(as_models(model, *more), settings, FitKeywords)
    named = fit_entries(registry, chosen)
    return fit_models(select_inputs(registry, chosen), named)


def fit_table(fits: Fits, show: str, across: InSample) -> pd.DataFrame:
    """The table that the setting ``show`` names."""
    if show.startswith("errors"):
        return fits.errors("age" if show.endswith("age") else "year" if show.endswith("year") else None)
    if show == "losses":
        return fits.losses(across).reset_index()
    return fits.table if show == "summary" else getattr(fits, show)


def in_sample_comparison(fits: Fits, across: InSample) -> Section:
    """Test whether the models' in-sample losses differ, as the setting ``compare`` asks."""
    losses = fits.losses(across)
    sample = replace(sample_of(losses, 1), across="ages" if across == "ages" else "periods", indicative=True)
    compared = compare_sample(sample)
    caveat = sample_caveat(f"The {across} of a fit share its parameters", losses)
    return Section(f"In-sample comparison across {across}", compared.table, [compared.verdict, caveat])
