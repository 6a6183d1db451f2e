"""TensorBoard's event files, if tensorboardX is installed. It is imported only when there is something to write."""

import collections
import functools
import importlib
import json
import time
import weakref
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from jasr.data.digests import digest
from jasr.runtime import log

FOLDER = "tensorboard"
_FILE = "events.out.tfevents.{}.jasr"
# These fields of a metrics line say what was measured, and become the prefix of its tags.
_SUBJECTS = ("set", "unit")


@functools.cache
def _writer() -> Any:
    try:
        return importlib.import_module("tensorboardX")
    except Exception as error:  # A clash of protobuf's versions must not stop training.
        if not (isinstance(error, ImportError) and error.name == "tensorboardX"):
            log.warning(f"no curves are written, since tensorboardX fails with {error!r}. Install it again.")
        return None


class Curves:
    """Writes one TensorBoard run, replacing any event files that jasr wrote in `folder` before."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / _FILE.format(time.time_ns())
        self._steps = collections.Counter[str]()
        self._records: Any = None
        self._is_broken = False

    def _append(self, events: Iterable[dict[str, Any]]) -> None:
        """Appends events, and flushes them so that a kill loses nothing."""
        if self._is_broken:
            return
        try:
            if not self._records:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                for earlier in self._path.parent.glob(_FILE.format("*")):
                    earlier.unlink()
                self._records = _writer().record_writer.RecordWriter(str(self._path.absolute()))
                weakref.finalize(self, self._records.close)
                events = [{"file_version": "brain.Event:2"}, *events]
            for fields in events:
                self._records.write(
                    _writer().proto.event_pb2.Event(wall_time=time.time(), **fields).SerializeToString()
                )
            self._records.flush()
        except OSError as error:
            self._is_broken = True
            log.warning(f"cannot write curves in {self._path.parent}: {error.strerror}. The run goes on.")

    def add(self, *lines: Mapping[str, Any]) -> None:
        """Adds a point for each number. The step is the point's index, since iterations may restart within a stage."""
        if not _writer():
            return
        events = []
        for line in lines:
            prefix = "".join(f"{line[name]}/" for name in _SUBJECTS if name in line)
            for name, value in line.items():
                if type(value) in (int, float) and name != "iteration":
                    point = {"tag": prefix + name, "simple_value": float(value)}
                    events.append({"step": self._steps[prefix + name], "summary": {"value": [point]}})
                    self._steps[prefix + name] += 1
        self._append(events)

    def add_settings(self, fields: Mapping[str, Any]) -> None:
        """Adds a row to TensorBoard's HParams tab, which infers its columns."""
        if _writer():
            cells = {
                name: value if isinstance(value, str | int | float) else json.dumps(value)
                for name, value in fields.items()
            }
            _, start, end = _writer().summary.hparams(cells, {})
            self._append([{"summary": start}, {"summary": end}])


def write_trial(sweep: Path, number: int, fields: Mapping[str, Any], metrics: Mapping[str, Any]) -> None:
    """Writes a trial's run. Its name has a digest of the settings, so a changed grid does not overwrite it."""
    curves = Curves(sweep / FOLDER / f"trial{number}-{digest(sorted(fields.items()))[:6]}")
    curves.add_settings(fields)
    curves.add(metrics)
