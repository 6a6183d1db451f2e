"""An hour of LibriSpeech whose transcript lacks a minute of its speech, and holds a paragraph that was not said."""

import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import soundfile

from jasr import Recognizer, Utterance, get_config, load
from jasr.benchmarks.boundaries import trained_aligner
from jasr.benchmarks.measurement import Bench, Measured, Row
from jasr.runs.corpus_list import read_selected

_RATE, _PARAGRAPH_WORDS = 16_000, 150
# The share of unaltered words that must stay within `_TOLERANCE` seconds of their times under the right transcript.
_TARGET, _TOLERANCE = 0.99, 0.05


def _joined(utterances: Sequence[Utterance], seconds: float, path: Path) -> tuple[list[str], list[str]]:
    """Writes the first utterances end to end. Returns their words, and those of the rest."""
    said, rest = list[str](), list[str]()
    with soundfile.SoundFile(path, "w", _RATE, 1) as file:
        for utterance in utterances:
            if is_wanted := file.frames < seconds * _RATE:
                file.write(utterance.samples(_RATE) / 32768)
            (said if is_wanted else rest).extend(utterance.words or ())
    return said, rest


def compare_transcripts(
    recognizer: Recognizer, utterances: Sequence[Utterance], seconds: float, folder: Path
) -> Iterator[Row]:
    """Aligns with the right transcript, and then with a minute of words cut and an unspoken paragraph added.

    The cut starts a third of the way in, and the paragraph comes two thirds in. Both split sentences.
    """
    words, unread = _joined(utterances, seconds, audio := folder / "joined.wav")
    started = time.process_time()
    clean = recognizer.align(audio, words)
    unsaid = sum(word.start == word.end for word in clean.words)
    gaps = len(clean.untranscribed)
    check = f"{unsaid} of {len(words)} words marked as not said, {gaps} stretches as untranscribed"
    work = f"CPU time to align {clean.duration / 60:.0f} minutes"
    yield Row(f"{work}, right transcript", Measured(time.process_time() - started), check=check)

    times = np.array([word[1:3] for word in clean.words])
    first, stop, place = np.searchsorted(times[:, 0], [seconds / 3, seconds / 3 + 60, 2 * seconds / 3 + 20])
    paragraph = unread[-_PARAGRAPH_WORDS:]
    started = time.process_time()
    altered = recognizer.align(audio, words[:first] + words[stop:place] + paragraph + words[place:])
    measured = Measured(time.process_time() - started)

    added = slice(place - (stop - first), place - (stop - first) + len(paragraph))
    new_times = np.array([word[1:3] for word in altered.words])
    moves = np.abs(np.delete(new_times, added, 0) - np.delete(times, slice(first, stop), 0)).max(1)
    share = np.mean(moves <= _TOLERANCE + 1e-6)
    unsaid = np.sum(np.diff(new_times[added]) == 0)
    start, end = times[first, 0], times[stop - 1, 1]
    found = sum(max(0, min(end, span.end) - max(start, span.start)) for span in altered.untranscribed)
    check = f"{share:.2%} of {len(moves)} words within {1000 * _TOLERANCE:.0f} ms; {found:.1f} of {end - start:.1f} s"
    check += f" untranscribed; {unsaid} of {len(paragraph)} words not said"
    yield Row(f"{work}, a minute cut and a paragraph added", measured, check=check, agrees=share >= _TARGET)


def align_a_mismatched_hour(bench: Bench) -> Iterator[Row]:
    model = trained_aligner(bench)
    with bench.scratch() as folder:
        test = read_selected(get_config("librispeech").data, "test")
        yield from compare_transcripts(load(model), test, 3600, Path(folder))
