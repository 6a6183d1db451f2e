"""Whole commands. Kaldi's recipes cannot be installed with pip, so its times are carried over in matmuls."""

import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import soundfile

from jasr.benchmarks.measurement import Bench, Measured, Row
from jasr.data.utterance import Utterance
from jasr.runs.config import get_config
from jasr.runs.corpus_list import data_path, read_selected
from jasr.runs.evaluation import scored
from jasr.runs.workdir import read_transcripts

# Kaldi f40076610 on two cores, where the reference matmul took this long.
_MATMUL_SECONDS = 0.103
_TRAINING_SECONDS = {"an4": 193.0, "speechocean762": 663.0}
# Decoding speechocean762 with triphones: times real time, and the word errors at that speed.
_DECODING_SPEED, _DECODING_RATE = 23.0, 56.5


def trained(bench: Bench, name: str, stage: str) -> Path:
    """Trains it only if no earlier benchmark left it."""
    bench.command(
        "train",
        f"--config={name}",
        f"--workdir={bench.path / name}",
        f"--until={stage}",
        "--noevaluate",
        cache=bench.path / "cache",
    )
    return bench.path / name / stage


def seconds_of(utterances: Sequence[Utterance]) -> float:
    return sum(soundfile.info(own.audio).duration for own in utterances)


def _train(bench: Bench, name: str) -> Iterator[Row]:
    read_selected(get_config(name).data, "train")
    before = bench.time_matmul()
    with bench.scratch() as folder:
        ours = bench.command(
            "train", f"--config={name}", f"--workdir={folder}/run", "--until=sat", "--noevaluate"
        )
        if not (bench.path / name).exists():
            shutil.move(f"{folder}/run", bench.path / name)
    unit = (before + bench.time_matmul()) / 2
    kaldi = Measured(_TRAINING_SECONDS[name] / _MATMUL_SECONDS * unit)
    yield Row(
        f"{name}, audio to SAT model, cold",
        ours,
        "Kaldi, scaled",
        kaldi,
        f"{ours.seconds / unit:.0f} matmuls of {unit:.3f} s",
    )


def train_an4(bench: Bench) -> Iterator[Row]:
    return _train(bench, "an4")


def train_speechocean762(bench: Bench) -> Iterator[Row]:
    return _train(bench, "speechocean762")


def decode_speechocean762(bench: Bench) -> Iterator[Row]:
    data = get_config("speechocean762").data
    utterances, model = read_selected(data, "test"), trained(bench, "speechocean762", "tri")
    with bench.scratch() as folder:
        ours = bench.command(
            "decode", f"--model={model}", f"--data={data_path(data, 'test')}", f"--output={folder}/words"
        )
        rate = scored(
            {own.id: own.words or () for own in utterances}, read_transcripts(Path(folder, "words")), "word"
        ).rate
    seconds = seconds_of(utterances)
    kaldi = Measured(seconds / _DECODING_SPEED / _MATMUL_SECONDS * bench.time_matmul())
    check = f"{seconds / ours.seconds:.0f}× real time, {rate:.2f}% errors against {_DECODING_RATE}%"
    yield Row("decoding speechocean762, cold", ours, "Kaldi, scaled", kaldi, check, rate <= _DECODING_RATE)


def decode_one_file(bench: Bench) -> Iterator[Row]:
    utterance = min(read_selected(get_config("an4").data, "test"), key=lambda own: abs(seconds_of([own]) - 3))
    for stage in ("tri", "sat"):
        arguments = "decode", f"--model={trained(bench, 'an4', stage)}", utterance.audio
        _, *warm = (bench.command(*arguments, cache=bench.path / "cache") for _ in range(4))
        yield Row(f"one file of {seconds_of([utterance]):.1f} s with AN4's {stage}, warm", min(warm))
