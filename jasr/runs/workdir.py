"""A run's folder: its config, metrics, models and hypotheses, and what each was made from."""

import contextlib
import copy
import json
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import filelock
from ml_collections import ConfigDict

from jasr.data.screening import TOO_SHORT, Skipped
from jasr.decoding.passes import Transcripts
from jasr.errors import InputError
from jasr.files import read_bytes, read_table
from jasr.files.bundle import Damaged, read_manifest, write_manifest
from jasr.files.inputs import apart_from_inputs
from jasr.files.outputs import SUPERSEDED, checksum, output_folder, set_aside, write_output
from jasr.models import Model, storage
from jasr.runs import curves
from jasr.runs.config import default_config, idle_plugins, with_former_values
from jasr.runtime import hosts, listing, log, warn
from jasr.runtime.atomic import remove_partial_files, write_text
from jasr.training.rules import flatten

MANIFEST, _VERSION = "workdir.json", 1
SWEEP_MANIFEST, LOCK = "sweep.json", ".jasr.lock"
RESULTS, _CONFIG, _METRICS = "results.json", "config.json", "metrics.jsonl"
_JOURNALS = ".jasr-journal"
# The manifest field that says whether long pauses are cut from the audio. Folders of the first release lack it.
CUTS_QUIET = "cuts_quiet"
# The manifest field that holds the `inherited` argument of `read_training_data`. Folders up to 0.2.0 lack it.
INHERITED = "inherited"
_SKIPPED = "skipped.txt"

# Config fields and digests of data, by name: all that an output depends on.
Inputs = Mapping[str, Any]


class Trained(NamedTuple):
    """A trained model, as a workdir knows it.

    Attributes:
        name: The model's name in the workdir, which is usually that of its stage.
        model: The model.
        inputs: The config fields and data digests that the model was made from.
    """

    name: str
    model: Model
    inputs: Inputs


def format_transcripts(transcripts: Transcripts) -> str:
    return "".join(" ".join((key, *words)) + "\n" for key, words in transcripts.items())


def read_transcripts(path: Path) -> Transcripts:
    return {key: tuple(text.split()) for key, text in read_table(path).items()}


def _checksum(path: Path) -> str:
    """Returns a file's checksum, treating CRLF line ends as LF."""
    return checksum(read_bytes(path).replace(b"\r\n", b"\n"))


def _differing(names: Iterable[str], old: Inputs, new: Inputs) -> list[str]:
    return [name for name in names if json.dumps(old.get(name)) != json.dumps(new.get(name))]


def unrecorded_fields() -> Inputs:
    """Returns the values assumed for config fields that a stored record lacks: the defaults, but with no pauses cut."""
    return flatten(default_config(), "config.") | {"config.features.pause": 0.0}


def kept_uncut(config: ConfigDict, folder: Path) -> ConfigDict:
    """Turns off the default cutting of quiet, for a folder whose models were trained without it.

    The stored models then stay current, and later models match them.
    """
    if config.features.get("pause") != default_config().features.pause:
        return config
    log.info(f"{folder} was trained with no quiet cut, and goes on so. Use a new folder to cut it.")
    config = copy.deepcopy(config)
    config.features.pause = 0.0
    return config


def recorded_in(records: Sequence[Inputs]) -> Callable[[str, Any], bool]:
    """Returns a test of whether some outputs were made with a field's value. A field that none has met passes."""

    def was_used(field: str, value: Any) -> bool:
        used = [inputs[name] for inputs in records if (name := f"config.{field}") in inputs]
        return not used or value in used

    return was_used


def _changes(old: Inputs, new: Inputs) -> list[str]:
    defaults = unrecorded_fields()
    old = {**{name: defaults[name] for name in new if name in defaults}, **old}
    changed = _differing({**old, **new}, old, new)
    if not all(name.startswith("config.") for name in changed):
        # Do not list the fields of a stage that was removed, since the stage itself is listed.
        changed = [name for name in changed if name in new or not name.startswith("config.")]
    values = {name: f" ({old.get(name)} → {new.get(name)})" for name in changed if name.startswith("config.")}
    return [name + values.get(name, "") for name in changed]


