"""Timing whole commands."""

import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import soundfile

from jasr import Utterance, error_rate, get_config, read_transcripts
from jasr.benchmarks.measurement import Bench, Row
from jasr.files import write_text
from jasr.runs import data_path
from jasr.runs.corpus_list import read_selected
from jasr.scoring import ErrorRate

# The word error rate of Kaldi's triphones on speechocean762.
_KALDI = 56.5


def training(name: str, workdir: Path, stage: str, *flags: str) -> tuple[str, ...]:
    return "train", f"--config={name}", f"--workdir={workdir}", f"--until={stage}", "--noevaluate", *flags


def trained(bench: Bench, name: str, stage: str, *flags: str) -> Path:
    """Returns the folder of a stage's model, training it unless an earlier benchmark did."""
    workdir = bench.path / name.replace(":", "_")
    bench.command(*training(name, workdir, stage, *flags), cache=bench.path / "cache")
    return workdir / stage


def compared_errors(ours: ErrorRate, theirs: ErrorRate) -> str:
    low, high = ours.paired_interval(theirs)
    counts = f"{ours.errors} errors ({ours.rate:.2f}%) against {theirs.errors} ({theirs.rate:.2f}%)"
    return f"{counts} in {ours.tokens} words, {ours.rate - theirs.rate:+.2f} [{low:+.2f}, {high:+.2f}]"


def write_corpus(folder: Path, utterances: Sequence[Utterance]) -> Path:
    rows = [
        (utterance.id, utterance.audio.resolve(), utterance.speaker, " ".join(utterance.words or ()))
        for utterance in utterances
    ]
    for column, name in enumerate(("wav.scp", "utt2spk", "text"), 1):
        write_text(folder / name, "".join(f"{row[0]} {row[column]}\n" for row in rows))
    return folder


def errors_of(utterances: Sequence[Utterance], hypotheses: Path) -> ErrorRate:
    return error_rate(
        {utterance.id: utterance.words for utterance in utterances}, read_transcripts(hypotheses)
    )


def seconds_of(utterances: Sequence[Utterance]) -> float:
    return sum(soundfile.info(utterance.audio).duration for utterance in utterances)


def train(name: str, bench: Bench) -> Iterator[Row]:
    read_selected(get_config(name).data, "train")
    with bench.scratch() as folder:
        measured = bench.command(*training(name, Path(folder, "run"), "sat"))
        if not (bench.path / name).exists():
            shutil.move(f"{folder}/run", bench.path / name)
    yield Row(f"{name}, audio to SAT model, cold", measured)


def host_share(bench: Bench) -> Iterator[Row]:
    """Measures the share of training time spent outside kernels, on a second run whose caches are warm."""
    read_selected(get_config("an4").data, "train")
    for _ in range(2):
        with bench.scratch() as folder:
            measured, share = bench.metered(*training("an4", Path(folder), "sat"), cache=bench.path / "cache")
    yield Row("an4, audio to SAT model, warm", measured, check=str(share))


def decode_speechocean762(bench: Bench) -> Iterator[Row]:
    data = get_config("speechocean762").data
    utterances = read_selected(data, "test")
    model = trained(bench, "speechocean762", "tri")
    with bench.scratch() as folder:
        flags = f"--model={model}", f"--data={data_path(data, 'test')}", f"--output={folder}/words"
        measured = bench.command("decode", *flags)
        rate = errors_of(utterances, Path(folder, "words")).rate
    check = f"{seconds_of(utterances) / measured.seconds:.0f}× real time, {rate:.2f}% errors against Kaldi's {_KALDI}%"
    yield Row("decoding speechocean762, cold", measured, check=check, agrees=rate <= _KALDI)


def decode_one_file(bench: Bench) -> Iterator[Row]:
    test = read_selected(get_config("an4").data, "test")
    utterance = min(test, key=lambda each: abs(seconds_of([each]) - 3))
    for stage in ("tri", "sat"):
        arguments = "decode", f"--model={trained(bench, 'an4', stage)}", utterance.audio
        _, *warm = (bench.command(*arguments, cache=bench.path / "cache") for _ in range(4))
        yield Row(f"one file of {seconds_of([utterance]):.1f} s with AN4's {stage}, warm", min(warm))
