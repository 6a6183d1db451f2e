"""Recordings as segments of a sentence's length: trimmed of long silence, or cut at a rough alignment's pauses."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jasr.alignment.cutting.rough_alignment import RoughAligner, RoughAlignment, pool_size, pooled
from jasr.data import FeatureSet, Utterance
from jasr.data.array_store import ArrayStore, Slot
from jasr.data.digests import digest
from jasr.data.quiet import Timeline
from jasr.data.screening import long_enough
from jasr.errors import InputError
from jasr.files.cache import cached_json
from jasr.frontend import Analysis, FrontEnd
from jasr.frontend.cache import cached_cepstra
from jasr.frontend.cepstra import Timelines, compute_cepstra
from jasr.frontend.front_end import activity_of, without_silence
from jasr.runtime import chunks, hosts, listing, log, progress, warn
from jasr.training.data import TrainingData, digests_of

# In seconds. A recording longer than any sentence of the usual corpora is cut into segments of about a sentence.
_LONGEST_UNCUT, _LONGEST_SEGMENT, _SHORTEST_SEGMENT = 40.0, 12.0, 2.0
# A longer pause is always cut, since it may hold speech that the text lacks. `_KEPT_PAUSE` stays on each side of a cut.
_LONGEST_PAUSE, _KEPT_PAUSE = 1.5, 0.3
_LAST_WORD = 0.35
# Recordings are aligned in groups of about `_GROUP_SECONDS`. Short utterances fill a lone group up to `_LEAST_SECONDS`.
_GROUP_SECONDS, _LEAST_SECONDS = 1200.0, 300.0
_TRIMMED_AT_ONCE = 512

_REMEDY = "Check that the text is the recording's own, or give the times of its sentences"


class _Segment(NamedTuple):
    """Some words of a recording, and their stretch of it in seconds from its start."""

    first_word: int
    end_word: int
    start: float
    end: float


def is_long(speech: FeatureSet, analysis: Analysis) -> Bool[np.ndarray, " U"]:
    """Which utterances are cut before training. A speed-perturbed copy is judged by its original's length."""
    speeds = np.array(
        [utterance.speed if len(utterance.words or ()) > 1 else 0 for utterance in speech.utterances]
    )
    return speech.lengths * speeds * analysis.frame_seconds > _LONGEST_UNCUT


def _stretches(starts: Float[np.ndarray, " words"], ends: Float[np.ndarray, " words"]) -> Iterator[slice]:
    """Splits the words recursively at their longest pause, until each part is short enough."""
    # Speakers slow down before a pause, so a short word there is suspect: often the next word, aligned to a breath.
    trust, pending = np.minimum((ends - starts) / _LAST_WORD, 1) ** 3, [(0, len(starts))]
    while pending:
        first, last = pending.pop()
        pauses = starts[first + 1 : last] - ends[first : last - 1]
        is_short = ends[last - 1] - starts[first] <= _LONGEST_SEGMENT
        if not pauses.size or (is_short and pauses.max() <= _LONGEST_PAUSE):
            yield slice(first, last)
            continue
        shorter_sides = np.minimum(
            ends[first : last - 1] - starts[first], ends[last - 1] - starts[first + 1 : last]
        )
        merits = pauses * trust[first : last - 1] * np.minimum(shorter_sides / _SHORTEST_SEGMENT, 1)
        # Among equal pauses, prefer the one nearest the middle.
        merits += 1e-6 * shorter_sides
        cut = first + 1 + int(np.argmax(pauses if is_short else merits))
        pending += [(cut, last), (first, cut)]


def _segments(alignment: RoughAlignment, timeline: Timeline, size: int, seconds: float) -> list[_Segment]:
    """Lists the segments whose words fit the audio. An alignment frame is `size` frames of `seconds` each."""
    starts, lasts = (
        seconds * timeline.frames.take(frames, mode="clip")
        for frames in (size * alignment.starts, size * alignment.ends - 1)
    )
    ends = np.maximum(lasts + seconds, starts)
    middles = np.concatenate([[0], (ends[:-1] + starts[1:]) / 2, [timeline.duration]])
    befores = np.maximum(starts - _KEPT_PAUSE, middles[:-1]).round(2).tolist()
    afters = np.minimum((ends + _KEPT_PAUSE).round(2), np.floor(100 * middles[1:]) / 100).tolist()
    stretches = list(_stretches(starts, ends))
    return [
        _Segment(words.start, words.stop, befores[words.start], afters[words.stop - 1])
        for words, is_doubtful in zip(stretches, alignment.doubtful(stretches))
        if not is_doubtful and befores[words.start] < afters[words.stop - 1]
    ]