class Workdir:
    """A run's folder. An output counts only once the manifest lists it, so a killed run leaves nothing half done.

    With several hosts, only the first touches the folder, except that each host keeps a journal.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._made: dict[str, Inputs] = {}
        self._models: list[str] = []
        self._checksums: dict[str, str] = {}  # Of hypothesis files. Models store their checksums themselves.
        self._cuts_quiet = True
        self._inherited: Skipped | None = None
        if hosts.is_first() and (path / MANIFEST).exists():
            manifest = read_manifest(path / MANIFEST, "workdir", _VERSION)
            fields: list[Any] = [manifest.get(name) for name in ("made", "models", "checksums")]
            if [*map(type, fields)] != [dict, list, dict]:
                raise Damaged(f"{path / MANIFEST} was altered. Restore it, or use another folder.")
            self._made, self._models, self._checksums = fields
            self._cuts_quiet = manifest.get(CUTS_QUIET, not self._made)
            self._inherited = manifest.get(INHERITED, self._listed_too_short() if self._made else None)
        self.metrics: list[dict[str, Any]] = []
        self._reported: set[str] = set()
        self._curves: dict[str, curves.Curves] = {}
        if hosts.is_first() and (path / _METRICS).exists():
            with contextlib.suppress(ValueError):
                self.metrics = [json.loads(line) for line in read_bytes(path / _METRICS).splitlines()]

    def _listed_too_short(self) -> Skipped:
        with contextlib.suppress(OSError):
            text = (self.path / _SKIPPED).read_text("utf-8", "replace")
            return dict(re.findall(f"^(.*) ({TOO_SHORT}.*)", text, re.MULTILINE))
        return {}

    def claim(self) -> None:
        """Writes the manifest, which marks the folder as ours."""
        content = {"models": self._models, "checksums": self._checksums, "made": self._made}
        rules = {CUTS_QUIET: self._cuts_quiet, INHERITED: self._inherited}
        write_manifest(self.path / MANIFEST, "workdir", _VERSION, content | rules)

    @property
    def inherited(self) -> Skipped | None:
        return hosts.gather(self._inherited)[0]

    def continuing(self, config: ConfigDict) -> ConfigDict:
        """Returns the config to use in this folder, which keeps what an earlier release trained with."""
        if self.inherited is not None:
            config = with_former_values(config, recorded_in(hosts.gather(self.records)[0]))
        return config if hosts.gather(self._cuts_quiet)[0] else kept_uncut(config, self.path)

    @hosts.on_first
    def retire(self, name: str, reason: str) -> None:
        """Moves an output, and all that was made from it, to `superseded`."""
        inputs = self._made[name]
        # Inputs accumulate, so every output derived from `name` has all the inputs of `name` too.
        stale = [other for other, sources in self._made.items() if not _differing(inputs, inputs, sources)]
        self._made = {other: sources for other, sources in self._made.items() if other not in stale}
        self._models = [model for model in self._models if model not in stale]
        self.claim()
        for other in (*stale, RESULTS):
            set_aside(self.path, other)
        if reason not in self._reported:
            self._reported.add(reason)
            warn(f"{reason} So {name}, and all that was made from it, moves to {self.path / SUPERSEDED}.")

    @hosts.on_first
    def has(self, name: str, inputs: Inputs) -> bool:
        """Whether `name` was made from these inputs. If it was made from others, it is retired."""
        if name in self._made and (changes := _changes(self._made[name], inputs)):
            self.retire(name, f"changed since the last run: {listing(changes)}.")
        if name not in self._made or not (path := self.path / name).exists():
            return False
        if name in self._checksums and _checksum(path) != self._checksums[name]:
            log.warning(f"{path} is truncated or altered, so it moves to {SUPERSEDED}/ and is made again.")
            set_aside(self.path, name)
            return False
        return True

    @property
    def records(self) -> list[Inputs]:
        return [*self._made.values()]

    @property
    def models(self) -> list[str]:
        return hosts.gather(list(self._models))[0]

    @hosts.on_first
    def _keep(self, name: str, inputs: Inputs, output: Model | Transcripts) -> None:
        # Set aside any file in the way, which is the user's, or damaged, or left by a killed run.
        if (self.path / name).is_file() or any((self.path / name / file).exists() for file in storage.FILES):
            set_aside(self.path, name)
        if isinstance(output, Model):
            storage.save_model(output, self.path / name)
            self._models = list(dict.fromkeys([*self._models, name]))
        else:
            write_text(self.path / name, format_transcripts(output))
            self._checksums[name] = _checksum(self.path / name)
        self._made[name] = dict(inputs)
        self.claim()

    def journal_folder(self, name: str) -> Path:
        return self.path / _JOURNALS / name

    def _drop_journal(self, name: str) -> None:
        shutil.rmtree(self.journal_folder(name), ignore_errors=True)
        with contextlib.suppress(OSError):
            (self.path / _JOURNALS).rmdir()

    def model(self, name: str, inputs: Inputs, train: Callable[[], Model]) -> Model:
        """The stored model if it is current, else a newly trained one."""
        if self.has(name, inputs):
            try:
                model = hosts.on_first(storage.load_model)(self.path / name)
                log.info(f"{name}: already trained")
                self._drop_journal(name)
                return model
            except Damaged as error:
                self.retire(name, f"{error} It is trained again now.")
        self.metrics = [line for line in self.metrics if line.get("system") != name]
        self._curves.pop(name, None)
        self._keep(name, inputs, model := train())
        self._drop_journal(name)
        return model

    def transcripts(self, name: str, inputs: Inputs, recognize: Callable[[], Transcripts]) -> Transcripts:
        """The stored lines of `id words` if they are current, else new ones."""
        if self.has(name, inputs):
            return hosts.on_first(read_transcripts)(self.path / name)
        self._keep(name, inputs, transcripts := recognize())
        return transcripts

    def record(self, system: str, **metrics: Any) -> None:
        if hosts.is_first():
            line = json.dumps({"system": system, **metrics}, default=lambda array: array.tolist())
            self.metrics.append(json.loads(line))
            if system not in self._curves:
                self._curves[system] = curves.Curves(self.path / curves.FOLDER / system)
            self._curves[system].add(self.metrics[-1])
            # Each write replaces the whole file, so after 100 iterations write only at every 100th.
            if metrics.get("iteration", 0) < 100 or metrics["iteration"] % 100 == 0:
                write_text(self.path / _METRICS, "".join(json.dumps(line) + "\n" for line in self.metrics))

    def write(self, name: str, text: str) -> None:
        """Writes a file for the user, which no run reads back."""
        with output_folder(self.path) as write:
            write(name, text.encode("utf-8", "backslashreplace"))

    @hosts.on_first
    def start(self, config: ConfigDict, skipped: Mapping[str, str]) -> None:
        self.claim()
        self.write(_SKIPPED, "".join(f"{key} {reason}\n" for key, reason in skipped.items()))
        # Leave out unused plug-ins' sections, so that the file can be read where they are not installed.
        fields = {name: value for name, value in config.to_dict().items() if name not in idle_plugins(config)}
        with apart_from_inputs():  # A run may be resumed from this very file.
            write_output(
                self.path / _CONFIG, json.dumps(fields, indent=1, ensure_ascii=False) + "\n", claimed=True
            )


def _hold(path: Path, lock: filelock.BaseFileLock) -> None:
    names = _CONFIG, _METRICS, RESULTS, storage.MANIFEST, SWEEP_MANIFEST
    if not (path / MANIFEST).exists() and (taken := [name for name in names if (path / name).exists()]):
        raise InputError(f"{path} is not a jasr workdir, and already holds {taken[0]}. Choose another.")
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
        remove_partial_files(path)
    except filelock.Timeout as error:
        raise InputError(f"another run is using {path}. Wait for it, or choose another workdir.") from error
    except OSError as error:
        raise InputError(f"{path} cannot be a workdir: {error.strerror}. Choose a writable one.") from error


@contextlib.contextmanager
def open_workdir(path: Path, wait: bool = False) -> Iterator[Workdir]:
    """Opens a workdir, and locks it against other runs."""
    lock = filelock.FileLock(path / LOCK, timeout=-1 if wait else 0)
    hosts.on_first(_hold)(path, lock)
    try:
        yield Workdir(path)
    finally:
        lock.release()
