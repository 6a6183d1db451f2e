"""Whether JAX's default device gives the CPU's results, and how fast it trains, decodes and aligns.

All work on the device is done in processes of its own, one at a time, since each takes most of a GPU's memory.
"""

import concurrent.futures
import dataclasses
import json
import math
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax
import numpy as np

import jasr
from jasr.alignment import Aligner
from jasr.benchmarks import examples, losses
from jasr.benchmarks.commands import compared_errors, seconds_of, training, write_corpus
from jasr.benchmarks.measurement import Bench, Measured, Row, in_process, timed
from jasr.benchmarks.open_english import language_flags
from jasr.data.screening import spelled
from jasr.decoding import decode
from jasr.frontend import read_cepstra
from jasr.process import tune_process
from jasr.runs.corpus_list import read_selected
from jasr.runtime import core_count, parallel_map
from jasr.sizes import is_cpu

# Of each reader: about an hour of training speech in all, and twenty minutes of test speech.
_TRAINING_UTTERANCES, _TEST_UTTERANCES = 11, 14
# An accelerator is timed on the speech repeated to this length, so that its batches are full.
_SECONDS = 4 * 3600
# The CPU decodes and aligns one test utterance in so many, as a reference.
_ONE_IN = 8
_TOLERANCE = 1e-3


def _outputs() -> tuple[str, dict[str, list[np.ndarray]]]:
    def run(named: tuple[str, examples.Call]) -> tuple[str, list]:
        name, (function, arrays) = named
        outputs = jax.device_get(jax.jit(function)(*arrays))
        # An eigenvector's sign is arbitrary.
        return name, [*map(np.abs, outputs)] if name == "adaptation.lda" else outputs

    return jax.devices()[0].device_kind, dict(parallel_map(run, examples.calls(), core_count()))


def gap(ours: Sequence[np.ndarray], reference: Sequence[np.ndarray]) -> float:
    """The largest difference, relative to each array's scale. NaN, and infinities that differ, are infinitely far."""
    gaps = [0.0]
    for one, other in zip(ours, reference, strict=True):
        one, other = (np.asarray(array, np.float64)[np.asarray(one != other)] for array in (one, other))
        scale = np.abs(other[np.isfinite(other)]).max(initial=1)
        gaps.append(np.nan_to_num(np.abs(one - other).max(initial=0) / scale, nan=np.inf, posinf=np.inf))
    return max(gaps)


def _kernels() -> Row:
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        reference = pool.submit(in_process, _outputs, on_cpu=True)
        device, ours = in_process(_outputs)
    gaps = {name: gap(ours[name], expected) for name, expected in reference.result()[1].items()}
    wrong = [name for name in gaps if gaps[name] > _TOLERANCE]
    check = f"{', '.join(wrong)} differ" if wrong else f"within {max(gaps.values()):.0e} of the CPU's results"
    return Row(f"{len(gaps)} public kernels on {device}", None, check=check, agrees=not wrong)


def _first_of_each(split: str, count: int) -> list[jasr.Utterance]:
    by_speaker: dict[str, list[jasr.Utterance]] = {}
    for utterance in read_selected(jasr.get_config("librispeech").data, split):
        by_speaker.setdefault(utterance.speaker, []).append(utterance)
    return [utterance for theirs in by_speaker.values() for utterance in theirs[:count]]


def _likelihoods(workdir: Path) -> np.ndarray:
    """Each stage's last log likelihood per frame."""
    rows = map(json.loads, (workdir / "metrics.jsonl").read_text().splitlines())
    return np.array(
        [*{row["system"]: row["log_likelihood"] for row in rows if "log_likelihood" in row}.values()]
    )


def _trained(bench: Bench, workdir: Path, on_cpu: bool = False) -> Measured:
    flags = (
        *language_flags(),
        f"--config.data.train={workdir.parent / 'train'}",
        "--config.data.unknown_words=garbage",
    )
    cache = workdir.parent / ("cpu-cache" if on_cpu else "cache")
    return bench.command(*training("librispeech", workdir, "sat", *flags), cache=cache, on_cpu=on_cpu)


def _training(bench: Bench, folder: Path, seconds: float) -> Iterator[Row]:
    for caches in ("cold", "warm"):
        measured = _trained(bench, folder / caches)
        # Rounding can change an alignment, and so a tree, which is why the models are alike and not equal.
        apart = np.abs(_likelihoods(folder / caches) - _likelihoods(folder / "cpu")).max()
        check = f"log likelihoods within {apart:.2f} a frame of the CPU's"
        yield Row(
            f"training on {seconds:.0f} s, audio to SAT, {caches}", measured, check=check, agrees=apart < 0.2
        )


