"""From models, forecasters and metrics as users give them (text, labelled text or Python objects) to entries."""

import copy
import inspect
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mortbench._plugins.entries import Entry, expand, omitting, split_label, with_members
from mortbench._plugins.protocols import Factory
from mortbench._plugins.registry import Registry, plugin_path
from mortbench._plugins.specs import points
from mortbench._suites.settings import Choice, Settings
from mortbench._support.errors import InputError
from mortbench._support.messages import listed, log

KINDS = ("model", "forecaster", "metric")


def _labelled(items: Sequence[Any], kind: str) -> Iterator[tuple[str | None, Any]]:
    """Yield each item with its label, or None. A mapping is one labelled entry, or labels mapped to entries."""
    for item in items:
        if not isinstance(item, Mapping):
            yield None, item
        elif "entry" in item or "label" in item:
            if set(item) - {"entry", "label"} or "entry" not in item:
                raise InputError(f'the {kind} {dict(item)} should read {{ label = "mine", entry = "lc+rwd" }}.')
            yield item.get("label"), item["entry"]
        else:
            yield from item.items()


def _copy_of(instance: Any) -> Any:
    return copy.deepcopy(instance)


def _sweep_choices(text: str, label: str | None) -> list[Choice]:
    """Make a choice for each point of a sweep. Its label ends with the values that set the point apart."""
    return [Choice(each.text, f"{label}:{each.swept}" if label and each.swept else label) for each in points(text)]


def choices(items: Sequence[Any], kind: str, objects: dict[str, Factory]) -> list[Choice]:
    """Make each item a `Choice`. A Python object joins ``objects`` under its label, or else its class's name."""
    found = []
    for label, item in _labelled(items, kind):
        if label is not None and not (isinstance(label, str) and label.strip()):
            raise InputError(f"the label of the {kind} {item!r} is {label!r}. Give some text.")
        if isinstance(item, Choice):
            found.append(item)
        elif isinstance(item, str):
            if label is not None and kind != "model":
                raise InputError(f"the {kind} '{item}' has a label, but only models take one. Drop it.")
            found += _sweep_choices(item.strip(), label)
        elif isinstance(item, int | float | list | tuple) or item is None:
            raise InputError(f"{item!r} is not a {kind}. Give its name in quotes, or from Python a class or object.")
        else:
            is_factory = inspect.isclass(item) or inspect.isroutine(item) or isinstance(item, partial)
            name = re.sub(r"[^\w.\- ]", "_", label or getattr(item, "__name__", type(item).__name__)).strip()
            if name in objects:
                raise InputError(
                    f"two {kind}s are called '{name}'. Name each, as in {kind}={{'one': ..., 'two': ...}}."
                )
            objects[name] = item if is_factory else partial(_copy_of, item)
            found.append(Choice(name, label if label != name else None))
    return found


def _with_own_labels(registry: Registry, models: Sequence[Any]) -> Iterator[Any]:
    """Turn each model whose text has ``label=`` into a labelled entry, as a suite would write it."""
    for label, item in _labelled(models, "model"):
        is_text = isinstance(item, str) or (isinstance(item, Choice) and item.label is None)
        text, own = split_label(registry, getattr(item, "text", item)) if is_text else (item, None)
        if own is not None and label is not None:
            raise InputError(f"the model '{item}' has the label '{label}' too. Keep one.")
        yield {"label": label, "entry": item} if own is None else {"label": own, "entry": text}


def open_registry(settings: Settings, suite_folder: Path | None = None) -> tuple[Registry, Settings]:
    """Load the settings' plugin files and objects, and return the settings with each plugin as a `Choice`."""
    objects: dict[str, dict[str, Factory]] = {kind: {} for kind in KINDS}
    named = {kind: tuple(choices(getattr(settings, kind), kind, objects[kind])) for kind in KINDS}
    registry = Registry(settings.plugin, objects, suite_folder)
    registry.warn_of_problems(debug=settings.debug)
    # Only now is it known which plugins have an option called label.
    named["model"] = tuple(choices(list(_with_own_labels(registry, settings.model)), "model", {}))
    return registry, settings.changed(**{kind: found for kind, found in named.items() if found})


def entries(registry: Registry, settings: Settings) -> list[Entry]:
    """Return every entry once. A model's label replaces its text in the name of each entry that it is in."""
    forecasters = [choice.text for choice in settings.forecaster] or [registry.default("period")]
    found: dict[str, Entry] = {}
    for choice in settings.model:
        for entry in expand(registry, choice.text, forecasters):
            name = entry.name if choice.label is None else choice.label + entry.name.removeprefix(choice.text)
            if found.setdefault(name, replace(entry, name=name)).key != entry.key:
                raise InputError(f"two different entries are called '{name}'. Give one of them another label.")
    return [omitting(entry, settings.omit_years) for entry in found.values()]


def warn_of_unused(registry: Registry, flags: Settings, found: Sequence[Entry]) -> None:
    """Warn of a plugin file or a forecaster that was given as a flag, but that no entry uses."""
    names = {entry.forecaster.name for entry in found if entry.forecaster}
    given = [text for text in flags.given().get("forecaster", ()) if isinstance(text, str)]
    if unused := [text for text in given if text.partition(":")[0].strip() not in names]:
        log.warning("no entry uses %s: each model is direct, or has its own forecaster after a +", listed(unused))
    in_use = " ".join(entry.key for entry in with_members(found))
    for path in map(plugin_path, flags.plugin):
        offered = [
            each
            for kind in ("model", "forecaster")
            for each in registry.plugins(kind).values()
            if each.source == path.name
        ]
        if offered and not any(each.name in in_use for each in offered):
            options = listed(f"--{each.kind} {each.name}" for each in offered)
            log.warning("%s is loaded, but no entry uses it. Add %s.", path.name, options)
