"""The options of every model, which say what it learns from. The harness applies them before the model sees data.

Entries: a model with a forecaster, or a direct model, resolved from their text.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

from mortbench._demography.notation import parse_year_set
from mortbench._plugins.options import annotations, checked_options, option_defaults, takes_any_option
from mortbench._plugins.registry import Registry
from mortbench._plugins.specs import Spec, parse_spec, points, split_entry
from mortbench._support.errors import InputError, unknown


@dataclass(frozen=True)
class TrainingOptions:
    """A sliding window, years to leave out or to give only ``omit_weight``, and whether rates are smoothed first."""

    train_years: int | None = None
    omit_years: tuple[int, ...] = ()
    omit_weight: float = 0.0
    smooth: bool = False


def training_names(factory: Callable[..., Any]) -> tuple[str, ...]:
    """The options that the harness implements for this model. A name that the model itself takes stays its own."""
    if takes_any_option(factory):
        return ()
    return tuple(name for name in option_defaults(TrainingOptions) if name not in option_defaults(factory))


def _years(given: Any, model: str) -> list[int]:
    """A year, a range such as ``2020-2022``, or a list of these."""
    return sorted(parse_year_set(map(str, given if isinstance(given, list) else [given]), f"{model} omit_years"))


def split_training(
    factory: Callable[..., Any], model: str, options: Mapping[str, Any]
) -> tuple[TrainingOptions, dict[str, Any]]:
    """The checked training options, and the other options as they were given."""
    names, options = training_names(factory), dict(options)
    if "omit_weight" in names and options.get("omit_weight"):
        names += ("omit_years",)  # a model's own omit_years knows no part weight
    if "omit_years" in options and ("omit_years" in names or annotations(factory).get("omit_years") == Sequence[int]):
        is_own_list = "omit_years" not in names and isinstance(options["omit_years"], list)
        options["omit_years"] = options["omit_years"] if is_own_list else _years(options["omit_years"], model)
    given = {name: options.pop(name) for name in names if name in options}
    if isinstance(given.get("train_years"), bool):
        raise InputError(f"{model} train_years is {str(given['train_years']).lower()}. Give a number of years.")
    training = TrainingOptions(**checked_options(TrainingOptions, given, model))
    if training.train_years is not None and training.train_years < 1:
        raise InputError(f"{model} train_years is {training.train_years}. Give 1 or more.")
    if not 0 <= training.omit_weight <= 1:
        raise InputError(f"{model} omit_weight is {training.omit_weight:g}. Give a weight from 0 to 1, such as 0.25.")
    return training, options


SCOPES = ("surface", "population", "dataset")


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
    """What to run. ``name`` is what users see; ``key`` is what the forecast depends on."""

    name: str
    model: Spec
    direct: bool
    forecaster: Spec | None = None
    options: IndexOptions = field(default_factory=IndexOptions)
    scope: str = "surface"
    members: tuple["Entry", ...] = ()
    files: tuple[str, ...] = ()
    """Files other than Python code that the forecast depends on: the plugins' ``cache_files``."""
    training: TrainingOptions = field(default_factory=TrainingOptions)
    min_periods: int = 0
    """The fewest training periods that its plugins say that they need."""

    @cached_property
    def seed_key(self) -> str:
        """What seeds its draws. They do not depend on whether the entry or the run chose the training years."""
        return repr((self.model.key, self.forecaster and self.forecaster.key, self.options))

    @property
    def _training_key(self) -> str:
        return "" if self.training == TrainingOptions() else repr(self.training)

    @cached_property
    def key(self) -> str:
        return self.seed_key + self._training_key

    @cached_property
    def fit_key(self) -> str:
        """The same for the entries that can share one fit."""
        return self.model.key + self._training_key

    @property
    def takes_list(self) -> bool:
        """Whether the model is handed a list of surfaces."""
        return self.scope != "surface" or bool(self.members)


def _sample(registry: Registry, kind: str, spec: Spec) -> Any:
    """An instance to read declarations from. A constructor that is simply broken fails its own cells later."""
    try:
        with warnings.catch_warnings(action="ignore"):  # it is built again for each cell, where they become notes
            return registry.build(kind, spec)
    except (Exception, SystemExit) as error:
        if spec.options and isinstance(error, ValueError | TypeError):
            raise InputError(f"{spec.name}: {str(error).rstrip('.')}.") from error
        return registry.get(kind, spec.name).factory


def _cache_files(plugin: Any) -> tuple[str, ...]:
    files = getattr(plugin, "cache_files", ())
    return tuple(map(str, files)) if isinstance(files, Iterable) else ()


