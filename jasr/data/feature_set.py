"""`FeatureSet`, which pairs utterances with their frames."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jasr.data.array_store import ArrayStore, Slot, store_arrays
from jasr.data.batching import positions_by_key
from jasr.data.shards import Placement, Shard, excerpt, is_placed, placed, placements, utterance_sums
from jasr.data.utterance import Utterance
from jasr.runtime import hosts, parallel_map

# The frames that are processed at once, so that memory does not grow with the corpus.
_FRAMES_A_PART = 100_000
Numbers = Int[np.ndarray, " N"]


class Activity(NamedTuple):
    """Where an utterance's speech is.

    Attributes:
        counted: The frames of speech and of the pauses beside it, from which normalisation and speaker transforms are
            estimated, `[T]`. None stands for all frames.
        margins: By how many nats each frame is likelier to be speech than noise, `[T]`, or None if that is not known.
        searched: All frames but those of long stretches that are surely silence, `[T]`. None stands for all frames.
    """

    counted: Bool[np.ndarray, " T"] | None = None
    margins: Float[np.ndarray, " T"] | None = None
    searched: Bool[np.ndarray, " T"] | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class FeatureSet:
    """A list of `U` utterances, with an array of frames for each. `+` concatenates two sets.

    The frames may be in memory, on the devices or on disk. In a job on several hosts, raw cepstra may also be on
    another host, but the features that a front end returns are always `local`.

    Attributes:
        utterances: The utterances.
        frames: An array `[T, D]` for each utterance.
        transforms: For each utterance, a `PhoneTransform` that is not yet applied, or None. A scorer sees the
            utterance's frames only through that transform.
        activity: Each utterance's `Activity`, once a front end has looked for its speech.
    """

    utterances: Sequence[Utterance]
    frames: Sequence[Float[np.ndarray, "T D"]]
    transforms: Sequence[Any] = ()
    activity: Sequence[Activity] = ()

    def __post_init__(self) -> None:
        vars(self)["transforms"] = self.transforms or [None] * len(self.utterances)
        vars(self)["activity"] = self.activity or [Activity()] * len(self.utterances)

    @functools.cached_property
    def _items(self) -> list:
        return ArrayStore(self.frames).items

    def __len__(self) -> int:
        return len(self.utterances)

    def __add__(self, other: "FeatureSet") -> "FeatureSet":
        utterances, frames = [*self.utterances, *other.utterances], ArrayStore(self._items + other._items)
        transforms, activity = [*self.transforms, *other.transforms], [*self.activity, *other.activity]
        return FeatureSet(utterances, frames, transforms, activity)

    def seen_by(self, index: int, rows: Numbers, phones: Numbers) -> Float[np.ndarray, "N D"]:
        """Returns some frames of one utterance, after the utterance's phone transform if it has one.

        Args:
            index: The utterance's index.
            rows: The frames to return, `[N]`.
            phones: The phone whose transform applies to each of those frames, `[N]`.

        Returns:
            The frames, `[N, D]`.
        """
        frames, transform = self.frames[index].take(rows, 0), self.transforms[index]
        return transform.by_phone(frames, phones) if transform else frames

    @functools.cached_property
    def lengths(self) -> Int[np.ndarray, " U"]:
        """The number of frames of each utterance, `[U]`."""
        return np.array([item.shape[0] for item in self._items], np.int64)

    @functools.cached_property
    def offsets(self) -> Int[np.ndarray, " U+1"]:
        """Each utterance's first frame if all are concatenated, followed by the total number of frames, `[U + 1]`."""
        return np.concatenate([[0], np.cumsum(self.lengths)])

    @functools.cached_property
    def _moments(self) -> Float[np.ndarray, "2 D"]:
        def sums(part: range) -> tuple:
            frames = np.concatenate(counted_frames(local.take(part)), dtype=np.float64)
            return len(frames), np.ones(len(frames)) @ frames, np.einsum("td,td->d", frames, frames)

        local = self.local
        if local and all(map(is_placed, local._items)):
            counts, totals, squares = counted_sums(local).swapaxes(0, 1)
            parts = [(counts.sum(0), totals.sum(0), (squares + totals**2 / np.maximum(counts, 1)).sum(0))]
        else:
            parts = list(parallel_map(sums, local.parts()))
        by_host = hosts.gather(parts)
        count, first, second = map(sum, zip(*itertools.chain(*by_host)))
        mean, variance = first / count, second / count - (first / count) ** 2
        # A dimension that never varies still needs a variance.
        return np.array([mean, np.where(variance > 1e-12 * mean**2, variance, 1e-4)], np.float32)

    @property
    def mean(self) -> Float[np.ndarray, " D"]:
        """The mean of the counted frames of all hosts, `[D]`."""
        return self._moments[0]

    @property
    def variance(self) -> Float[np.ndarray, " D"]:
        """The variance of the counted frames of all hosts, `[D]`.

        It is never zero, so a variance floor that is derived from it also works in a constant dimension.
        """
        return self._moments[1]

    @property
    def local(self) -> "FeatureSet":
        """The subset of the utterances whose frames are on this host."""
        return self.take(filter(ArrayStore(self._items).is_here, range(len(self))))

    @functools.cached_property
    def _placements(self) -> list[Placement]:
        return placements(placed(ArrayStore(self._items)))

    def resident(self, like: "FeatureSet | None" = None) -> "FeatureSet":
        """Returns the set with its frames placed in shards, which its subsets then share.

        Args:
            like: A larger set whose shard size to use, so that this set can reuse the kernels compiled for that one.
        """
        return dataclasses.replace(
            self, frames=placed(ArrayStore(self._items), like.offsets[-1] if like else 0)
        )

    def parts(self, frames: int = _FRAMES_A_PART) -> list[range]:
        """Splits the utterances' indices into ranges of about equal size, with at most about `frames` frames each."""
        count = -(-int(self.offsets[-1]) // frames)
        bounds = np.searchsorted(self.offsets[:-1], np.arange(count) * self.offsets[-1] / max(1, count))
        return [range(start, end) for start, end in itertools.pairwise([*bounds, len(self)]) if end > start]

    def mapped(self, function: Callable[[range, "FeatureSet"], Iterable[np.ndarray]]) -> "FeatureSet":
        """Returns a set with new frames, which are computed part by part to bound memory.

        Args:
            function: Takes one of the `parts`, as its range of indices and as a `FeatureSet`, and returns a new array
                of frames for each of the part's utterances.
        """
        parts = parallel_map(lambda part: list(function(part, self.take(part))), self.parts())
        return self.with_frames(store_arrays(frames for part in parts for frames in part))

    def take(self, indices: Iterable[int]) -> "FeatureSet":
        """Returns the utterances at `indices`, in that order."""
        chosen = list(indices)
        utterances = [self.utterances[at] for at in chosen]
        frames = (self._items[at] for at in chosen)
        transforms = [self.transforms[at] for at in chosen]
        activity = [self.activity[at] for at in chosen]
        return FeatureSet(utterances, ArrayStore(frames), transforms, activity)

    def cut(self, spans: Sequence[tuple[int, int, int]]) -> "FeatureSet":
        """Returns a set with one excerpt for each span `(utterance index, first frame, end frame)`."""
        frames = ArrayStore(excerpt(self._items[index], start, end) for index, start, end in spans)
        return dataclasses.replace(self.take(index for index, _, _ in spans), frames=frames, activity=())

    def where(self, keep: Callable[[Utterance], bool]) -> "FeatureSet":
        """Returns the utterances for which `keep(utterance)` is true."""
        return self.take(index for index, utterance in enumerate(self.utterances) if keep(utterance))

    def among(self, other: "FeatureSet") -> "FeatureSet":
        """Returns the utterances whose ids are also in `other`."""
        ids = {utterance.id for utterance in other.utterances}
        return self.where(lambda utterance: utterance.id in ids)

    def with_frames(self, frames: Sequence[Float[np.ndarray, "T E"]]) -> "FeatureSet":
        """Returns the same utterances with new `frames`, and without any phone transforms."""
        return FeatureSet(self.utterances, frames, (), self.activity)

    def with_transforms(self, transforms: Sequence[Any]) -> "FeatureSet":
        """Returns the same utterances and frames, with a new phone transform, or None, for each utterance."""
        return FeatureSet(self.utterances, self.frames, transforms, self.activity)

    def by_speaker(self) -> dict[str, list[int]]:
        """Returns a mapping from each speaker to the indices of that speaker's utterances."""
        return positions_by_key([utterance.speaker for utterance in self.utterances])

    def sample(self, frames: int, seed: int) -> "FeatureSet":
        """Returns a random subset of utterances with about `frames` frames in all. With 0, returns the whole set."""
        if not frames or frames >= self.offsets[-1]:
            return self
        order = np.random.default_rng(seed).permutation(len(self))
        return self.take(sorted(order[: 1 + np.searchsorted(np.cumsum(self.lengths[order]), frames)]))


def placements_of(speech: FeatureSet) -> list[Placement]:
    """Where the frames lie on the devices, shard by shard. Frames that are not yet there are uploaded."""
    return speech._placements


def counted_frames(speech: FeatureSet) -> list[Float[np.ndarray, "N D"]]:
    """Each utterance's frames of speech and of the pauses beside it."""
    pairs = zip(speech.frames, speech.activity)
    return [frames if counted is None else frames[counted] for frames, (counted, *_) in pairs]


def counted_sums(speech: FeatureSet) -> Float[np.ndarray, "U 3 D"]:
    """The `utterance_sums` of the `counted_frames`, computed on the devices."""
    return utterance_sums(speech._placements, [activity.counted for activity in speech.activity])


def mapped_on_device(
    speech: FeatureSet, function: Callable[[Placement], Float[Array, "height E"]]
) -> FeatureSet:
    """Returns a set with new frames, which are computed shard by shard on the devices.

    Args:
        speech: The set whose frames are mapped.
        function: Maps one of `placements_of(speech)` to a new shard, `[height, E]`, in which every frame keeps its row.
    """
    places, items = placements(placed(ArrayStore(speech._items))), list(speech._items)
    for shard, place in zip(parallel_map(lambda place: Shard(function(place)), places), places):
        for index, first, length in zip(*(field.tolist() for field in place[1:])):
            items[index] = Slot((length, shard.width), shard, first)
    return speech.with_frames(ArrayStore(items))


def gathered(speech: FeatureSet) -> FeatureSet:
    """Returns the set with all its frames on this host, after fetching those of the other hosts."""

    def fetch(part: FeatureSet) -> list[np.ndarray]:
        local = part.local
        by_id = hosts.merged(
            {utterance.id: frames for utterance, frames in zip(local.utterances, local.frames)}
        )
        return [by_id[utterance.id] for utterance in part.utterances]

    fetched = (frames for part in speech.parts() for frames in fetch(speech.take(part)))
    return speech if hosts.count() == 1 else speech.with_frames(store_arrays(fetched))