def _groups(speech: FeatureSet, analysis: Analysis) -> list[list[Utterance]]:
    """Groups the long recordings, shortest first, since their text can have drifted least from an even spread."""
    long, seconds = is_long(speech, analysis), speech.lengths * analysis.frame_seconds
    order = np.argsort(seconds, kind="stable")
    groups = list[list[Utterance]]()
    total = np.inf
    originals = {
        (speech.utterances[at].origin, speech.utterances[at].words): at for at in order[::-1] if long[at]
    }
    for index in reversed(originals.values()):
        if total + seconds[index] > _GROUP_SECONDS:
            groups.append([])
            total = 0.0
        groups[-1].append(dataclasses.replace(speech.utterances[index], speed=1.0))
        total += seconds[index]
    lacking = _LEAST_SECONDS - (total if len(groups) == 1 else np.inf)
    for index in order[::-1]:
        if (
            lacking > 0
            and not long[index]
            and (utterance := speech.utterances[index]).words
            and utterance.speed == 1
        ):
            groups[0].append(utterance)
            lacking -= seconds[index]
    return groups


def _heard(utterances: Sequence[Utterance], front_end: FrontEnd) -> tuple[FeatureSet, list[Timeline]]:
    """The cepstra without long silence. They are recomputed, because the feature cache does not record where it was."""
    cepstra = compute_cepstra(utterances, front_end.analysis, {}, timelines := Timelines())
    cepstra = without_silence(front_end, cepstra, timelines)
    seconds = front_end.analysis.frame_seconds
    pairs = zip(cepstra.utterances, cepstra.lengths)
    return cepstra, [
        timelines.get(utterance.id) or Timeline(np.arange(length), length * seconds)
        for utterance, length in pairs
    ]


def _edges(speech: FeatureSet, front_end: FrontEnd) -> dict[str, list[_Segment]]:
    """The one segment of each utterance that is no longer than a sentence, without long silence at its ends."""
    seconds, loose, segments = front_end.analysis.frame_seconds, list[Utterance](), {}
    for utterance, activity in zip(speech.utterances, activity_of(front_end, speech)):
        if (kept := activity.searched) is not None:
            silence = kept.argmax() + kept[::-1].argmax()
            if (
                silence * seconds > _LONGEST_PAUSE
                and (len(kept) - silence) * utterance.speed * seconds <= _LONGEST_UNCUT
            ):
                loose.append(dataclasses.replace(utterance, speed=1.0))
    for group in chunks(loose, _TRIMMED_AT_ONCE):
        cepstra, timelines = _heard(group, front_end)
        for utterance, length, (frames, duration) in zip(cepstra.utterances, cepstra.lengths, timelines):
            start = float(frames[0] * seconds)
            end = min(float((frames[length - 1] + 2) * seconds), duration)
            segments[utterance.id] = [_Segment(0, len(utterance.words or ()), start, end)]
    return segments


def _segments_by_recording(speech: FeatureSet, data: TrainingData) -> dict[str, list[_Segment]]:
    """Each long recording's segments, by id. Copies, which have the same origin and words, share one alignment."""
    analysis, aligner, segments = data.front_end.analysis, RoughAligner(data.lexicon), {}
    seconds, groups = analysis.frame_seconds, _groups(speech, analysis)
    size = pool_size(seconds)
    long = speech.take(np.flatnonzero(is_long(speech, analysis)))
    log.info(
        f"Cutting {listing([utterance.id for utterance in long.utterances if utterance.speed == 1], 3)} at pauses"
    )
    for group in progress(groups, "cutting", len(groups)):
        cepstra, timelines = _heard(group, data.front_end)
        frames = [pooled(each, size) for each in cepstra.frames]
        alignments = (
            aligner.align(frames, [utterance.words or () for utterance in cepstra.utterances])
            if frames
            else []
        )
        for utterance, timeline, alignment in zip(cepstra.utterances, timelines, alignments):
            if alignment:
                segments[utterance.origin, utterance.words] = _segments(alignment, timeline, size, seconds)
    return {
        utterance.id: segments.get((utterance.origin, utterance.words), []) for utterance in long.utterances
    }


def _cached_segments(speech: FeatureSet, data: TrainingData, digests: object) -> dict[str, list[_Segment]]:
    """Caches the segments on disk, so that a resumed run need not align the recordings again."""
    ids, analysis = [utterance.id for utterance in speech.utterances], data.front_end.analysis
    key = digest([digests, ids, is_long(speech, analysis).tolist(), repr(analysis)]).encode()
    segments = cached_json("cuts", key, lambda: _segments_by_recording(speech, data))
    return {key: [_Segment(*row) for row in rows] for key, rows in segments.items()}


def _as_utterances(whole: Utterance, segments: Sequence[_Segment]) -> list[Utterance]:
    return [
        dataclasses.replace(
            whole,
            id=f"{whole.id}#{number}",
            words=(whole.words or ())[first_word:end_word],
            start=round(whole.start + start, 6),
            end=round(whole.start + end, 6),
        )
        for number, (first_word, end_word, start, end) in enumerate(segments, 1)
    ]


