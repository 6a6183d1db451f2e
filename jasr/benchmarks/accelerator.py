"""Whether JAX's default device gives the CPU's results, and how fast it trains, decodes and aligns.

All work on the device is done in processes of its own, one at a time, since each takes most of a GPU's memory.
"""

import concurrent.futures
import dataclasses
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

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
    for said in read_selected(jasr.get_config("librispeech").data, split):
        by_speaker.setdefault(said.speaker, []).append(said)
    return [said for theirs in by_speaker.values() for said in theirs[:count]]


def _likelihoods(workdir: Path) -> np.ndarray:
    """Each stage's last log likelihood per frame."""
    rows = map(json.loads, (workdir / "metrics.jsonl").read_text().splitlines())
    return np.array(
        [*{row["system"]: row["log_likelihood"] for row in rows if "log_likelihood" in row}.values()]
    )


def _training(bench: Bench, folder: Path, corpus: Sequence[jasr.Utterance]) -> Iterator[Row]:
    flags = [*language_flags(), f"--config.data.train={write_corpus(folder / 'train', corpus)}"]
    flags.append("--config.data.unknown_words=garbage")

    def run(name: str, on_cpu: bool) -> Measured:
        arguments = training("librispeech", folder / name, "sat", *flags)
        return bench.command(*arguments, cache=folder / f"cache-{on_cpu}", on_cpu=on_cpu)

    for caches in ("cold", "warm"):
        ours, theirs = run(caches, False), run(f"cpu-{caches}", True)
        # Rounding can change an alignment, and so a tree, which is why the models are alike and not equal.
        apart = np.abs(_likelihoods(folder / caches) - _likelihoods(folder / f"cpu-{caches}")).max()
        work = f"training on {seconds_of(corpus):.0f} s, audio to SAT model, {caches}"
        yield Row(work, ours, "the CPU", theirs, f"log likelihoods within {apart:.2f} a frame", apart < 0.2)


def _results(model: Path, test: Sequence[jasr.Utterance]) -> tuple[dict[str, str], np.ndarray]:
    """The recognised texts, and the aligned words' times."""
    recognizer = jasr.load(model)
    words = (word for each in recognizer.align_corpus(test).values() for word in each.words)
    return recognizer.transcribe_corpus(test), np.array([word[1:3] for word in words])


def _inference(folder: Path, test: Sequence[jasr.Utterance]) -> tuple[list[Row], Any]:
    recognizer, sample = jasr.load(folder / "cold/sat"), test[::_ONE_IN]
    test = sample if is_cpu() else test
    model, seconds, aligner = recognizer.model, seconds_of(test), Aligner()
    copies = 1 if is_cpu() else math.ceil(_SECONDS / seconds)
    speech = model.features(read_cepstra(test, model.front_end.analysis))
    speech = speech.take([*range(len(speech))] * copies).resident()
    transcribed = dataclasses.replace(speech, utterances=spelled(speech.utterances, model.lexicon))

    def row(work: str, function: Any, times: int) -> tuple[Row, Any]:
        measured, answer = timed(function)
        speed = f"{times * seconds / measured.seconds:,.0f}× real time"
        return Row(work.format(f"{times * seconds:.0f} s"), measured, check=speed), answer

    vocabulary = f"{len(model.word_lm.vocabulary):,} words"
    decoding, _ = row(
        f"decoding {{}} with {vocabulary}, features to words", lambda: decode(model, speech), copies
    )
    aligning, _ = row("aligning {}, features to paths", lambda: aligner.align(model, transcribed), copies)
    from_audio, heard = row("transcribing {}, audio to words", lambda: recognizer.transcribe_corpus(test), 1)
    to_times, _ = row("aligning {}, audio to times", lambda: recognizer.align_corpus(test), 1)

    references = {said.id: " ".join(said.words or ()).lower() for said in test}
    heard_by_cpus = jasr.load(folder / "cpu-cold/sat").transcribe_corpus(test)
    ours, theirs = (jasr.error_rate(references, words) for words in (heard, heard_by_cpus))
    check = compared_errors(ours, theirs)
    models = Row("the model, against the one that the CPU trained", None, check=check)
    rows = [
        models._replace(agrees=abs(ours.rate - theirs.rate) < 3),
        decoding,
        aligning,
        from_audio,
        to_times,
    ]
    return rows, _results(folder / "cold/sat", sample)


def _agreement(ours: tuple, theirs: tuple) -> Row:
    changed = jasr.error_rate(theirs[0], ours[0])
    moved = (np.abs(ours[1] - theirs[1]) > 0.002).mean() if ours[1].shape == theirs[1].shape else 1.0
    check = f"{changed.errors} of {changed.tokens} words differ, and {moved:.2%} of times by over 2 ms"
    return Row(
        "its words and times, against the CPU's", None, check=check, agrees=changed.rate < 2 and moved < 0.01
    )


def check_and_time(bench: Bench) -> Iterator[Row]:
    """Runs the benchmark, on the corpus folders `librispeech` and `english`."""
    corpus, test = _first_of_each("train", _TRAINING_UTTERANCES), _first_of_each("test", _TEST_UTTERANCES)
    yield _kernels()
    with bench.scratch() as scratch:
        yield from _training(bench, folder := Path(scratch).resolve(), corpus)
        rows, results = in_process(_inference, folder, test)
        yield _agreement(results, in_process(_results, folder / "cold/sat", test[::_ONE_IN], on_cpu=True))
        yield from rows
    yield from losses.ctc(bench)
    yield from losses.ctc_alignment(bench)
