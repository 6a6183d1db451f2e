"""LibriSpeech under a trigram of 72,547 words, beside pocketsphinx under the same one."""

import importlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from jasr import Utterance, error_rate, get_config
from jasr.benchmarks.commands import compared_errors, errors_of, seconds_of, trained, write_corpus
from jasr.benchmarks.measurement import Bench, Row, cpu_time_of
from jasr.runs import data_path
from jasr.runs.corpus_list import read_selected
from jasr.third_party import pocketsphinx_peer

# All of the test set would take pocketsphinx most of an hour.
_ONE_IN = 6
_SETTINGS = [(), ("--beam=14", "--max_active=768"), ("--beam=19", "--max_active=4096")]


def language_flags() -> list[str]:
    (data := get_config("custom").data).update(corpus="english", lexicon="cmudict.dict", lm="en-us.arpa.gz")
    return [f"--config.data.{field}={data_path(data, field)}" for field in ("lexicon", "lm")]


def _one_file(bench: Bench, model: Path, test: Sequence[Utterance]) -> Iterator[Row]:
    utterance = min(test, key=lambda utterance: abs(seconds_of([utterance]) - 5))
    arguments = ("decode", f"--model={model}", utterance.audio)
    work = f"one file of {seconds_of([utterance]):.1f} s"
    yield Row(f"{work}, cold", bench.command(*arguments))
    yield Row(f"{work}, warm", min(bench.command(*arguments, cache=bench.path / "cache") for _ in range(3)))


def decode_librispeech(bench: Bench) -> Iterator[Row]:
    """Runs the benchmark, with the lexicon and the language model of the corpus folder `english`."""
    importlib.import_module("pocketsphinx")  # So that a missing peer is named before any training.
    test = read_selected(get_config("librispeech").data, "test")[::_ONE_IN]
    model, cache = trained(bench, "librispeech", "sat", *language_flags()), bench.path / "cache"
    yield from _one_file(bench, model, test)
    theirs, hypotheses = cpu_time_of(
        pocketsphinx_peer.recognition, {utterance.id: utterance.samples(16_000) for utterance in test}
    )
    their_errors = error_rate({utterance.id: utterance.words for utterance in test}, hypotheses)
    with bench.scratch() as scratch:
        data, output = write_corpus(Path(scratch, "test"), test), Path(scratch, "words")
        for flags in _SETTINGS:
            decode = "decode", f"--model={model}", *flags
            bench.command(*decode, test[0].audio, cache=cache)
            ours = bench.command(*decode, f"--data={data}", f"--output={output}", cache=cache, cpu=True)
            errors = errors_of(test, output)
            work = f"CPU time for {seconds_of(test):.0f} s, {' '.join(flags) or 'default beam'}, warm"
            agrees = bool(flags) or errors.errors <= 1.2 * their_errors.errors
            yield Row(work, ours, "pocketsphinx", theirs, compared_errors(errors, their_errors), agrees)