def _min_periods(plugin: Any) -> int:
    declared = getattr(plugin, "min_periods", 0)
    return declared if isinstance(declared, int) else 0


def forecaster_min_periods(registry: Registry, text: str) -> int:
    return _min_periods(_sample(registry, "forecaster", registry.checked("forecaster", text)))


def _index_options(registry: Registry, name: str, given: Mapping[str, Any]) -> IndexOptions:
    options = IndexOptions(**checked_options(IndexOptions, given, name))
    if options.replicates < 1:
        raise InputError(f"{name} replicates is {options.replicates}. Give 1 or more.")
    for text in filter(None, (options.cohort_forecaster, options.stationary_forecaster)):
        _sample(registry, "forecaster", registry.checked("forecaster", text))
    return options


def with_index_options(registry: Registry, entry: Entry, given: Mapping[str, Any]) -> Entry:
    """The entry with these of its shared options replaced."""
    if not given:
        return entry
    if entry.direct:
        raise InputError(f"{entry.name} is a direct model, and '{next(iter(given))}' is for index models. Drop it.")
    return replace(entry, options=_index_options(registry, entry.model.name, asdict(entry.options) | dict(given)))


def omitting(entry: Entry, ranges: Iterable[str]) -> Entry:
    """The entry with the years of ``--omit-years`` added to those that it omits."""
    years = parse_year_set(ranges, "omit-years").union(entry.training.omit_years)
    if entry.training.omit_weight and not years:
        raise InputError(f"{entry.name} has omit_weight but no years to give it to. Add omit_years=[2020,2021].")
    return replace(entry, training=replace(entry.training, omit_years=tuple(sorted(years))))


def _swept(texts: Any) -> Any:
    """A list of entries' texts, with each sweep among them written out."""
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        return texts
    return [point.text for text in texts for point in points(text)]


def resolve_model(registry: Registry, text: str) -> Entry:
    """The model in ``text``, still without a forecaster."""
    spec = parse_spec(text)
    factory = registry.get("model", spec.name).factory
    shared_names = tuple(name for name in option_defaults(IndexOptions) if name not in option_defaults(factory))
    training, others = split_training(factory, spec.name, spec.options)
    shared = {name: value for name, value in others.items() if name in shared_names}
    own = {name: value for name, value in others.items() if name not in shared}
    if "members" in own and _names_members(factory):
        own["members"] = _swept(own["members"])
    model = Spec(spec.name, checked_options(factory, own, spec.name, shared_names + training_names(factory)))
    sample = _sample(registry, "model", model)
    direct = hasattr(sample, "forecast") or not hasattr(sample, "fit")
    member_texts = getattr(sample, "members", ()) if direct else ()
    wants_members = isinstance(member_texts, list | tuple) and _names_members(sample)
    members = tuple(resolve_entry(registry, member) for member in _swept(member_texts)) if wants_members else ()
    scope = getattr(sample, "scope", "surface")
    if scope not in SCOPES:
        raise InputError(f"the model {spec.name} declares an {unknown('scope', str(scope), SCOPES)}")
    scope = max([scope, *(member.scope for member in members)], key=SCOPES.index)
    entry = Entry(text, model, direct, scope=scope, members=members, files=_cache_files(sample), training=training)
    entry = replace(entry, min_periods=max([_min_periods(sample), *(member.min_periods for member in members)]))
    return with_index_options(registry, entry, shared)


def _names_members(model: Any) -> bool:
    return hasattr(model, "forecast") and "members" in option_defaults(model.forecast)


def _with_forecaster(registry: Registry, model: Entry, text: str) -> Entry:
    if model.direct:
        raise InputError(f"{model.model.name} is a direct model and takes no forecaster. Drop '+{text}'.")
    spec = registry.checked("forecaster", text)
    sample = _sample(registry, "forecaster", spec)
    files, min_periods = model.files + _cache_files(sample), max(model.min_periods, _min_periods(sample))
    return replace(model, name=f"{model.name}+{text}", forecaster=spec, files=files, min_periods=min_periods)


def expand(registry: Registry, text: str, forecasters: Sequence[str]) -> list[Entry]:
    """The entries that ``text`` stands for: an index model without a forecaster is crossed with each one given."""
    model_text, forecaster = split_entry(text)
    model = resolve_model(registry, model_text)
    if forecaster is not None:
        return [replace(_with_forecaster(registry, model, forecaster), name=text)]
    return [model] if model.direct else [_with_forecaster(registry, model, each) for each in forecasters]


def resolve_entry(registry: Registry, text: str) -> Entry:
    """Exactly one entry. An index model on its own gets the default forecaster."""
    return omitting(expand(registry, text, [registry.default("period")])[0], ())
