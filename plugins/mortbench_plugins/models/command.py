"""The `command` model, which runs a program in any language that reads training data and writes a forecast."""

import re
import shutil
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Literal

import numpy as np

import mortbench as mb
from mortbench_plugins._common import Floats

if TYPE_CHECKING:
    import pandas as pd

Train = mb.Surface | Sequence[mb.Surface]
_SKIP_STATUS = 77  # A program exits with this status to skip, as tests do under Automake and Meson.
_QUOTED_CHARACTERS = 400  # An error message quotes this much of the end of the program's output.


class CommandFailed(Exception):
    """The program failed, or wrote no forecast that can be used."""


def _kill_with_children(process: "subprocess.Popen[bytes]") -> None:
    """Kill a program and its children. They stay in the worker's process group, so they also end when it does."""
    import psutil

    with suppress(psutil.Error):
        parent = psutil.Process(process.pid)
        for each in (*parent.children(recursive=True), parent):
            with suppress(psutil.Error):
                each.kill()
    process.wait()


def _training_table(trains: Sequence[mb.Surface]) -> str:
    """Return the surfaces' rows as CSV, with a further column for each covariate."""
    import pandas as pd

    tables = [train.to_frame() for train in trains]
    for rows, train in zip(tables, trains, strict=True):
        for name, values in train.covariates.items():
            rows[f"covariate_{name}" if name in rows else name] = np.repeat(values, len(train.ages))
    return mb.to_csv(pd.concat(tables))


def _read_forecasts(path: Path, trains: Sequence[mb.Surface], horizon: int) -> list[dict[str, Floats]]:
    """Read each surface's grids ``[age, step]`` by column: ``rate``, and any quantiles, such as ``q0.05``."""
    import pandas as pd

    # A label is needed only if it tells the surfaces apart.
    labels = [name for name in ("population", "sex") if len({getattr(train, name) for train in trains}) > 1]
    wanted = f"Write CSV with the columns {', '.join([*labels, 'year'])}, age and rate to the forecast path"
    try:
        rows = pd.read_csv(path, dtype=str, index_col=False, keep_default_na=False)
        names = ["rate", *(name for name in rows.columns if re.fullmatch(r"q0\.\d+", name))]
        cells = [rows["age"].str.rstrip("+").astype(float), rows["year"].astype(float)]
        values = rows[names].replace(["", "NA"], "nan").astype(float).set_index(cells)
        owned = [(rows[labels] == [getattr(train, name) for name in labels]).all(axis=1).to_numpy() for train in trains]
    except (FileNotFoundError, pd.errors.EmptyDataError):
        raise CommandFailed(f"the program wrote no forecast. {wanted}") from None
    except (KeyError, ValueError) as error:
        raise CommandFailed(f"the forecast cannot be read ({type(error).__name__}: {error}). {wanted}") from None
    return [
        _grids(values[own], train, horizon, f" of {train.label}" if labels else "")
        for own, train in zip(owned, trains, strict=True)
    ]


def _grids(values: "pd.DataFrame", train: mb.Surface, horizon: int, whose: str) -> dict[str, Floats]:
    """Lay out each column as ``[age, step]``, and insist on exactly one rate for each age and year."""
    import pandas as pd

    years = train.years[-1] + train.period * np.arange(1, horizon + 1)
    cells = pd.MultiIndex.from_product([train.ages.astype(float), years.astype(float)])
    for what, found in (
        ("two rows", values.index[values.index.duplicated()]),
        ("no rate", cells[~cells.isin(values["rate"].dropna().index)]),
    ):
        if len(found):
            age, year = found[0]
            raise CommandFailed(
                f"the forecast{whose} has {what} for age {age:g} in {year:g}. Write one for each age and year"
            )
    return {str(name): each.to_numpy().reshape(-1, horizon) for name, each in values.reindex(cells).items()}


