"""Entries, resolved from their text. An entry is a direct model, or an index model with a forecaster.

Some options belong to the harness and not to the plugin: every model takes `TrainingOptions`, and every index model
takes `IndexOptions`.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from numbers import Integral
from os import PathLike
from typing import Any, Literal

from mortbench._demography.notation import parse_year_set
from mortbench._plugins.options import annotations, checked_options, option_defaults, takes_any_option
from mortbench._plugins.registry import Registry
from mortbench._plugins.specs import Spec, parse_spec, points, pop_option, split_entry
from mortbench._support.errors import InputError, unknown

SCOPES = ("surface", "population", "dataset")
SeenThrough = int | Literal["unknown"] | None


@dataclass(frozen=True)
class TrainingOptions:
    """The options that say what a model learns from. The harness applies them before the model sees the data.

    They set a sliding window, years to leave out or to give only ``omit_weight``, and whether rates are smoothed first.
    """

    train_years: int | None = None
    omit_years: tuple[int, ...] = ()
    omit_weight: float = 0.0
    smooth: bool = False


@dataclass(frozen=True)
class IndexOptions:
    """The options that every index model takes, because the harness implements them."""

    jump_off: Literal["fit", "actual"] | None = None
    cohort_forecaster: str | None = None
    stationary_forecaster: str | None = None
    bootstrap: Literal["none", "semiparametric", "residual"] = "none"
    replicates: int = 200


@dataclass(frozen=True)
class Entry:
    """A model to run, with its options. Users see its ``name``, and its forecast depends only on its ``key``."""

    name: str
    model: Spec
    direct: bool
    forecaster: Spec | None = None
    options: IndexOptions = field(default_factory=IndexOptions)
    scope: str = "surface"
    members: tuple["Entry", ...] = ()
    files: tuple[str, ...] = ()
    """Files other than Python code that the forecast depends on: the plugins' ``cache_files``."""
    declared_by: frozenset[tuple[str, str]] = frozenset()
    """The kind and name of each of its plugins that has ``cache_files``, even an empty list."""
    training: TrainingOptions = field(default_factory=TrainingOptions)
    min_periods: int = 0
    """The fewest training periods that its plugins say that they need."""
    seen_through: SeenThrough = None
    """The last year of mortality data behind the weights or constants of its plugins and members."""
    cite: tuple[str, ...] = ()
    """The BibTeX that its plugins and members cite."""
    crossed: tuple[str, str] | None = None
    """The texts of its model and its forecaster, if it has both."""

    @property
    def halves(self) -> tuple[str, str]:
        """The names of its model and its forecaster in the grid. A label that names only the model is kept."""
        if self.crossed is None:
            return self.name, ""
        model, forecaster = self.crossed
        before, joined, after = self.name.rpartition(f"+{forecaster}")
        return before + after if joined else model, forecaster

    @cached_property
    def seed_key(self) -> str:
        """The text that seeds its draws. It leaves out the training years, which the entry or the run may set."""
        return repr((self.model.key, self.forecaster and self.forecaster.key, self.options))

    @property
    def _training_key(self) -> str:
        return "" if self.training == TrainingOptions() else repr(self.training)

    @cached_property
    def key(self) -> str:
        """Text that is the same for entries that give the same forecast."""
        return self.seed_key + self._training_key

    @cached_property
    def fit_key(self) -> str:
        """Text that is the same for entries that can share one fit."""
        return self.model.key + self._training_key

    @property
    def takes_list(self) -> bool:
        """Whether the model is handed a list of surfaces."""
        return self.scope != "surface" or bool(self.members)


def with_members(entries: Iterable[Entry]) -> Iterator[Entry]:
    """Yield each entry, followed by its members and theirs."""
    for entry in entries:
        yield entry
        yield from with_members(entry.members)


def _training_names(factory: Callable[..., Any]) -> tuple[str, ...]:
    """Name the training options that the harness applies. An option that the model takes stays its own."""
    if takes_any_option(factory):
        return ()
    return tuple(name for name in option_defaults(TrainingOptions) if name not in option_defaults(factory))


def _omitted_years(given: Any, model: str) -> list[int]:
    """Read a year, a range such as ``2020-2022``, or a list of these."""
    return sorted(parse_year_set(map(str, given if isinstance(given, list) else [given]), f"{model} omit_years"))


