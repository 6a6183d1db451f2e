"""Checkpoints within a stage. A resumed stage runs again from its start, and its costly steps return stored values."""

import contextlib
import contextvars
import itertools
import threading
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jasr.errors import InputError
from jasr.runtime import counted, hosts
from jasr.runtime.atomic import write_bytes
from jasr.runtime.console import log
from jasr.runtime.encoding import decode, encode

Value = TypeVar("Value")

# A stage that ends within this time writes no checkpoints. After this time, each step is written as it ends.
QUIET_SECONDS = 60.0
_HEADER = b"jasr-journal 1\n"


def _snapshot(value: Any) -> Any:
    """Copies a value that waits to be written, to guard it from in-place changes. Only tuples and dicts recurse."""
    if isinstance(value, np.ndarray | list | set):
        return value.copy()
    if type(value) is dict:
        return {key: _snapshot(item) for key, item in value.items()}
    if type(value) is tuple or hasattr(value, "_fields"):
        return tuple.__new__(type(value), map(_snapshot, value))
    return value


def _label(compute: Callable) -> str:
    function = getattr(compute, "func", compute)
    return getattr(function, "__qualname__", type(function).__qualname__)


class _Entry(NamedTuple):
    """A step's stored result. If its state was dropped, it can be replayed only if the later entry `heir` can too."""

    label: str
    value: Any
    heir: int = 0


class _Journal:
    """This host's checkpoints for one stage, with one file for each entry."""

    def __init__(self, folder: Path, key: str) -> None:
        self.host_count, self.thread = hosts.count(), threading.get_ident()
        self._folder, self._host = folder, hosts.index()
        self._header = _HEADER + f"{key} {self.host_count}\n".encode()
        self._calls, self._waiting = 0, list[tuple[int, str, Any, list[int]]]()
        self._lock, self._is_broken = threading.Lock(), False
        # Check every entry first: a host that found damage mid-replay would wait alone in a collective.
        entries = itertools.takewhile(bool, map(self._read, itertools.count()))
        heirs = [entry.heir for entry in entries if entry]
        whole = len(heirs)
        while True:
            agreed = min(hosts.gather(whole))
            whole = next((number for number, heir in enumerate(heirs[:agreed]) if heir >= agreed), agreed)
            if min(hosts.gather(whole)) == agreed:
                break
        self._forget_from(whole)
        self._is_writing = self.replayed > 0 or QUIET_SECONDS <= 0

    def _path(self, number: int) -> Path:
        return self._folder / f"host{self._host}-{number}"

    def _read(self, number: int) -> _Entry | None:
        with contextlib.suppress(OSError, InputError):
            data = self._path(number).read_bytes()
            body = memoryview(data)[len(self._header) : -4]
            if data.startswith(self._header) and zlib.crc32(body).to_bytes(4, "little") == data[-4:]:
                return _Entry(*decode(body))
        return None

    def _forget_from(self, first: int) -> None:
        """Deletes the entries from `first` on, since they depend on values that will be recomputed."""
        self.replayed, kept = first, set(map(self._path, range(first)))
        with contextlib.suppress(OSError):
            for path in set(self._folder.glob(f"host{self._host}-*")) - kept:
                path.unlink()

    def _write(self, number: int, entry: _Entry) -> None:
        body = encode(tuple(entry))
        checksum = zlib.crc32(body).to_bytes(4, "little")
        write_bytes(self._path(number), b"".join([self._header, body, checksum]))

    def write_waiting(self) -> None:
        with self._lock:
            self._is_writing = True
            try:
                while self._waiting:
                    number, label, value, before = self._waiting.pop(0)
                    self._write(number, _Entry(label, value))
                    # Drop the state from two steps back. The previous one stays, since another host may lag a step.
                    if len(before) == 2 and (stale := self._read(before[0])):
                        self._write(before[0], _Entry(stale.label, (None, stale.value[1]), before[1]))
            except (InputError, RuntimeError) as error:  # JAX raises RuntimeError for a donated array.
                self._is_broken, self._waiting = True, []
                log.warning(f"this stage goes on without further checkpoints: {error}")

    def step(self, compute: Callable[[], Value], series: list[int]) -> Value:
        number, label, before = self._calls, _label(compute), series[-2:]
        self._calls += 1
        series.append(number)
        if number < self.replayed:
            if not (entry := self._read(number)):
                raise InputError(f"{self._path(number)} was changed while in use. Run again.")
            if entry.label == label:
                return entry.value
            self._forget_from(number)  # The stage has diverged from the stored run.
        value = compute()
        with self._lock:
            if not self._is_broken:
                self._waiting.append((number, label, value if self._is_writing else _snapshot(value), before))
        if self._is_writing:
            self.write_waiting()
        return value


_current = contextvars.ContextVar[_Journal | None]("journal", default=None)


@contextlib.contextmanager
def _using(journal: _Journal | None) -> Iterator[None]:
    token = _current.set(journal)
    try:
        yield
    finally:
        _current.reset(token)


def unremembered() -> contextlib.AbstractContextManager[None]:
    """Turns off checkpoints, for work within a stage that a resumed run might not repeat."""
    return _using(None)


@contextlib.contextmanager
def journaling(folder: Path | None, key: str) -> Iterator[None]:
    """Within this, `remember` keeps its values in `folder`, and replays those that were kept under the same `key`."""
    if folder is None:
        with unremembered():
            yield
        return
    journal = _Journal(folder, key)
    if journal.replayed:
        log.info(f"resuming after {counted(journal.replayed, 'step')}, kept in {folder}")
    # A timer starts the writing, since the step that is running at that moment may take much longer to end.
    timer = threading.Timer(QUIET_SECONDS, journal.write_waiting)
    timer.start()
    try:
        with _using(journal):
            yield
    finally:
        timer.cancel()
        timer.join()


def remember(compute: Callable[[], Value]) -> Value:
    """Checkpoints one costly step of a stage.

    Calls are identified by their order. A stage must therefore make the same calls in the same order on every run and
    every host, must not rely on side effects of `compute`, and must not change the returned value. Only outermost calls
    on the stage's thread are checkpointed, and none inside `hosts.on_first`.

    Args:
        compute: A function of no arguments that does the step.

    Returns:
        `compute()`, or in a resumed stage, the value that the same call returned before.
    """
    return remember_latest(compute, [])


def remember_latest(compute: Callable[[], Value], series: list[int]) -> Value:
    """As `remember`, for a loop in which `compute` gives (state, summary), and only the next call needs the state.

    The loop's calls share a `series`, which starts empty. Older states are dropped from disk, and replay as None.
    """
    journal = _current.get()
    if not journal or (journal.thread, journal.host_count) != (threading.get_ident(), hosts.count()):
        return compute()
    with unremembered():
        return journal.step(compute, series)
