import logging
import threading

import pytest

from mortbench._support import messages as progress
from mortbench._support.messages import log


@pytest.fixture
def next_line(monkeypatch):
    """Waits for a line of progress that is logged from now on."""
    lines, arrived = [], threading.Condition()

    def note(template, line):
        with arrived:
            lines.append(line)
            arrived.notify()

    def wait():
        with arrived:
            wanted = len(lines) + 2  # the first may have been composed already
            assert arrived.wait_for(lambda: len(lines) >= wanted, timeout=60)
            return lines[-1]

    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0.001)
    monkeypatch.setattr(log, "info", note)
    return wait


def test_long_work_says_how_far_it_has_come(next_line):
    seen = [next_line().partition(" after")[0] for _ in progress.tracked("abc", "fits")]
    assert seen == ["0 of 3 fits", "1 of 3 fits", "2 of 3 fits"]


def test_the_innermost_work_is_shown(next_line):
    with progress.Progress(2, "surfaces"):
        with progress.Progress(2000, "refits") as inner:
            inner.advance(1500)
            assert next_line().startswith("1,500 of 2,000 refits")
        assert next_line().startswith("0 of 2 surfaces")


def test_work_that_cannot_be_counted_says_that_it_goes_on(next_line):
    with progress.Progress(None, "reading"):
        assert next_line().startswith("still reading after")


def test_quick_work_says_nothing_and_leaves_no_thread(caplog):
    threads = threading.active_count()
    with caplog.at_level(logging.INFO, log.name):
        assert list(progress.tracked([1, 2], "fits")) == [1, 2]
    assert not caplog.records
    assert threading.active_count() <= threads