def _split_training(
    factory: Callable[..., Any], model: str, options: Mapping[str, Any]
) -> tuple[TrainingOptions, dict[str, Any]]:
    """Check the training options, and return them with the other options as they were given."""
    names, options = _training_names(factory), dict(options)
    if "omit_weight" in names and options.get("omit_weight"):
        names += ("omit_years",)  # A model's own omit_years cannot weight years, so the harness takes it over.
    if "omit_years" in options and ("omit_years" in names or annotations(factory).get("omit_years") == Sequence[int]):
        is_own_list = "omit_years" not in names and isinstance(options["omit_years"], list)
        options["omit_years"] = options["omit_years"] if is_own_list else _omitted_years(options["omit_years"], model)
    given = {name: options.pop(name) for name in names if name in options}
    if isinstance(given.get("train_years"), bool):
        raise InputError(f"{model} train_years is {str(given['train_years']).lower()}. Give a number of years.")
    training = TrainingOptions(**checked_options(TrainingOptions, given, model))
    if training.train_years is not None and training.train_years < 1:
        raise InputError(f"{model} train_years is {training.train_years}. Give 1 or more.")
    if not 0 <= training.omit_weight <= 1:
        raise InputError(f"{model} omit_weight is {training.omit_weight:g}. Give a weight from 0 to 1, such as 0.25.")
    return training, options


def _trial_instance(registry: Registry, kind: str, spec: Spec) -> Any:
    """Build an instance to read the plugin's declarations from, and to test its options.

    If the constructor is simply broken, the factory stands in for the instance, and the entry's cells fail later.
    """
    try:
        with warnings.catch_warnings(action="ignore"):  # Each cell builds it again, and keeps the warnings as notes.
            return registry.build(kind, spec)
    except (Exception, SystemExit) as error:
        if spec.options and isinstance(error, ValueError | TypeError):
            raise InputError(f"{spec.name}: {str(error).rstrip('.')}.") from error
        return registry.get(kind, spec.name).factory


def _refuse_bare_regressor(plugin: Any, kind: str, name: str) -> None:
    """Refuse an estimator with scikit-learn's ``fit(X, y)``, which would otherwise fail on every cell."""
    if hasattr(plugin, "forecast") or not (hasattr(plugin, "fit") and hasattr(plugin, "predict")):
        return
    if "y" in option_defaults(plugin.fit):
        raise InputError(
            f"{name} is a regressor, with fit(X, y), and not a {kind}. To let it forecast a model's indexes, import "
            f"Regressor from mortbench_plugins.forecasters, and give model='lc', forecaster=Regressor({name}()). To "
            "let it forecast rates, fit it inside a function of (train, horizon), as examples/boosting.py does."
        )


def _with_cache_files(entry: Entry, kind: str, name: str, plugin: Any) -> Entry:
    """Add what one of the entry's plugins declares in ``cache_files``, which may be a single name."""
    files = getattr(plugin, "cache_files", None)
    files = [files] if isinstance(files, str | PathLike) else files
    if not isinstance(files, Iterable):
        return entry
    return replace(entry, files=(*entry.files, *map(str, files)), declared_by=entry.declared_by | {(kind, name)})


def _min_periods(plugin: Any) -> int:
    declared = getattr(plugin, "min_periods", 0)
    return declared if isinstance(declared, int) else 0


def _seen_through(plugin: Any, name: str, *others: SeenThrough) -> SeenThrough:
    """Return the latest of the year that a plugin declares and some others. An unknown year may be any."""
    declared = getattr(plugin, "seen_through", None)
    if isinstance(declared, property):  # The class stands in for an instance that could not be built.
        declared = None
    if not (declared in (None, "unknown") or (isinstance(declared, Integral) and 1000 <= int(declared) <= 9999)):
        raise InputError(f'{name} declares seen_through = {declared!r}. Give a year, such as 2019, or "unknown".')
    years = [year for year in (declared, *others) if year is not None]
    return "unknown" if "unknown" in years else max(map(int, years), default=None)


def forecaster_min_periods(registry: Registry, text: str) -> int:
    """Return the fewest periods that a forecaster says it needs, or 0 if it does not say."""
    return _min_periods(_trial_instance(registry, "forecaster", registry.checked("forecaster", text)))


def with_index_options(registry: Registry, entry: Entry, given: Mapping[str, Any]) -> Entry:
    """Return the entry with these of its `IndexOptions` replaced."""
    if not given:
        return entry
    if entry.direct:
        raise InputError(f"{entry.name} is a direct model, and '{next(iter(given))}' is for index models. Drop it.")
    options = IndexOptions(**checked_options(IndexOptions, asdict(entry.options) | dict(given), entry.model.name))
    if options.replicates < 1:
        raise InputError(f"{entry.model.name} replicates is {options.replicates}. Give 1 or more.")
    for text in filter(None, (options.cohort_forecaster, options.stationary_forecaster)):
        instance = _trial_instance(registry, "forecaster", registry.checked("forecaster", text))
        entry = replace(entry, seen_through=_seen_through(instance, text, entry.seen_through))
        entry = replace(entry, cite=entry.cite + registry.citations("forecaster", text, instance))
    return replace(entry, options=options)


