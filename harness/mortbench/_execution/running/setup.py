"""What a worker needs to know about a run before its first job."""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from mortbench._execution.projection.projector import ProjectionContext
from mortbench._execution.running.dependencies import Witness
from mortbench._execution.running.file_watcher import Watcher
from mortbench._execution.running.memory import Memory
from mortbench._plugins.protocols import Factory
from mortbench._plugins.registry import Registry
from mortbench._support.errors import InputError, describe_exception


@dataclass(frozen=True)
class _Pickled:
    """A factory that is unpickled on first use, so that one which cannot be fails only its own cells."""

    content: bytes

    def __call__(self, **options: object) -> object:
        return pickle.loads(self.content)(**options)


@dataclass(frozen=True)
class Setup:
    """The plugins and settings of a run. On a cluster, ``moved`` says where the copy of each file is."""

    files: tuple[Path, ...]
    objects: dict[str, dict[str, Factory]]
    suite_folder: Path
    seed: int
    memory: Memory | None
    timeout: float | None
    moved: Mapping[str, str] = field(default_factory=dict)

    def open(self, watcher: Watcher) -> tuple[ProjectionContext, Witness]:
        """Load the plugins. The watcher must be on, since they may read files as they load."""
        registry = Registry(self.files, self.objects, self.suite_folder, self.moved)
        witness = Witness(watcher, registry)
        return ProjectionContext(
            registry, self.seed, partial(self.memory.member, witness) if self.memory else None
        ), witness


def portable_objects(registry: Registry) -> dict[str, dict[str, Factory]]:
    """The models and forecasters that were handed over from Python, ready to travel to another process."""
    found: dict[str, dict[str, Factory]] = {"model": {}, "forecaster": {}}
    for kind, factories in found.items():
        for name, factory in registry.objects.get(kind, {}).items():
            import cloudpickle  # unlike pickle, it carries classes that were defined in a notebook

            try:
                factories[name] = _Pickled(cloudpickle.dumps(factory))
            except Exception as error:
                raise InputError(
                    f"the {kind} {name} cannot be sent to a worker process ({describe_exception(error)}). "
                    "Open files, locks and connections inside its methods instead of keeping them."
                ) from error
    return found