def _affordable(test: Sequence[jasr.Utterance]) -> Sequence[jasr.Utterance]:
    return test[::_ONE_IN] if is_cpu() else test


def _recognizer(model: Path) -> jasr.Recognizer:
    os.environ["JASR_CACHE"] = str(model.parents[1] / "cache")
    return jasr.load(model, keep_compiled=True)


def _sampled(
    recognizer: jasr.Recognizer, test: Sequence[jasr.Utterance]
) -> tuple[dict[str, str], np.ndarray]:
    """The recognised words of a sample of the test set, and its aligned words' times."""
    alignments = recognizer.align_corpus(sample := test[::_ONE_IN]).values()
    times = np.array([word[1:3] for alignment in alignments for word in alignment.words])
    return recognizer.transcribe_corpus(sample), times


def _reference(model: Path, test: Sequence[jasr.Utterance]) -> tuple[dict[str, str], np.ndarray]:
    return _sampled(_recognizer(model), test)


def _speeds(recognizer: jasr.Recognizer, test: Sequence[jasr.Utterance]) -> Iterator[Row]:
    model, seconds, aligner = recognizer.model, seconds_of(test), Aligner()
    copies = 1 if is_cpu() else math.ceil(_SECONDS / seconds)
    speech = model.features(read_cepstra(test, model.front_end.analysis))
    speech = speech.take([*range(len(speech))] * copies).resident()
    speech = dataclasses.replace(speech, utterances=spelled(speech.utterances, model.lexicon))

    def row(work: str, seconds: float, function: Callable[[], object]) -> Row:
        measured = timed(function)[0]
        return Row(
            work.format(f"{seconds:.0f} s"), measured, check=f"{seconds / measured.seconds:,.0f}× real time"
        )

    decoding = f"decoding {{}} with {len(model.word_lm.vocabulary):,} words, features to words"
    yield row(decoding, copies * seconds, lambda: decode(model, speech))
    yield row("aligning {}, features to paths", copies * seconds, lambda: aligner.align(model, speech))
    yield row(
        "transcribing {} in two passes, audio to words", seconds, lambda: recognizer.transcribe_corpus(test)
    )
    yield row("aligning {}, audio to times", seconds, lambda: recognizer.align_corpus(test))


def _inference(folder: Path, test: Sequence[jasr.Utterance]) -> list[Row]:
    """Times the model, compares its results here and on the CPU, and compares it with the CPU's own model."""
    tune_process()
    recognizer, affordable = _recognizer(folder / "cold/sat"), _affordable(test)
    speeds = list(_speeds(recognizer, affordable))
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        reference = pool.submit(in_process, _reference, folder / "cold/sat", test, on_cpu=True)
        words, times = _sampled(recognizer, test)
        transcripts = {utterance.id: " ".join(utterance.words or ()).lower() for utterance in affordable}
        recognizers = recognizer, jasr.load(folder / "cpu/sat")
        ours, theirs = (
            jasr.error_rate(transcripts, each.transcribe_corpus(affordable)) for each in recognizers
        )
    cpus_words, cpus_times = reference.result()
    changed = jasr.error_rate(cpus_words, words)
    moved = (np.abs(times - cpus_times) > 0.002).mean() if times.shape == cpus_times.shape else 1.0
    check = f"{changed.errors} of {changed.tokens} words differ, and {moved:.2%} of times by over 2 ms"
    results = Row(
        "words and times, against the CPU's", None, check=check, agrees=changed.rate < 2 and moved < 0.01
    )
    check, low = compared_errors(ours, theirs), ours.paired_interval(theirs)[0]
    return [results, Row("the model, against the CPU's", None, check=check, agrees=low < 2), *speeds]


def check_and_time(bench: Bench) -> Iterator[Row]:
    """Runs the benchmark, on the corpus folders `librispeech` and `english`."""
    corpus = _first_of_each("train", _TRAINING_UTTERANCES)
    test = _first_of_each("test", _TEST_UTTERANCES)
    with bench.scratch() as scratch, concurrent.futures.ThreadPoolExecutor(1) as pool:
        write_corpus((folder := Path(scratch).resolve()) / "train", corpus)
        # The CPU's references are made beside the check of the kernels, which is not timed.
        reference = pool.submit(_trained, bench, folder / "cpu", on_cpu=True)
        yield _kernels()
        reference.result()
        yield from _training(bench, folder, seconds_of(corpus))
        yield from in_process(_inference, folder, test)
    yield from losses.ctc(bench)
    yield from losses.ctc_alignment(bench)