def omitting(entry: Entry, ranges: Iterable[str]) -> Entry:
    """Return the entry with the years of ``--omit-years`` added to those that it omits."""
    years = parse_year_set(ranges, "omit-years").union(entry.training.omit_years)
    if entry.training.omit_weight and not years:
        raise InputError(f"{entry.name} has omit_weight but no years to give it to. Add omit_years=[2020,2021].")
    return replace(entry, training=replace(entry.training, omit_years=tuple(sorted(years))))


def _expand_sweeps(texts: Any) -> Any:
    """Write out each sweep in a list of entries' texts, and leave any other value as it is."""
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        return texts
    return [point.text for text in texts for point in points(text)]


def _resolve_model(registry: Registry, text: str) -> Entry:
    """Make an entry of the model in ``text``, still without a forecaster."""
    spec = parse_spec(text)
    factory = registry.get("model", spec.name).factory
    shared_names = tuple(name for name in option_defaults(IndexOptions) if name not in option_defaults(factory))
    training, others = _split_training(factory, spec.name, spec.options)
    shared = {name: value for name, value in others.items() if name in shared_names}
    own = {name: value for name, value in others.items() if name not in shared}
    if "members" in own and _takes_members(factory):
        own["members"] = _expand_sweeps(own["members"])
    model = Spec(spec.name, checked_options(factory, own, spec.name, shared_names + _training_names(factory)))
    instance = _trial_instance(registry, "model", model)
    _refuse_bare_regressor(instance, "model", spec.name)
    direct = hasattr(instance, "forecast") or not hasattr(instance, "fit")
    member_texts = getattr(instance, "members", ()) if direct else ()
    wants_members = isinstance(member_texts, list | tuple) and _takes_members(instance)
    members = tuple(resolve_entry(registry, member) for member in _expand_sweeps(member_texts)) if wants_members else ()
    scope = getattr(instance, "scope", "surface")
    if scope not in SCOPES:
        raise InputError(f"the model {spec.name} declares an {unknown('scope', str(scope), SCOPES)}")
    scope = max([scope, *(member.scope for member in members)], key=SCOPES.index)
    entry = Entry(text, model, direct, scope=scope, members=members, training=training)
    entry = _with_cache_files(entry, "model", spec.name, instance)
    entry = replace(entry, min_periods=max([_min_periods(instance), *(member.min_periods for member in members)]))
    entry = replace(entry, seen_through=_seen_through(instance, spec.name, *(each.seen_through for each in members)))
    cite = sum((member.cite for member in members), registry.citations("model", text, instance))
    return with_index_options(registry, replace(entry, cite=cite), shared)


def _takes_members(model: Any) -> bool:
    return hasattr(model, "forecast") and "members" in option_defaults(model.forecast)


def _with_forecaster(registry: Registry, model: Entry, text: str) -> Entry:
    if model.direct:
        raise InputError(f"{model.model.name} is a direct model and takes no forecaster. Drop '+{text}'.")
    spec = registry.checked("forecaster", text)
    instance = _trial_instance(registry, "forecaster", spec)
    _refuse_bare_regressor(instance, "forecaster", spec.name)
    model = _with_cache_files(model, "forecaster", spec.name, instance)
    min_periods = max(model.min_periods, _min_periods(instance))
    model = replace(model, seen_through=_seen_through(instance, text, model.seen_through), crossed=(model.name, text))
    model = replace(model, cite=model.cite + registry.citations("forecaster", text, instance))
    return replace(model, name=f"{model.name}+{text}", forecaster=spec, min_periods=min_periods)


def split_label(registry: Registry, text: str) -> tuple[str, str | None]:
    """Take the option ``label`` out of an entry's text, unless it is given to a plugin that has such an option."""
    if "label" not in text:
        return text, None
    parts, labels = [], []
    for kind, part in zip(("model", "forecaster"), filter(None, split_entry(text)), strict=False):
        rest, label = pop_option(part, "label")
        factory = registry.get(kind, part.partition(":")[0].strip()).factory
        is_own = label is None or "label" in option_defaults(factory) or takes_any_option(factory)
        parts.append(part if is_own else rest)
        labels += [] if is_own else [label]
    if len(labels) > 1:
        raise InputError(f"'{text}' has two labels. Keep one, which names the whole entry.")
    return ("+".join(parts), labels[0]) if labels else (text, None)


def expand(registry: Registry, text: str, forecasters: Sequence[str]) -> list[Entry]:
    """Return the entries that ``text`` stands for. An index model on its own is crossed with each forecaster."""
    model_text, forecaster = split_entry(text)
    model = _resolve_model(registry, model_text)
    if forecaster is not None:
        return [replace(_with_forecaster(registry, model, forecaster), name=text)]
    return [model] if model.direct else [_with_forecaster(registry, model, each) for each in forecasters]


def resolve_entry(registry: Registry, text: str) -> Entry:
    """Return exactly one entry. An index model on its own gets the default forecaster."""
    text, label = split_label(registry, text)
    entry = omitting(expand(registry, text, [registry.default("period")])[0], ())
    return replace(entry, name=label or entry.name)
