"""The `command` model, which runs a program in any language that reads training data and writes a forecast."""

import re
import shutil
import subprocess
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import mortbench as mb
from mortbench_plugins._arrays import Floats

_SKIP_STATUS = 77  # A program exits with this status to skip, as tests do under Automake and Meson.
_QUOTED_CHARACTERS = 400  # An error message quotes this much of the end of the program's output.


class CommandFailed(Exception):
    """Any program: training data out as CSV, the forecast back as CSV.

    Args:
        args: The program and its arguments. These may hold ``{train}``, ``{forecast}``, ``{horizon}``, ``{period}`` and
            ``{seed}``. If they hold none, the first three are added at the end.
        timeout: The seconds that the program may take for one forecast.
        suite_folder: The folder in which relative paths are looked up, which the harness supplies.
    """


def _kill_with_children(process: "subprocess.Popen[bytes]") -> None:
    """Kill a program and its children. They stay in the worker's process group, so they also end when it does."""
    import psutil

    with suppress(psutil.Error):
        parent = psutil.Process(process.pid)
        for each in (*parent.children(recursive=True), parent):
            with suppress(psutil.Error):
                each.kill()
    process.wait()


def _training_table(train: mb.Surface) -> str:
    """Return the surface's rows as CSV, with a further column for each covariate."""
    rows = train.to_frame()
    for name, values in train.covariates.items():
        rows[f"covariate_{name}" if name in rows else name] = np.repeat(values, len(train.ages))
    return mb.to_csv(rows)


def _read_forecast(path: Path, train: mb.Surface, horizon: int) -> Floats:
    """Read the program's rates ``[age, step]``, and insist on exactly one for each age and year."""
    import pandas as pd

    wanted = "Write CSV with the columns year, age and rate to the forecast path"
    try:
        rows = pd.read_csv(path, dtype=str, index_col=False)
        ages = rows["age"].str.rstrip("+").astype(float)
        rates = pd.Series(rows["rate"].to_numpy(float), pd.MultiIndex.from_arrays([ages, rows["year"].astype(float)]))
    except (FileNotFoundError, pd.errors.EmptyDataError):
        raise CommandFailed(f"the program wrote no forecast. {wanted}") from None
    except (KeyError, ValueError) as error:
        raise CommandFailed(f"the forecast cannot be read ({type(error).__name__}: {error}). {wanted}") from None
    years = train.years[-1] + train.period * np.arange(1, horizon + 1)
    cells = pd.MultiIndex.from_product([train.ages.astype(float), years.astype(float)])
    for what, found in (
        ("two rows", rates.index[rates.index.duplicated()]),
        ("no rate", cells[~cells.isin(rates.dropna().index)]),
    ):
        if len(found):
            age, year = found[0]
            raise CommandFailed(f"the forecast has {what} for age {age:g} in {year:g}. Write one for each age and year")
    return np.asarray(rates.reindex(cells), dtype=float).reshape(len(train.ages), horizon)


class Command:
    """Any program: training data out as CSV, the forecast back as CSV."""

    def __init__(self, args: list[str], timeout: float = 600, suite_folder: Path = Path()) -> None:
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
        self.timeout = timeout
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

    def forecast(self, train: mb.Surface, horizon: int, rng: np.random.Generator) -> Floats:
        with TemporaryDirectory(prefix="mortbench-") as name:
            folder = Path(name)
            paths = {"train": folder / "train.csv", "forecast": folder / "forecast.csv"}
            paths["train"].write_text(_training_table(train), encoding="utf-8")
            numbers = {"horizon": horizon, "period": train.period, "seed": rng.integers(2**31 - 1)}
            self._run(self._fill_arguments({**paths, **numbers}), folder / "output.txt")
            return _read_forecast(paths["forecast"], train, horizon)


def _is_file(path: Path) -> bool:
    with suppress(OSError, ValueError):  # An argument may be too long to be a file's name.
        return path.is_file()
    return False


@mb.hookimpl
def mortbench_models() -> dict[str, Callable[..., object]]:
    return {"command": Command}
