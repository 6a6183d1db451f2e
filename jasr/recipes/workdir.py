"""A run's folder: its config, metrics, models and hypotheses, and what each was made from."""

import contextlib
import dataclasses
import itertools
import json
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
from ml_collections import ConfigDict

from jasr.errors import InputError
from jasr.files.atomic import write_text
from jasr.files.bundle import read_manifest, write_manifest
from jasr.files.text import read_bytes, read_table
from jasr.language.lexicon import phones_of, read_lexicon
from jasr.recipes import hosts
from jasr.recipes.console import listing, log
from jasr.recipes.model import MANIFEST as MODEL_MANIFEST
from jasr.recipes.model import Model, load_model, save_model

_MANIFEST, _VERSION = "workdir.json", 1
RESULTS, _CONFIG, _METRICS = "results.json", "config.json", "metrics.jsonl"

# Config fields and digests of data, by name: all that an output depends on.
Inputs = Mapping[str, Any]
Transcripts = dict[str, tuple[str, ...]]


def format_transcripts(transcripts: Mapping[str, tuple[str, ...]]) -> str:
    return "".join(" ".join((key, *words)) + "\n" for key, words in transcripts.items())


def read_transcripts(path: Path) -> Transcripts:
    return {key: tuple(text.split()) for key, text in read_table(path).items()}


def _changes(old: Inputs, new: Inputs) -> list[str]:
    return [
        f"{name} ({old.get(name)} → {new.get(name)})" if name.startswith("config.") else name
        for name in {**old, **new}
        if json.dumps(old.get(name)) != json.dumps(new.get(name))
    ]


