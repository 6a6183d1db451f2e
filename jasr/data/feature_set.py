"""Utterances with their frames."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Float, Int

from jasr.data.array_store import ArrayStore, Slot, store_arrays
from jasr.data.shards import Placement, Shard, is_placed, placed, placements, utterance_sums
from jasr.data.utterance import Utterance
from jasr.runtime import hosts, parallel_map

if TYPE_CHECKING:
    from jasr.frontend import PhoneTransform

# As much speech as is worked on at once, so that memory does not grow with the corpus.
_FRAMES_A_PART = 100_000
Numbers = Int[np.ndarray, " N"]


@dataclasses.dataclass(frozen=True, eq=False)
class FeatureSet:
    """Utterances, and a [T, D] array of `frames` for each. Sets join by `+`.

    The frames may lie on the devices or on disk. Raw cepstra may be on other hosts too; features are always `local`.
    Where an utterance has one of the `transforms`, a scorer sees its frames only through that.
    """

    utterances: Sequence[Utterance]
    frames: Sequence[Float[np.ndarray, "T D"]]
    transforms: Sequence["PhoneTransform | None"] = ()

    def __post_init__(self) -> None:
        vars(self)["transforms"] = self.transforms or [None] * len(self.utterances)

    @functools.cached_property
    def _items(self) -> list:
        return ArrayStore(self.frames).items

    def __len__(self) -> int:
        return len(self.utterances)

    def __add__(self, other: "FeatureSet") -> "FeatureSet":
        utterances, frames = [*self.utterances, *other.utterances], ArrayStore(self._items + other._items)
        return FeatureSet(utterances, frames, [*self.transforms, *other.transforms])

    def seen_by(self, index: int, rows: Numbers, phones: Numbers) -> Float[np.ndarray, "N D"]:
        """Some frames of an utterance, each as the states of its phone see it."""
        frames, transform = self.frames[index].take(rows, 0), self.transforms[index]
        return transform.by_phone(frames, phones) if transform else frames

    @functools.cached_property
    def lengths(self) -> Int[np.ndarray, " U"]:
        return np.array([item.shape[0] for item in self._items], np.int64)

    @functools.cached_property
    def offsets(self) -> Int[np.ndarray, " U+1"]:
        """Where each utterance starts when all are laid end to end, and then the frame count."""
        return np.concatenate([[0], np.cumsum(self.lengths)])

    @functools.cached_property
    def _moments(self) -> Float[np.ndarray, "2 D"]:
        def sums(part: range) -> tuple:
            frames = np.concatenate(local.take(part).frames, dtype=np.float64)
            return len(frames), np.ones(len(frames)) @ frames, np.einsum("td,td->d", frames, frames)

        local = self.local
        if local and all(map(is_placed, local._items)):
            counts, totals, squares = utterance_sums(local.placements).swapaxes(0, 1)
            parts = [(counts.sum(0), totals.sum(0), (squares + totals**2 / np.maximum(counts, 1)).sum(0))]
        else:
            parts = list(parallel_map(sums, local.parts()))
        by_host = hosts.gather(parts)
        count, first, second = map(sum, zip(*itertools.chain(*by_host)))
        return np.array([first / count, np.maximum(second / count - (first / count) ** 2, 1e-4)], np.float32)

    @property
    def mean(self) -> Float[np.ndarray, " D"]:
        """Over all hosts' shares."""
        return self._moments[0]

    @property
    def variance(self) -> Float[np.ndarray, " D"]:
        """Likewise. Never zero, so that floors made from it hold in a constant dimension."""
        return self._moments[1]

    @property
    def local(self) -> "FeatureSet":
        """This host's share."""
        return self.take(filter(ArrayStore(self._items).is_here, range(len(self))))

    @functools.cached_property
    def placements(self) -> list[Placement]:
        """Where the frames lie on the devices. Any that are not yet there are uploaded."""
        return placements(placed(ArrayStore(self._items)))

    def resident(self, like: "FeatureSet | None" = None) -> "FeatureSet":
        """With its frames in shards, in which its subsets then find them.

        A small set that is placed `like` a larger one runs in the kernels that were compiled for that.
        """
        return dataclasses.replace(
            self, frames=placed(ArrayStore(self._items), like.offsets[-1] if like else 0)
        )

    def mapped_on_device(self, function: Callable[[Placement], Float[Array, "height E"]]) -> "FeatureSet":
        """With the frames that `function` makes of each shard, each in the row that it had."""
        places, items = placements(placed(ArrayStore(self._items))), list(self._items)
        for shard, place in zip(parallel_map(lambda place: Shard(function(place)), places), places):
            for index, first, length in zip(*(field.tolist() for field in place[1:])):
                items[index] = Slot((length, shard.width), shard, first)
        return self.with_frames(ArrayStore(items))

    def gathered(self) -> "FeatureSet":
        """With the other hosts' frames fetched."""

        def fetch(part: "FeatureSet") -> list[np.ndarray]:
            local = part.local
            by_id = hosts.merged({said.id: frames for said, frames in zip(local.utterances, local.frames)})
            return [by_id[utterance.id] for utterance in part.utterances]

        fetched = (frames for part in self.parts() for frames in fetch(self.take(part)))
        return self if hosts.count() == 1 else self.with_frames(store_arrays(fetched))

    def parts(self, frames: int = _FRAMES_A_PART) -> list[range]:
        """Runs of utterances, of about equal size and at most about `frames` frames."""
        count = -(-int(self.offsets[-1]) // frames)
        bounds = np.searchsorted(self.offsets[:-1], np.arange(count) * self.offsets[-1] / max(1, count))
        return [range(start, end) for start, end in itertools.pairwise([*bounds, len(self)]) if end > start]

    def mapped(self, function: Callable[[range, "FeatureSet"], Iterable[np.ndarray]]) -> "FeatureSet":
        """With the frames that `function` makes of each part, given its indices and its speech."""
        parts = parallel_map(lambda part: list(function(part, self.take(part))), self.parts())
        return self.with_frames(store_arrays(frames for part in parts for frames in part))

    def take(self, indices: Iterable[int]) -> "FeatureSet":
        chosen = list(indices)
        utterances, frames = [self.utterances[at] for at in chosen], (self._items[at] for at in chosen)
        return FeatureSet(utterances, ArrayStore(frames), [self.transforms[at] for at in chosen])

    def cut(self, spans: Sequence[tuple[int, int, int]]) -> "FeatureSet":
        """A stretch for each (utterance, first frame, end)."""
        read = functools.lru_cache(1)(self.frames.__getitem__)
        frames = store_arrays(read(index)[start:end].copy() for index, start, end in spans)
        return dataclasses.replace(self.take(index for index, _, _ in spans), frames=frames)

    def where(self, keep: Callable[[Utterance], bool]) -> "FeatureSet":
        return self.take(index for index, utterance in enumerate(self.utterances) if keep(utterance))

    def among(self, other: "FeatureSet") -> "FeatureSet":
        ids = {utterance.id for utterance in other.utterances}
        return self.where(lambda utterance: utterance.id in ids)

    def with_frames(self, frames: Sequence[Float[np.ndarray, "T E"]]) -> "FeatureSet":
        return FeatureSet(self.utterances, frames)

    def with_transforms(self, transforms: Sequence["PhoneTransform | None"]) -> "FeatureSet":
        return FeatureSet(self.utterances, self.frames, transforms)

    def by_speaker(self) -> dict[str, list[int]]:
        indices = collections.defaultdict(list)
        for index, utterance in enumerate(self.utterances):
            indices[utterance.speaker].append(index)
        return dict(indices)

    def sample(self, frames: int, seed: int) -> "FeatureSet":
        """Random utterances, about `frames` frames in all; zero means every one."""
        if not frames or frames >= self.offsets[-1]:
            return self
        order = np.random.default_rng(seed).permutation(len(self))
        return self.take(sorted(order[: 1 + np.searchsorted(np.cumsum(self.lengths[order]), frames)]))
