"""The boundaries of TIMIT's words and phones, beside pocketsphinx's forced alignment of the same sentences."""

import importlib
from collections.abc import Iterator
from pathlib import Path

from jasr import compare_alignments, get_config, read_corpus
from jasr.benchmarks.commands import seconds_of, trained
from jasr.benchmarks.measurement import Bench, Row, cpu_time_of
from jasr.benchmarks.open_english import language_flags
from jasr.runs import data_path
from jasr.scoring import BoundaryErrors
from jasr.third_party import pocketsphinx_peer

_CONFIG = "librispeech:aligner"
# Either aligner is far closer than this, unless it was given the wrong work.
_MOST_MEAN_MS = 50


def trained_aligner(bench: Bench) -> Path:
    return trained(bench, _CONFIG, get_config(_CONFIG).stages[-1], *language_flags())


def _compared(ours: BoundaryErrors, theirs: BoundaryErrors) -> str:
    gap, low, high = ours.paired_difference(theirs)
    figures = (
        f"mean {ours.mean():.1f} against {theirs.mean():.1f} ms, {gap:+.1f} [{low:+.1f}, {high:+.1f}] where both match",
        f"median {ours.median():.1f} against {theirs.median():.1f}",
        f"within 20 ms {ours.within(20):.0f}% against {theirs.within(20):.0f}%",
        f"{ours.matched} and {theirs.matched} of {ours.tokens} matched",
    )
    return "; ".join(figures)


def align_with(bench: Bench, model: Path, timit: Path) -> Iterator[Row]:
    """Compares jasr with pocketsphinx. Both get TIMIT's text as written, and both times include loading the models."""
    corpus = read_corpus(timit)
    work = {utterance.id: (utterance.samples(16_000), utterance.words or ()) for utterance in corpus}
    theirs, their_alignments = cpu_time_of(pocketsphinx_peer.alignment, work)
    their_errors = compare_alignments(timit, their_alignments)
    with bench.scratch() as scratch:
        align = "align", f"--model={model}", f"--data={timit}", f"--output={scratch}", "--formats=ctm"
        cold, warm = (bench.command(*align, cache=Path(scratch, "cache"), cpu=True) for _ in range(2))
        errors = compare_alignments(timit, scratch)
    aligned = (
        f"{len(corpus) - len(errors['words'].missing)} and {len(their_alignments)} of {len(corpus)} aligned"
    )
    name = f"CPU time to align {seconds_of(corpus):.0f} s of TIMIT"
    yield Row(f"{name}, cold", cold, "pocketsphinx", theirs, aligned, not errors["words"].missing)
    for tier in errors:
        agrees = max(errors[tier].mean(), their_errors[tier].mean()) < _MOST_MEAN_MS
        check = _compared(errors[tier], their_errors[tier])
        yield Row(f"{name}, warm: {tier}", warm, "pocketsphinx", theirs, check, agrees)


def align_timit(bench: Bench) -> Iterator[Row]:
    """Runs the benchmark on the corpus folder `timit_sample`."""
    importlib.import_module("pocketsphinx")  # So that a missing peer or corpus is named before any training.
    (data := get_config("custom").data).update(corpus="timit_sample", test=".")
    read_corpus(timit := data_path(data, "test"))
    yield from align_with(bench, trained_aligner(bench), timit)