class Workdir:
    """An output counts as made only once the manifest lists it, so a killed run leaves nothing half done.

    Of several hosts, only the first touches the folder.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._made: dict[str, Inputs] = {}
        self._models: list[str] = []
        if hosts.is_first() and (path / _MANIFEST).exists():
            manifest = read_manifest(path / _MANIFEST, "workdir", _VERSION)
            self._made, self._models = manifest["made"], manifest["models"]
        self._metrics: list[dict[str, Any]] = []
        self._reported: set[str] = set()
        if hosts.is_first() and (path / _METRICS).exists():
            with contextlib.suppress(ValueError):
                self._metrics = [json.loads(line) for line in read_bytes(path / _METRICS).splitlines()]

    def claim(self) -> None:
        """Writes the manifest, which marks the folder as ours."""
        write_manifest(
            self.path / _MANIFEST, "workdir", _VERSION, {"models": self._models, "made": self._made}
        )

    def _set_aside(self, name: str) -> None:
        if (self.path / name).exists():
            places = (self.path / "superseded" / str(number) / name for number in itertools.count(1))
            place = next(place for place in places if not place.exists())
            place.parent.mkdir(parents=True, exist_ok=True)
            (self.path / name).rename(place)

    @hosts.on_first
    def retire(self, name: str, reason: str) -> None:
        """Moves an output, and all that was made from it, to `superseded`."""
        inputs = self._made[name]
        # Inputs accumulate, so whatever was made from it has all of its inputs too.
        stale = [
            other
            for other, own in self._made.items()
            if not _changes(inputs, {key: own.get(key) for key in inputs})
        ]
        self._made = {other: own for other, own in self._made.items() if other not in stale}
        self._models = [model for model in self._models if model not in stale]
        self.claim()
        for other in stale:
            self._set_aside(other)
        self._set_aside(RESULTS)
        if reason not in self._reported:
            self._reported.add(reason)
            log.warning(
                f"{reason} Whatever this makes stale, from {name} on, moves to {self.path / 'superseded'}."
            )

    @hosts.on_first
    def has(self, name: str, inputs: Inputs) -> bool:
        """Whether `name` was made from these inputs. If it was made from others, it is retired."""
        if name in self._made and (changes := _changes(self._made[name], inputs)):
            self.retire(name, f"changed since the last run: {listing(changes)}.")
        return name in self._made and (self.path / name).exists()

    @property
    def models(self) -> list[str]:
        return hosts.gather(list(self._models))[0]

    @hosts.on_first
    def _keep(self, name: str, inputs: Inputs, output: Model | Transcripts) -> None:
        if isinstance(output, Model):
            save_model(output, self.path / name)
            self._models = list(dict.fromkeys([*self._models, name]))
        else:
            write_text(self.path / name, format_transcripts(output))
        self._made[name] = dict(inputs)
        self.claim()

    def model(self, name: str, inputs: Inputs, train: Callable[[], Model]) -> Model:
        """The stored model if it is current, else a newly trained one."""
        if self.has(name, inputs):
            log.info(f"{name}: already trained")
            return hosts.on_first(load_model)(self.path / name)
        self._metrics = [line for line in self._metrics if line.get("system") != name]
        self._keep(name, inputs, model := train())
        return model

    def transcripts(self, name: str, inputs: Inputs, recognize: Callable[[], Transcripts]) -> Transcripts:
        """The stored lines of `id words` if they are current, else new ones."""
        if self.has(name, inputs):
            return hosts.on_first(read_transcripts)(self.path / name)
        self._keep(name, inputs, transcripts := recognize())
        return transcripts

    def record(self, system: str, **metrics: Any) -> None:
        if not hosts.is_first():
            return
        self._metrics.append({"system": system, **metrics})
        write_text(self.path / _METRICS, "".join(json.dumps(line) + "\n" for line in self._metrics))

    @hosts.on_first
    def start(self, config: ConfigDict, skipped: Mapping[str, str]) -> None:
        self.claim()
        write_text(self.path / "skipped.txt", "".join(f"{key} {reason}\n" for key, reason in skipped.items()))
        write_text(self.path / _CONFIG, json.dumps(config.to_dict(), indent=1, ensure_ascii=False) + "\n")


def _hold(path: Path, lock: filelock.BaseFileLock) -> None:
    if not (path / _MANIFEST).exists():
        taken = [
            name
            for name in (_CONFIG, _METRICS, RESULTS, MODEL_MANIFEST, "sweep.json")
            if (path / name).exists()
        ]
        if taken:
            raise InputError(
                f"{path} is not a jasr workdir, and already holds {taken[0]}. Choose another folder."
            )
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout as error:
        raise InputError(f"another run is using {path}. Wait for it, or choose another workdir.") from error
    except OSError as error:
        raise InputError(
            f"cannot use {path} as a workdir: {error.strerror}. Choose a writable folder."
        ) from error


@contextlib.contextmanager
def open_workdir(path: Path, wait: bool = False) -> Iterator[Workdir]:
    """Holds the folder against other runs."""
    lock = filelock.FileLock(path / ".lock", timeout=-1 if wait else 0)
    hosts.on_first(_hold)(path, lock)
    try:
        yield Workdir(path)
    finally:
        lock.release()


def refuse_overwriting(source: Path, output: Path) -> None:
    """A model made from another may replace neither that one, nor one that a workdir counts on."""
    target = output.resolve()
    is_stage = (target.parent / _MANIFEST).is_file() and target.name in Workdir(target.parent).models
    if (
        is_stage
        or (target / _MANIFEST).exists()
        or target in (source.resolve(), find_model(source).resolve())
    ):
        raise InputError(
            f"{output} holds a trained model, which would be overwritten. Choose another --output."
        )


def find_model(path: Path) -> Path:
    """A model's own folder, or a workdir's last finished stage."""
    if (path / MODEL_MANIFEST).is_file():
        return path
    if not (path / _MANIFEST).is_file():
        raise InputError(f"{path} holds no model. Give the workdir of `jasr train`, or one of its stages.")
    models = Workdir(path).models
    if not models:
        raise InputError(f"no stage has finished in {path}. Run `jasr train` on it again.")
    return path / models[-1]


@hosts.on_first
def open_model(path: Path, lexicon: Path | None = None) -> Model:
    """As `find_model` finds it, with another lexicon in its phones if one is given."""
    model = load_model(find_model(path))
    if lexicon is None:
        return model
    entries = read_lexicon(lexicon)
    if not set(phones_of(entries)) <= set(model.phones):
        entries = read_lexicon(lexicon, strip_stress=True)
    if strange := sorted(set(phones_of(entries)) - set(model.phones)):
        raise InputError(
            f"{lexicon} has phones that the model lacks: {listing(strange)}. Use {listing(model.phones[2:], 50)}."
        )
    return dataclasses.replace(model, lexicon=entries)
