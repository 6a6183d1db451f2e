"""Utterances with their frames."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from jaxtyping import Float, Int

from jasr.corpora.utterance import Utterance
from jasr.recipes.warp import Warp


@dataclasses.dataclass(frozen=True, eq=False)
class Speech:
    """Where an utterance has a warp, Gaussians see its frames only through that."""

    utterances: Sequence[Utterance]
    frames: Sequence[Float[np.ndarray, "T D"]]
    warps: Sequence[Warp | None] = ()

    def __len__(self) -> int:
        return len(self.utterances)

    def __add__(self, other: "Speech") -> "Speech":
        warps = [speech.warp(index) for speech in (self, other) for index in range(len(speech))]
        return Speech([*self.utterances, *other.utterances], [*self.frames, *other.frames], warps)

    def warp(self, index: int) -> Warp | None:
        return self.warps[index] if self.warps else None

    def seen_by(
        self, index: int, rows: Int[np.ndarray, " N"], phones: Int[np.ndarray, " N"]
    ) -> Float[np.ndarray, "N D"]:
        """Some frames of an utterance, each as the Gaussians of its phone see it."""
        frames, warp = self.frames[index].take(rows, 0), self.warp(index)
        return warp.apply(frames, phones) if warp else frames

    @functools.cached_property
    def lengths(self) -> Int[np.ndarray, " U"]:
        return np.array([len(frames) for frames in self.frames], np.int64)

    @functools.cached_property
    def offsets(self) -> Int[np.ndarray, " U+1"]:
        """Where each utterance starts when all are laid end to end, and then the frame count."""
        return np.concatenate([[0], np.cumsum(self.lengths)])

    @functools.cached_property
    def mean(self) -> Float[np.ndarray, " D"]:
        total = np.sum([frames.sum(0) for frames in self.frames], 0, dtype=np.float64)
        return (total / self.offsets[-1]).astype(np.float32)

    @functools.cached_property
    def variance(self) -> Float[np.ndarray, " D"]:
        """Never zero, so that floors made from it hold in a constant dimension."""
        total = np.sum([np.square(frames - self.mean).sum(0) for frames in self.frames], 0, dtype=np.float64)
        return np.maximum(total / self.offsets[-1], 1e-4).astype(np.float32)

    def take(self, indices: Iterable[int]) -> "Speech":
        chosen = list(indices)
        return Speech(
            [self.utterances[index] for index in chosen],
            [self.frames[index] for index in chosen],
            [self.warp(index) for index in chosen],
        )

    def cut(self, spans: Sequence[tuple[int, int, int]]) -> "Speech":
        """A stretch for each (utterance, first frame, end)."""
        whole = self.take(index for index, _, _ in spans)
        return dataclasses.replace(
            whole, frames=[own[start:end] for own, (_, start, end) in zip(whole.frames, spans)]
        )

    def where(self, keep: Callable[[Utterance], bool]) -> "Speech":
        return self.take(index for index, utterance in enumerate(self.utterances) if keep(utterance))

    def with_frames(self, frames: Sequence[Float[np.ndarray, "T E"]]) -> "Speech":
        return Speech(self.utterances, frames)

    def with_warps(self, warps: Sequence[Warp | None]) -> "Speech":
        return Speech(self.utterances, self.frames, warps)

    def by_speaker(self) -> dict[str, list[int]]:
        indices = collections.defaultdict(list)
        for index, utterance in enumerate(self.utterances):
            indices[utterance.speaker].append(index)
        return dict(indices)

    def sample(self, frames: int, seed: int) -> "Speech":
        """Random utterances, about `frames` frames in all; zero means every one."""
        if not frames or frames >= self.offsets[-1]:
            return self
        order = np.random.default_rng(seed).permutation(len(self))
        return self.take(sorted(order[: 1 + np.searchsorted(np.cumsum(self.lengths[order]), frames)]))