class Command:
    """Any program: training data out as CSV, the forecast back as CSV.

    Args:
        args: The program and its arguments. These may hold ``{train}``, ``{forecast}``, ``{horizon}``, ``{period}`` and
            ``{seed}``. If they hold none, the first three are added at the end.
        timeout: The seconds that the program may take for one forecast.
        suite_folder: The folder in which relative paths are looked up, which the harness supplies.
        scope: What the program gets at a time: one surface, the sexes of a population, or all the populations.
        seen_through: The last year of mortality data behind the program's weights or constants.
    """

    def __init__(
        self,
        args: list[str],
        timeout: float = 600,
        suite_folder: Path = Path(),
        scope: Literal["surface", "population", "dataset"] = "surface",
        seen_through: int | Literal["unknown"] | None = None,
    ) -> None:
        if not args or timeout <= 0:
            raise ValueError(
                'give the program and its arguments, as in args=["Rscript","model.R"], and a positive timeout'
            )
        # The program runs in the suite's folder, unless an argument names a file found only in the working directory.
        needs_working_directory = any(_is_file(Path(text)) and not _is_file(suite_folder / text) for text in args)
        self.folder = (Path() if needs_working_directory else suite_folder).absolute()
        files = {text: suite_folder.absolute() / text for text in args if _is_file(suite_folder / text)}
        if "/" not in args[0] and shutil.which(args[0]):  # A bare program name means the one on the PATH.
            files.pop(args[0], None)
        self.args = [str(files.get(text, text)) for text in args]
        self.timeout, self.scope, self.seen_through = timeout, scope, seen_through
        self._latest: tuple[Train, int, list[dict[str, Floats]]] = ([], 0, [])
        # The cache follows every file named, even inside an argument: --weights=w.csv or -e 'source("model.R")'.
        names = [part for text in self.args[1:] for part in dict.fromkeys([text, *re.split("[=\"']", text)])]
        named = [str(self.folder / name) for name in names if _is_file(self.folder / name)]
        self.cache_files = [*filter(None, [shutil.which(self.args[0])]), *named]

    def _fill_arguments(self, values: dict[str, object]) -> list[str]:
        """Put the values in place of their placeholders, or append the usual three if there are no placeholders."""
        filled = self.args
        for name, value in values.items():
            filled = [text.replace(f"{{{name}}}", str(value)) for text in filled]
        if filled != self.args:
            return filled
        return [*self.args, *(str(values[name]) for name in ("train", "forecast", "horizon"))]

    def _run(self, arguments: list[str], log: Path) -> None:
        """Run the program with its output going to ``log``, and raise an error or a skip unless it succeeds."""
        with log.open("wb") as output:
            try:
                process = subprocess.Popen(
                    arguments, cwd=self.folder, stdin=subprocess.DEVNULL, stdout=output, stderr=output
                )
            except OSError as error:
                raise CommandFailed(
                    f"cannot start {arguments[0]} ({error.strerror}). Install it, or give its path"
                ) from None
        try:
            status = process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            raise CommandFailed(f"timed out after {self.timeout:g} seconds; the option timeout allows more") from None
        finally:
            if process.poll() is None:
                _kill_with_children(process)
        with log.open("rb") as output:
            output.seek(max(log.stat().st_size - _QUOTED_CHARACTERS, 0))
            last_output = output.read().decode(errors="replace").strip()
        if status == _SKIP_STATUS:
            raise mb.Skip(last_output.rpartition("\n")[2] or f"the program exited with {_SKIP_STATUS}")
        if status:
            raise CommandFailed(
                f"{Path(arguments[0]).name} exited with {status}: {last_output or 'it printed nothing'}"
            )

    def _output(self, train: Train, horizon: int, rng: np.random.Generator) -> list[dict[str, Floats]]:
        """Run the program on one surface or several, and return what it wrote for each."""
        trains = [train] if isinstance(train, mb.Surface) else train
        with TemporaryDirectory(prefix="mortbench-") as name:
            folder = Path(name)
            paths = {"train": folder / "train.csv", "forecast": folder / "forecast.csv"}
            paths["train"].write_text(_training_table(trains), encoding="utf-8")
            numbers = {"horizon": horizon, "period": trains[0].period, "seed": rng.integers(2**31 - 1)}
            self._run(self._fill_arguments({**paths, **numbers}), folder / "output.txt")
            return _read_forecasts(paths["forecast"], trains, horizon)

    def forecast(self, train: Train, horizon: int, rng: np.random.Generator) -> Floats | list[Floats]:
        output = self._output(train, horizon, rng)
        self._latest = (train, horizon, output)  # This saves `quantiles` from running the program again.
        rates = [grids["rate"] for grids in output]
        return rates[0] if isinstance(train, mb.Surface) else rates

    def quantiles(
        self, train: Train, horizon: int, levels: Floats, rng: np.random.Generator
    ) -> dict[float, Floats] | list[dict[float, Floats]]:
        """Return the quantiles that the program wrote, at levels of its own choice."""
        last_train, last_horizon, output = self._latest
        if last_horizon != horizon or last_train != train:
            output = self._output(train, horizon, rng)
        found = [{float(name[1:]): grid for name, grid in grids.items() if name != "rate"} for grids in output]
        if len(found[0]) < 2:
            raise mb.Skip("the program wrote no quantiles; write two or more columns such as q0.05 and q0.95")
        return found[0] if isinstance(train, mb.Surface) else found


def _is_file(path: Path) -> bool:
    with suppress(OSError, ValueError):  # An argument may be too long to be a file's name.
        return path.is_file()
    return False


@mb.hookimpl
def mortbench_models() -> dict[str, type]:
    return {"command": Command}