def _cut(speech: FeatureSet, segments: dict[str, list[_Segment]], analysis: Analysis) -> FeatureSet:
    """The segments' cepstra. Each is analysed again by itself, to match what any stage would compute from its audio."""
    of_audio = list[Utterance]()
    of_features = list[Utterance]()
    spans = []
    seconds = analysis.frame_seconds
    for index, whole in enumerate(speech.utterances):
        parts = segments.get(whole.id, [])
        (of_features if whole.is_features else of_audio).extend(_as_utterances(whole, parts))
        if whole.is_features:
            spans += [(index, round(part.start / seconds), round(part.end / seconds)) for part in parts]
    return cached_cepstra(of_audio, analysis, {}) + FeatureSet(of_features, speech.cut(spans).frames)


def _cut_here(
    speech: FeatureSet, segments: dict[str, list[_Segment]], data: TrainingData, states_per_phone: int
) -> dict[str, FeatureSet]:
    """The usable segments of this host's `speech`, by the id of their recording."""
    cut = long_enough(_cut(speech, segments, data.front_end.analysis), data.lexicon, states_per_phone, {})
    indices: dict[str, list[int]] = {key: [] for key in segments}
    for index, utterance in enumerate(cut.utterances):
        indices[utterance.id.rpartition("#")[0]].append(index)
    return {key: cut.take(chosen) for key, chosen in indices.items()}


def _shared(here: dict[str, FeatureSet], recordings: Sequence[Utterance]) -> dict[str, FeatureSet]:
    """Adds the other hosts' segments, of whose frames this host learns only the shapes."""

    def outline(cut: FeatureSet) -> list[tuple]:
        pairs = zip(cut.utterances, ArrayStore(cut.frames).items)
        return [
            (utterance.id, utterance.words, utterance.start, utterance.end, item.shape)
            for utterance, item in pairs
        ]

    outlines, by_id = hosts.merged({key: outline(cut) for key, cut in here.items()}), {}
    for whole in (utterance for utterance in recordings if utterance.id in outlines):
        utterances = [
            dataclasses.replace(whole, id=key, words=words, start=start, end=end)
            for key, words, start, end, _ in outlines[whole.id]
        ]
        by_id[whole.id] = FeatureSet(utterances, ArrayStore(Slot(shape) for *_, shape in outlines[whole.id]))
    return by_id | here


def _report(recordings: Sequence[Utterance], segments: dict[str, FeatureSet]) -> None:
    originals = [utterance for utterance in recordings if utterance.speed == 1]
    if unused := [utterance.place or utterance.id for utterance in originals if not segments[utterance.id]]:
        warn(f"training leaves out {listing(unused, 3)}, whose text was not found in the sound. {_REMEDY}.")
    words = sum(len(utterance.words or ()) for utterance in originals)
    kept = [segment for utterance in originals for segment in segments[utterance.id].utterances]
    counted = (
        f"{len(kept)} segments, which hold {sum(len(each.words or ()) for each in kept):,} of {words:,} words"
    )
    log.info(f"Long recordings are cut into {counted}.")


def cut_for_training(data: TrainingData, front_end: FrontEnd, states_per_phone: int) -> TrainingData:
    """Replaces long recordings by those of their segments that fit the text, and trims long silence off the others.

    The detector of `front_end` says what is silence. Returns `data` itself if nothing is cut.
    """
    analysis, speech, digests = data.front_end.analysis, data.train + data.held_out, digests_of(data)
    # Each host cuts the recordings that it has, so a speaker's speech stays on one host.
    with hosts.alone():
        local = speech.local
        here = _cut_here(local, _edges(local, front_end) if analysis.pause else {}, data, states_per_phone)
        here = {key: trimmed for key, trimmed in here.items() if trimmed}
        rest = local.where(lambda utterance: utterance.id not in here)
        if long := [
            utterance for utterance, is_cut in zip(rest.utterances, is_long(rest, analysis)) if is_cut
        ]:
            here |= _cut_here(rest, _cached_segments(rest, data, digests), data, states_per_phone)
    if not (segments := _shared(here, speech.utterances)):
        return data
    long_ids = hosts.merged({utterance.id: True for utterance in long})
    recordings = [utterance for utterance in speech.utterances if utterance.id in long_ids]

    def in_segments(whole: FeatureSet) -> FeatureSet:
        short = whole.where(lambda utterance: utterance.id not in segments)
        return sum(
            (segments[utterance.id] for utterance in whole.utterances if utterance.id in segments), short
        )

    train, held_out = in_segments(data.train), in_segments(data.held_out)
    if not train:
        train, held_out = held_out, train
    if not train:
        names = listing(
            [utterance.place or utterance.id for utterance in recordings if utterance.speed == 1], 3
        )
        remedy = f"{_REMEDY}. Where characters stand for whole syllables, give a lexicon"
        raise InputError(f"the text of {names} was not found in the sound, so it cannot be cut. {remedy}.")
    if recordings and front_end is data.front_end:
        _report(recordings, segments)
    return dataclasses.replace(data, train=train, held_out=held_out)
