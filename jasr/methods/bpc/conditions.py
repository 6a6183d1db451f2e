"""The condition under which each training frame was spoken, for robust training (Jiang and Deng, section 5.2)."""

import collections
from collections.abc import Sequence
from pathlib import Path

import kaldialign
import numpy as np
from jaxtyping import Int

from jasr.data import FeatureSet, Utterance
from jasr.decoding import Hypothesis, decode
from jasr.errors import InputError
from jasr.files import PLAIN, Reading, read_table
from jasr.models import Model
from jasr.runtime import listing
from jasr.tying.tree import SILENCE_PHONE

# Anything else names a file of `id label`.
PAPER_KINDS = ("pronunciation", "phone")
KINDS = (*PAPER_KINDS, "speaker", "utterance", "corpus")

# Only the commonest strings may stand for a class, which keeps clustering linear in a word's tokens.
_MOST_CENTRES = 30

Phones = tuple[int, ...]
Paths = Sequence[Hypothesis]
# A number for each frame.
Labels = Int[np.ndarray, " T"]


def pronunciation_classes(tokens: Sequence[Phones], most: int) -> Int[np.ndarray, " tokens"]:
    """k-medoids under edit distance. Each centre added is the one that brings the tokens nearest."""
    counts = collections.Counter(tokens)
    strings = [string for string, _ in counts.most_common()]
    # The library refuses an empty reference, so both strings get a mark.
    marked = [(-1, *string) for string in strings]
    commonest = marked[:_MOST_CENTRES]
    distances = np.array([[kaldialign.edit_distance(a, b)["total"] for b in marked] for a in commonest])
    weights = np.array([counts[string] for string in strings])

    def best_beside(others: list[int]) -> int:
        return int((np.minimum(distances, distances[others].min(0, initial=1 << 20)) @ weights).argmin())

    centres: list[int] = []
    for _ in range(min(most, len(distances))):
        centres.append(best_beside(centres))
    for _ in centres:
        centres = [*centres[1:], best_beside(centres[1:])]
    nearest = dict(zip(strings, distances[centres].argmin(0)))
    return np.array([nearest[token] for token in tokens])


def read_labels(path: str, speech: FeatureSet, reading: Reading) -> list[str]:
    """Each utterance's label, from a file that lists utterances or speakers."""
    table = read_table(Path(path).expanduser(), reading)

    def label_of(said: Utterance) -> str:
        noise = f"@{said.noise.name}" if said.noise else ""
        names = (name.removesuffix(noise) for name in (said.id, said.speaker))
        names = (name.removeprefix(f"{said.corpus}/").removesuffix(f"@{said.speed}") for name in names)
        return next((table[name] for name in names if name in table), "")

    labels = list(map(label_of, speech.utterances))
    if missing := [utterance.id for utterance, label in zip(speech.utterances, labels) if not label]:
        raise InputError(f"{path} has no label for {listing(missing)}. Add a line for each, or its speaker.")
    return labels


def _heard_in_words(model: Model, speech: FeatureSet, paths: Paths, kind: str, classes: int) -> list[Labels]:
    units = ((index, *span) for index, path in enumerate(paths) for span in path.spans)
    spans = [(index, start, end, unit.word) for index, unit, start, end in units if unit.word is not None]
    # A word was aligned with a phone or more, so it is long enough to recognise one in.
    heard = [path for path in decode(model, speech.cut([span[:3] for span in spans]), "phone") if path]
    labels: list = [model.tree.phones[path.tied_states] for path in heard]
    if kind == "pronunciation":
        by_word = collections.defaultdict(list)
        for token, (*_, word) in enumerate(spans):
            by_word[word].append(token)
        for number, tokens in enumerate(by_word.values()):
            strings = [tuple(phone for phone in heard[at].phones if phone != SILENCE_PHONE) for at in tokens]
            for token, nearest in zip(tokens, pronunciation_classes(strings, classes)):
                labels[token] = 1 + number * classes + nearest
    conditions = [np.zeros(length, np.int64) for length in speech.lengths]
    for (index, start, end, _), label in zip(spans, labels, strict=True):
        conditions[index][start:end] = label
    return conditions


def frame_conditions(
    model: Model, speech: FeatureSet, paths: Paths, kind: str, classes: int, reading: Reading = PLAIN
) -> list[Labels]:
    """By the paper's two methods, all pauses are one condition."""
    if kind in PAPER_KINDS:
        return _heard_in_words(model, speech, paths, kind, classes)
    if kind in KINDS:
        labels = [getattr(said, "id" if kind == "utterance" else kind) for said in speech.utterances]
    else:
        labels = read_labels(kind, speech, reading)
    numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    return [np.full(length, numbers[label]) for length, label in zip(speech.lengths, labels)]


def pair_up(
    states: Labels, conditions: Labels, min_frames: float
) -> tuple[Labels, Int[np.ndarray, " P"], Int[np.ndarray, " P"]]:
    """Each frame's pair, and each pair's state and condition. A state's thin conditions become one, numbered 0."""
    width = int(conditions.max()) + 2
    by_frame = np.int64(width) * states + conditions + 1
    codes, pairs, frames = np.unique(by_frame, return_inverse=True, return_counts=True)
    pooled = np.where(frames < min_frames, codes - codes % width, codes)
    codes, merged = np.unique(pooled, return_inverse=True)
    return merged[pairs].astype(np.int32), (codes // width).astype(np.int32), (codes % width).astype(np.int32)
