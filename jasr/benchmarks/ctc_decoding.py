"""A pretrained CTC network's outputs on speechocean762, decoded greedily, by pyctcdecode and by jasr."""

import functools
import hashlib
import importlib
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from jasr import CtcRecognizer, Utterance, error_rate, get_config
from jasr.benchmarks.commands import compared_errors
from jasr.benchmarks.measurement import Bench, Row, cpu_time_of
from jasr.files import write_text
from jasr.files.cache import cached_arrays, versions_of
from jasr.language import estimate_bigram, format_arpa, read_lexicon
from jasr.runs import data_path
from jasr.runs.corpus_list import read_selected
from jasr.runtime import log
from jasr.scoring import ErrorRate
from jasr.third_party import pyctcdecode_peer, wav2vec2_peer

Weights = dict[str, float]

# Only one test utterance in this many is used, since the network takes far longer than any decoder.
_ONE_IN = 4
_TUNING_SPEAKERS, _EACH = 12, 5
# For each weight: where its tuning starts, and its step. pyctcdecode's beams stay at their defaults.
_OUR_WEIGHTS = {"lm_weight": (1.5, 0.5), "penalty": (0.0, 1.0)}
_THEIR_WEIGHTS = {"alpha": (1.0, 0.5), "beta": (1.5, 1.5), "unk_score_offset": (-10.0, 5.0)}


def _logits(utterances: Sequence[Utterance]) -> dict[str, np.ndarray]:
    signals = {utterance.id: utterance.samples(wav2vec2_peer.SAMPLE_RATE) for utterance in utterances}
    digests = [(key, hashlib.sha256(samples.tobytes()).hexdigest()) for key, samples in signals.items()]

    def compute() -> dict[str, np.ndarray]:
        log.info(f"Running {wav2vec2_peer.NAME} on {len(signals)} utterances, whose outputs are then cached")
        return wav2vec2_peer.logits(signals)()

    peer = inspect.getsource(wav2vec2_peer), versions_of("torch", "transformers")
    return cached_arrays("logits", repr((peer, digests)).encode(), compute)


def _tuning_set(train: Sequence[Utterance]) -> list[Utterance]:
    """Picks tuning utterances from evenly spaced speakers, since the sorted list has the children first."""
    speakers = sorted({utterance.speaker for utterance in train})
    chosen = speakers[:: len(speakers) // _TUNING_SPEAKERS][:_TUNING_SPEAKERS]
    by_speaker = ([utterance for utterance in train if utterance.speaker == speaker] for speaker in chosen)
    return [utterance for spoken in by_speaker for utterance in spoken[:: len(spoken) // _EACH][:_EACH]]


def _decoding(
    logits: Mapping[str, np.ndarray],
    tokens: Sequence[str],
    arpa: Path | None,
    words: Sequence[str] | None,
    weights: Weights,
) -> Callable[[], dict[str, str]]:
    """Returns the work to time, which includes reading the language model, building the graph and compiling."""
    options: dict = weights
    return lambda: CtcRecognizer(tokens, words, arpa, **options).transcribe_corpus(logits)


def _errors(utterances: Sequence[Utterance], hypotheses: Mapping[str, str]) -> ErrorRate:
    return error_rate({utterance.id: utterance.words for utterance in utterances}, hypotheses)


def tuned(errors_at: Callable[[Weights], int], ranges: Mapping[str, tuple[float, float]]) -> Weights:
    """Steps along one weight at a time, until no step lowers the errors. The first weight stays above 0."""

    @functools.cache
    def errors(values: tuple[float, ...]) -> int:
        count = errors_at(weights := dict(zip(ranges, values)))
        log.info(f"{count} errors in tuning at {weights}")
        return count

    best, before = tuple(start for start, _ in ranges.values()), None
    while best != before:
        before = best
        for at, (_, size) in enumerate(ranges.values()):
            for step in (size, -size):
                while (moved := (*best[:at], best[at] + step, *best[at + 1 :]))[0] > 0:
                    if errors(moved) >= errors(best):
                        break
                    best = moved
    return dict(zip(ranges, best))


def decode_wav2vec2(bench: Bench) -> Iterator[Row]:
    """Both decoders get the lexicon's words, and the corpus's bigram.arpa or else a bigram of its training text."""
    for peer in ("kenlm", "pyctcdecode"):
        importlib.import_module(peer)  # So that a missing one is named before the network runs.
    data = get_config("speechocean762").data
    train, test = read_selected(data, "train"), read_selected(data, "test")[::_ONE_IN]
    words, tuning = sorted(read_lexicon(data_path(data, "lexicon"))), _tuning_set(train)
    tokens = wav2vec2_peer.tokens()
    tuning_logits = _logits(tuning)
    logits = _logits(test)
    with bench.scratch() as scratch:

        def bigram(name: str, utterances: Sequence[Utterance]) -> Path:
            lm = estimate_bigram([utterance.words or () for utterance in utterances], words)
            write_text(path := Path(scratch, name), format_arpa(lm))
            return path

        if not (arpa := data_path(data, "train").parent / "bigram.arpa").is_file():
            arpa = bigram("bigram.arpa", train)
        # A bigram that had seen the tuning speakers' sentences would earn too much weight.
        speakers = {utterance.speaker for utterance in tuning}
        unbiased = bigram(
            "tuning.arpa", [utterance for utterance in train if utterance.speaker not in speakers]
        )

        def measured(decoding: Callable, ranges: Mapping[str, tuple[float, float]]) -> tuple:
            work = functools.partial(decoding, tuning_logits, tokens, unbiased, words)
            weights = tuned(lambda weights: _errors(tuning, work(weights)()).errors, ranges)
            seconds, hypotheses = cpu_time_of(decoding, logits, tokens, arpa, words, weights)
            return (
                seconds,
                _errors(test, hypotheses),
                " ".join(f"{name}={value:g}" for name, value in weights.items()),
            )

        ours, errors, weights = measured(_decoding, _OUR_WEIGHTS)
        theirs, their_errors, their_weights = measured(pyctcdecode_peer.decoding, _THEIR_WEIGHTS)
    greedy, hypotheses = cpu_time_of(_decoding, logits, tokens, None, None, {})
    work = f"CPU time for {len(test)} utterances' scores, {weights}, cold"
    greedy_errors = _errors(test, hypotheses)
    yield Row(
        work, ours, "greedy", greedy, compared_errors(errors, greedy_errors), errors.rate < greedy_errors.rate
    )
    is_no_worse = errors.paired_interval(their_errors)[0] <= 0
    yield Row(
        work,
        ours,
        f"pyctcdecode, {their_weights}",
        theirs,
        compared_errors(errors, their_errors),
        is_no_worse,
    )
