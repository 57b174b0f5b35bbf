"""How a worker carries out a job."""

import pickle
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mortbench._demography.surface import identity
from mortbench._execution.projection.projector import Guard, ProjectionContext, Projector
from mortbench._execution.running.dependencies import Witness
from mortbench._execution.running.jobs import Computed, Job, Piece, as_outcome
from mortbench._plugins.entries import Entry
from mortbench._results.scoring.quantiles import predictive_quantiles
from mortbench._results.store.cells import Outcome
from mortbench._support.seeds import generator


class Execution:
    """A job under way: first the shared fit, then each entry. ``advanced`` hears how many surfaces have their paths."""

    def __init__(self, job: Job, context: ProjectionContext, witness: Witness, advanced: Callable[[int], None]) -> None:
        self._job, self._context, self._witness, self._advanced = job, context, witness, advanced
        parts = {
            position: part
            for first, piece in job.pieces.items()
            for position, part in enumerate(pickle.loads(piece.content), first)
        }
        self._projector = Projector(context, job.entries[0], job.trains, simulates=bool(job.paths), parts=parts)
        self._guard = Guard(self._projector, job.entries[0].direct, in_worker=True)
        with witness.watching(job.entries[0], fitting=True):
            self._guard.fit  # noqa: B018 - the property fits the model

    def compute(self, entry: Entry) -> Computed:
        """Forecast for one of the job's entries. Whatever its plugins raise becomes an outcome."""
        if self._job.is_piece:
            return self._piece(entry)
        surfaces = len(self._job.trains)
        with self._witness.watching(entry):
            done = self._guard.attempt(entry, lambda: list(self._forecast(entry)))
        found = [as_outcome(done.error)] * surfaces if done.error else done.result or []
        seconds = (done.seconds + sum(piece.seconds for piece in self._job.pieces.values())) / surfaces
        outcomes = [
            replace(each, notes=tuple(dict.fromkeys(each.notes + done.notes)), seconds=seconds) for each in found
        ]
        return Computed(outcomes, self._witness.inputs(entry))

    def _piece(self, entry: Entry) -> Computed:
        """Only work that raised nothing, warned of nothing and read nothing is handed on.

        The job on the whole group does any other again, so that its failure, notes and inputs are its own.
        """
        with self._witness.watching(entry):
            done = self._guard.attempt(entry, lambda: pickle.dumps(self._projector.parts(self._job.horizon)))
        inputs = self._witness.inputs(entry)
        if done.result is None or done.notes or inputs.sources or inputs.ran_a_program:
            return Computed([], inputs)
        return Computed([], inputs, Piece(done.result, done.seconds))

    def _forecast(self, entry: Entry) -> Iterator[Outcome]:
        job = self._job
        central = self._projector.central(entry, job.horizon)
        simulation = self._projector.simulate(entry, job.horizon, job.paths) if job.paths else None
        simulated = simulation.rates if simulation else [None] * len(central)
        each_surface = zip(job.trains, job.targets, central, simulated, strict=True)
        for position, (train, target, result, paths) in enumerate(each_surface):
            outcome = as_outcome(result)
            if isinstance(paths, np.ndarray) and outcome.status == "ok":
                noise = generator(self._context.seed, identity(train), int(train.years[-1]), "noise")
                scored = paths if len(target.columns) == job.horizon else paths[..., target.columns]
                quantiles = predictive_quantiles(scored, target.exposures, noise)
                notes = tuple(dict.fromkeys((*outcome.notes, *sorted(self._projector.notes))))
                outcome = replace(outcome, quantiles=quantiles, notes=notes)
                if position:
                    self._advanced(position)
            yield outcome
