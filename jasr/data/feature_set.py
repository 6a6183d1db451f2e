"""Utterances with their frames."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from jaxtyping import Float, Int

from jasr.data.array_store import ArrayStore, store_arrays
from jasr.data.batching import parallel_map
from jasr.data.utterance import Utterance
from jasr.methods.fmllr.transforms import Fmllr
from jasr.runtime import hosts

# As much speech as is worked on at once, so that memory does not grow with the corpus.
_FRAMES_A_PART = 100_000


@dataclasses.dataclass(frozen=True, eq=False)
class FeatureSet:
    """Where an utterance has a warp, Gaussians see its frames only through that.

    The frames may lie on disk. Raw cepstra may be on other hosts too; features are this host's `own`.
    """

    utterances: Sequence[Utterance]
    frames: Sequence[Float[np.ndarray, "T D"]]
    warps: Sequence[Fmllr | None] = ()

    @functools.cached_property
    def _store(self) -> ArrayStore:
        return ArrayStore(self.frames)

    def __len__(self) -> int:
        return len(self.utterances)

    def __add__(self, other: "FeatureSet") -> "FeatureSet":
        warps = [speech.warp(index) for speech in (self, other) for index in range(len(speech))]
        return FeatureSet(
            [*self.utterances, *other.utterances], ArrayStore(self._store.items + other._store.items), warps
        )

    def warp(self, index: int) -> Fmllr | None:
        return self.warps[index] if self.warps else None

    def seen_by(
        self, index: int, rows: Int[np.ndarray, " N"], phones: Int[np.ndarray, " N"]
    ) -> Float[np.ndarray, "N D"]:
        """Some frames of an utterance, each as the Gaussians of its phone see it."""
        frames, warp = self.frames[index].take(rows, 0), self.warp(index)
        return warp.apply(frames, phones) if warp else frames

    @functools.cached_property
    def lengths(self) -> Int[np.ndarray, " U"]:
        return np.array([item.shape[0] for item in self._store.items], np.int64)

    @functools.cached_property
    def offsets(self) -> Int[np.ndarray, " U+1"]:
        """Where each utterance starts when all are laid end to end, and then the frame count."""
        return np.concatenate([[0], np.cumsum(self.lengths)])

    @functools.cached_property
    def _moments(self) -> tuple[Float[np.ndarray, " D"], Float[np.ndarray, " D"]]:
        def sums(part: range) -> list[np.ndarray]:
            frames = np.concatenate(own.take(part).frames, dtype=np.float64)
            return [
                np.array(len(frames)),
                np.ones(len(frames)) @ frames,
                np.einsum("td,td->d", frames, frames),
            ]

        own = self.own
        parts = [part for theirs in hosts.gather(list(parallel_map(sums, own.parts()))) for part in theirs]
        count, first, second = map(sum, zip(*parts))
        return np.float32(first / count), np.float32(np.maximum(second / count - (first / count) ** 2, 1e-4))  # type: ignore[return-value]

    @property
    def mean(self) -> Float[np.ndarray, " D"]:
        """Over all hosts' shares."""
        return self._moments[0]

    @property
    def variance(self) -> Float[np.ndarray, " D"]:
        """Likewise. Never zero, so that floors made from it hold in a constant dimension."""
        return self._moments[1]

    @property
    def own(self) -> "FeatureSet":
        """This host's share."""
        return self.take(filter(self._store.is_here, range(len(self))))

    def gathered(self) -> "FeatureSet":
        """With the other hosts' frames fetched."""
        if hosts.count() == 1:
            return self

        def fetch(part: "FeatureSet") -> list[np.ndarray]:
            own = part.own
            found = hosts.merged(
                {utterance.id: frames for utterance, frames in zip(own.utterances, own.frames)}
            )
            return [found[utterance.id] for utterance in part.utterances]

        return self.with_frames(
            store_arrays(frames for part in self.parts() for frames in fetch(self.take(part)))
        )

    def parts(self, frames: int = _FRAMES_A_PART) -> list[range]:
        """Runs of utterances, of about equal size and at most about `frames` frames."""
        count = -(-int(self.offsets[-1]) // frames)
        bounds = np.searchsorted(
            self.offsets[:-1], np.arange(count) * self.offsets[-1] / max(1, count)
        ).tolist()
        return [range(start, end) for start, end in itertools.pairwise([*bounds, len(self)]) if end > start]

    def mapped(self, function: Callable[[range, "FeatureSet"], Iterable[np.ndarray]]) -> "FeatureSet":
        """With the frames that `function` makes of each part, given its indices and its speech."""
        parts = parallel_map(lambda part: list(function(part, self.take(part))), self.parts())
        return self.with_frames(store_arrays(frames for part in parts for frames in part))

    def take(self, indices: Iterable[int]) -> "FeatureSet":
        chosen = list(indices)
        return FeatureSet(
            [self.utterances[index] for index in chosen],
            ArrayStore(self._store.items[index] for index in chosen),
            [self.warp(index) for index in chosen],
        )

    def cut(self, spans: Sequence[tuple[int, int, int]]) -> "FeatureSet":
        """A stretch for each (utterance, first frame, end)."""
        read = functools.lru_cache(1)(self._store.__getitem__)
        frames = store_arrays(read(index)[start:end].copy() for index, start, end in spans)
        return dataclasses.replace(self.take(index for index, _, _ in spans), frames=frames)

    def where(self, keep: Callable[[Utterance], bool]) -> "FeatureSet":
        return self.take(index for index, utterance in enumerate(self.utterances) if keep(utterance))

    def among(self, other: "FeatureSet") -> "FeatureSet":
        ids = {utterance.id for utterance in other.utterances}
        return self.where(lambda utterance: utterance.id in ids)

    def with_frames(self, frames: Sequence[Float[np.ndarray, "T E"]]) -> "FeatureSet":
        return FeatureSet(self.utterances, frames)

    def with_warps(self, warps: Sequence[Fmllr | None]) -> "FeatureSet":
        return FeatureSet(self.utterances, self.frames, warps)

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
