"""The condition under which each training frame was spoken, for robust training (Jiang and Deng, section 5.2)."""

import collections
import itertools
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any

import kaldialign
import numpy as np
from jaxtyping import Int

from jasr.data import FeatureSet, Utterance
from jasr.data.utterance import without_noise_suffix, without_speed_suffix
from jasr.decoding import Hypothesis, decode
from jasr.errors import InputError
from jasr.files import PLAIN, Reading, read_table
from jasr.graphs.trees.tree import SILENCE_PHONE
from jasr.models import Model
from jasr.runtime import hosts, listing

# Any other value of `conditions` names a file of lines `id label`.
PAPER_KINDS = ("pronunciation", "phone")
KINDS = (*PAPER_KINDS, "speaker", "utterance", "corpus")

# Only the commonest phone strings may be cluster centres, which keeps clustering linear in a word's tokens.
_MOST_CENTRES = 30

Phones = tuple[int, ...]
Paths = Sequence[Hypothesis]
# A number for each frame.
Labels = Int[np.ndarray, " T"]


def pronunciation_classes(tokens: Sequence[Phones], most: int) -> Int[np.ndarray, " tokens"]:
    """Clusters a word's phone strings by k-medoids under edit distance, adding centres greedily."""
    counts = collections.Counter(tokens)
    strings = [string for string, _ in counts.most_common()]
    # kaldialign refuses an empty reference, so every string gets a dummy first phone.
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

    def label_of(utterance: Utterance) -> str:
        names = (without_noise_suffix(name, utterance) for name in (utterance.id, utterance.speaker))
        names = (without_speed_suffix(name, utterance).removeprefix(f"{utterance.corpus}/") for name in names)
        return next((table[name] for name in names if name in table), "")

    labels = list(map(label_of, speech.utterances))
    if missing := [utterance.id for utterance, label in zip(speech.utterances, labels) if not label]:
        raise InputError(f"{path} has no label for {listing(missing)}. Add a line for each, or its speaker.")
    return labels


def _counted(tokens: Iterable[tuple[int, Any]]) -> collections.Counter:
    """Counts the items of `(time, item)` pairs over all hosts, in order of first occurrence."""
    firsts, counts = dict[Hashable, int](), collections.Counter[Hashable]()
    for time, thing in tokens:
        firsts.setdefault(thing, time)
        counts[thing] += 1
    shares = hosts.gather([(time, thing, counts[thing]) for thing, time in firsts.items()])
    counts = collections.Counter()
    for _, thing, count in sorted(itertools.chain(*shares), key=lambda row: row[0]):
        counts[thing] += count
    return counts


def _pronunciation_labels(
    times: Sequence[int], said: Sequence[tuple[str, Phones]], classes: int
) -> list[int]:
    """Labels each of this host's tokens by its word and its pronunciation class, found over all hosts' tokens."""
    by_word, labels = collections.defaultdict[str, list[Phones]](list), {}
    for (word, string), count in _counted(zip(times, said)).items():
        by_word[word] += [string] * count
    for number, (word, strings) in enumerate(by_word.items()):
        labels[word] = dict(zip(strings, 1 + number * classes + pronunciation_classes(strings, classes)))
    return [labels[word][string] for word, string in said]


def _heard_in_words(
    model: Model, speech: FeatureSet, paths: Paths, kind: str, classes: int, times: Sequence[int]
) -> list[Labels]:
    units = ((index, *span) for index, path in enumerate(paths) for span in path.spans)
    spans = [(index, start, end, unit.word) for index, unit, start, end in units if unit.word is not None]
    # A word was aligned with a phone or more, so it is long enough to recognise one in.
    hypotheses = [path for path in decode(model, speech.cut([span[:3] for span in spans]), "phone") if path]
    labels: list = [model.tree.phones[path.tied_states] for path in hypotheses]
    if kind == "pronunciation":
        strings = (
            tuple(int(phone) for phone in path.phones if phone != SILENCE_PHONE) for path in hypotheses
        )
        said = [(word, string) for (*_, word), string in zip(spans, strings, strict=True)]
        labels = _pronunciation_labels(
            [times[index] + int(start) for index, start, *_ in spans], said, classes
        )
    conditions = [np.zeros(length, np.int64) for length in speech.lengths]
    for (index, start, end, _), label in zip(spans, labels, strict=True):
        conditions[index][start:end] = label
    return conditions


def frame_conditions(
    model: Model,
    speech: FeatureSet,
    paths: Paths,
    kind: str,
    classes: int,
    reading: Reading = PLAIN,
    corpus: FeatureSet | None = None,
) -> list[Labels]:
    """Labels each frame with its condition. With the paper's two kinds, all pauses share one condition.

    On several hosts, `corpus` lists the speech of all of them.
    """
    corpus = corpus or speech
    offsets = dict(zip((utterance.id for utterance in corpus.utterances), corpus.offsets.tolist()))
    times = [offsets[utterance.id] for utterance in speech.utterances]
    if kind in PAPER_KINDS:
        return _heard_in_words(model, speech, paths, kind, classes, times)
    if kind in KINDS:
        labels = [
            getattr(utterance, "id" if kind == "utterance" else kind) for utterance in speech.utterances
        ]
    else:
        labels = read_labels(kind, speech, reading)
    numbers = {label: number for number, label in enumerate(_counted(zip(times, labels)))}
    return [np.full(length, numbers[label]) for length, label in zip(speech.lengths, labels)]


def pair_up(
    states: Labels, conditions: Labels, min_frames: float
) -> tuple[Labels, Int[np.ndarray, " P"], Int[np.ndarray, " P"]]:
    """Numbers the (state, condition) pairs of all hosts. Returns each frame's pair, and each pair's two parts.

    A state's conditions with fewer than `min_frames` frames are merged into one, numbered 0.
    """
    width = max(hosts.gather(int(conditions.max(initial=0)))) + 2
    by_frame = np.int64(width) * states + conditions + 1
    local, pairs, counts = np.unique(by_frame, return_inverse=True, return_counts=True)
    listed, counts = np.concatenate(hosts.gather(np.stack([local, counts])), 1)
    seen, rows = np.unique(listed, return_inverse=True)
    pooled = np.where(np.bincount(rows, counts) < min_frames, seen - seen % width, seen)
    codes, merged = np.unique(pooled, return_inverse=True)
    pairs = merged[np.searchsorted(seen, local)][pairs]
    return pairs.astype(np.int32), (codes // width).astype(np.int32), (codes % width).astype(np.int32)
