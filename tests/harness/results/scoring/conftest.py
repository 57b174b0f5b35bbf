import pytest

import mortbench as mb
from mortbench._data.windows import Window, WindowedSurface
from mortbench._results.store.cells import Outcome, WindowOutcomes
from mortbench._results.store.manifest import EntryRecord
from mortbench._results.store.recording import record


@pytest.fixture
def store_of():
    """Store what each entry's function of a surface and an origin forecasts, without running any model."""

    def build(surfaces, origins, horizon, **entries):
        first = int(surfaces[0].years[0])
        windows = tuple(Window(first, origin, min(origin + horizon, int(surfaces[0].years[-1]))) for origin in origins)
        windowed = [WindowedSurface("made-up", surface, windows) for surface in surfaces]

        def outcome(forecast, surface, origin):
            rates = forecast(surface, origin)
            return Outcome("failed", reason="by design") if rates is None else Outcome("ok", rates)

        finished = (
            WindowOutcomes(
                each, window, {name: outcome(how, each.surface, window.origin) for name, how in entries.items()}
            )
            for window in reversed(windows)
            for each in windowed
        )
        named = {name: EntryRecord(name=name) for name in entries}
        datasets = [mb.Dataset(surfaces, name="made-up")]
        return record(finished, datasets=datasets, windowed_surfaces=windowed, entries=named, settings={}, levels=())

    return build
