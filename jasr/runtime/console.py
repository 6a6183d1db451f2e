"""What the user sees while work runs: progress bars, a quiet log, and tables."""

import contextlib
import logging
import sys
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence, Sized
from typing import NamedTuple, TypeVar

import rich.box
import rich.console
import rich.progress
import rich.table
import rich.text

from jasr.runtime import hosts

Item = TypeVar("Item")

log = logging.getLogger("jasr")

_errors = rich.console.Console(stderr=True)
_bars = rich.progress.Progress(
    rich.progress.TextColumn("{task.description}", markup=False),
    rich.progress.BarColumn(),
    rich.progress.TaskProgressColumn(),
    rich.progress.TimeRemainingColumn(),
    console=_errors,
    transient=True,
    redirect_stdout=False,
    refresh_per_second=4,
)
_showing_bars, _last_report = False, 0.0
_REPORT_SECONDS = 30


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        # sys.stderr is looked up each time, because the progress bars replace it to keep printed lines above them.
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


_handler = _Handler()


@contextlib.contextmanager
def showing_progress(wanted: bool = True) -> Iterator[None]:
    """Sends the log and progress bars to standard error, for as long as the work inside lasts."""
    global _showing_bars
    if not wanted or _handler in log.handlers:
        yield
        return
    level, _showing_bars = log.level, _errors.is_terminal
    log.addHandler(_handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        _showing_bars = False
        log.removeHandler(_handler)
        log.setLevel(level)


def fall_silent() -> None:
    """Stops the log and the progress bars before an abrupt exit, which would leave the terminal's cursor hidden."""
    global _showing_bars
    log.disabled, _showing_bars = True, False
    if _bars.live.is_started:
        _bars.stop()


def warn(message: str) -> None:
    """Warns of something that changes a result: in the log, and by a Python warning if the log is not shown."""
    log.warning(message)
    if _handler not in log.handlers:
        warnings.warn(message, stacklevel=3)


def _logging_progress(items: Iterable[Item], description: str, total: int) -> Iterator[Item]:
    """A pipe or a file gets a line now and then, in place of a bar. Of nested work, the innermost is reported."""
    global _last_report
    _last_report = _last_report or time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if done < total and time.monotonic() - _last_report >= _REPORT_SECONDS:
            _last_report = time.monotonic()
            log.info(f"{description}: {100 * done // total}%")


def progress(items: Iterable[Item], description: str, total: int) -> Iterator[Item]:
    if not description or _handler not in log.handlers:
        yield from items
        return
    if not _showing_bars:
        yield from _logging_progress(items, description, total)
        return
    task = _bars.add_task(description, total=total)
    _bars.start()
    try:
        for item in items:
            yield item
            _bars.advance(task)
    finally:
        _bars.remove_task(task)
        if not _bars.tasks:
            _bars.stop()


class Table(NamedTuple):
    """A title over rows of text."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def print_table(content: Table) -> None:
    """Prints a table to standard output. Cells are shown as they are, never read as markup."""
    if not hosts.is_first():
        return
    table = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, name in enumerate(content.header):
        table.add_column(rich.text.Text(name), justify="right" if index else "left", no_wrap=True)
    for row in content.rows:
        table.add_row(*map(rich.text.Text, row))
    console = rich.console.Console(width=400)
    console.print(rich.text.Text(f"\n{content.title}", style="bold"))
    console.print(table)


def listing(items: Sequence[str], most: int = 10) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def counted(items: Sized | int, noun: str) -> str:
    """Such as "1 file" or "2 files"."""
    count = len(items) if isinstance(items, Sized) else items
    return f"{count:,} {noun}{'s' * (count != 1)}"
