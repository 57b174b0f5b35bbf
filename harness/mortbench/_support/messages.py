"""Telling the user what is going on: the logger, the wording of counts and lists, and progress.

Notes and warnings go to the ``mortbench`` logger, which the command line prints to standard error.
"""

import json
import logging
import re
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self, TypeVar

log = logging.getLogger("mortbench")

_QUIET_SECONDS = 1.0
_SECONDS_BETWEEN_FRAMES = 0.25
_SECONDS_BETWEEN_LINES = 10.0
_FLAG = re.compile(r"(?<![^\s(])--([a-z][a-z-]*[a-z])( [\w=]*'[^']*'| [^\s,;()]*[^\s,;().])?")
_COMMAND = re.compile(r"\bmortbench (run|report|check|data|fit|forecast|contest|download|compare|new|verify) ")
_SWITCHES = ("compare", "debug", "no_cache", "pool", "update")
_ONE_WORD_VALUES = ("rank_by", "by", "close", "gate_on")  # Our messages always give these flags with a value.

Item = TypeVar("Item")
# These are the Progress blocks that are open, with the innermost last.
_open_blocks: list["Progress"] = []


def count(number: int, noun: str, plural: str = "") -> str:
    """Write a number with its noun, as in ``1 cell`` and ``2 cells``."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def pvalue_text(pvalue: float) -> str:
    """Write a p-value as in ``p = 0.034`` or ``p < 0.0001``."""
    return f"p = {pvalue:.2g}" if pvalue >= 1e-4 else "p < 0.0001"


def listed(items: Iterable[object], most: int = 6) -> str:
    """Join items as in ``a, b and c``. A long list is cut short and ends as in ``and 9 more``."""
    words = [str(item) for item in items]
    if len(words) > most:
        words[most - 1 :] = [f"{len(words) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def as_keywords(text: str) -> str:
    """Reword advice for Python: ``--rank-by mse`` becomes ``rank_by="mse"``. A whole command is left as it is."""

    def keyword(flag: re.Match[str]) -> str:
        name, after = flag[1].replace("-", "_"), flag[2] or ""
        value = after.strip().replace("'", "")
        if text.count('"', 0, flag.start()) % 2:  # This flag is part of an entry's text, and is another program's.
            return flag[0]
        if name in _SWITCHES:
            return f"{name}=True{after}"
        if name == "read" and "=" in value:
            return f"read={json.dumps(dict([value.split('=', 1)]), ensure_ascii=False)}"
        if value.isdigit():
            return f"{name}={value}"
        is_value = re.search(r"\d", value) or (value and name in _ONE_WORD_VALUES)
        return f'{name}="{value}"' if is_value else f"{name}={after}"

    return text if _COMMAND.search(text) else _FLAG.sub(keyword, text).replace("} read={", ", ")


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules


def _reword_for_notebook(record: logging.LogRecord) -> bool:
    if _in_notebook():
        record.msg, record.args = as_keywords(record.getMessage()), ()
    return True


log.addFilter(_reword_for_notebook)


class Progress:
    """Shows how far the work in a ``with`` block has come, as suits a terminal, a notebook or a log.

    Quick work shows nothing. Where blocks nest, only the innermost shows. Work whose steps cannot be counted has no
    ``total``, and shows its time instead.
    """

    def __init__(self, total: int | None, unit: str, *, shown: bool = True) -> None:
        self._total, self._unit, self._done = total, unit, 0
        self._lock, self._ended = threading.Lock(), threading.Event()
        self._bar = self._new_bar() if shown and sys.stderr.isatty() and not _in_notebook() else None
        show = self._draw_bar if self._bar else self._rewrite_line if _in_notebook() else self._log_lines
        self._thread = threading.Thread(target=show, daemon=True) if shown else None

    def advance(self, steps: int) -> None:
        """Count more steps as done. Any thread may call this."""
        with self._lock:
            self._done += steps

    def over(self, items: Iterable[Item]) -> Iterator[Item]:
        """Yield the items, and count each as done when the next is asked for."""
        for item in items:
            yield item
            self.advance(1)

    def _new_bar(self) -> Any:
        from rich import console, progress

        counted = (progress.MofNCompleteColumn(), self._unit, progress.TimeRemainingColumn())
        columns = (progress.BarColumn(), *(counted if self._total else (self._unit, progress.TimeElapsedColumn())))
        terminal = console.Console(stderr=True)
        bar = progress.Progress(*columns, console=terminal, transient=True, auto_refresh=False, redirect_stdout=False)
        bar.add_task("", total=self._total)
        return bar

    def _draw_bar(self) -> None:
        bar: Any = self._bar
        self._ended.wait(_QUIET_SECONDS)
        while not self._ended.wait(_SECONDS_BETWEEN_FRAMES):
            if _open_blocks[-1] is self:
                bar.start()
                bar.update(bar.task_ids[0], completed=self._done, refresh=True)
            elif bar.live.is_started:
                bar.stop()
        if bar.live.is_started:
            bar.stop()

    def _state(self, started: float) -> str:
        done = f"{self._done:,} of {self._total:,}" if self._total else "still"
        return f"{done} {self._unit} after {time.monotonic() - started:.0f} s"

    def _rewrite_line(self) -> None:
        """Keep one line of a notebook up to date, and clear it at the end. Rich's bar would need ipywidgets there."""
        started, line = time.monotonic(), ""
        while not self._ended.wait(_QUIET_SECONDS):
            if _open_blocks[-1] is self:
                line = self._state(started).ljust(len(line))
                print(f"\r{line}", end="", flush=True)
        if line:
            print(f"\r{' ' * len(line)}\r", end="", flush=True)

    def _log_lines(self) -> None:
        started = time.monotonic()
        # Lines grow rarer, so that a run of an hour does not fill a log.
        while not self._ended.wait(max(_SECONDS_BETWEEN_LINES, (time.monotonic() - started) / 4)):
            if _open_blocks[-1] is self:
                log.info("%s", self._state(started))

    def __enter__(self) -> Self:
        if self._thread is not None:
            _open_blocks.append(self)
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._thread is not None:
            self._ended.set()
            self._thread.join()
            _open_blocks.remove(self)


def tracked(items: Sequence[Item], unit: str) -> Iterator[Item]:
    """Yield the items, and show progress while the caller works on each."""
    with Progress(len(items), unit) as progress:
        yield from progress.over(items)
