"""Training batches of one shape: utterances are laid end to end, and cut into chunks."""

import dataclasses
import functools
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from ml_collections import ConfigDict

from jasr.data.batching import pad_rows
from jasr.language.ngrams.model import NgramModel, log_probabilities
from jasr.methods.neural.augmentation import Masks, SpecAugment
from jasr.methods.neural.targets import Labels, joined
from jasr.models import Model
from jasr.numerics import Leaf
from jasr.runtime import device_count, hosts
from jasr.sizes import round_up

# Batches whose chunks are shuffled together, so that each has many speakers.
_BATCHES_A_BLOCK = 16


class Chunks(NamedTuple):
    """B chunks, each with the arguments of `discriminative.aligned_numerator`. One of length 0 is padding.

    `frames` are `Masks` until `ChunkSource.loaded` gathers them on the devices.
    """

    frames: Float[Leaf, "B T D"]
    lengths: Int[Leaf, " B"]  # In rows of scores.
    columns: Int[Leaf, "B N 2"]
    bounds: Int[Leaf, "B N+1"]
    counts: Int[Leaf, " B"]
    weights: Float[Leaf, "B N"]
    seeds: Int[Leaf, " B"]


def in_parts(chunks: Chunks, size: int) -> list[Chunks]:
    firsts = range(0, len(chunks.lengths), size)
    return [jax.tree.map(operator.itemgetter(slice(first, first + size)), chunks) for first in firsts]


class Block(NamedTuple):
    """A run of `batches` consecutive batches of an epoch, starting at batch `first`."""

    epoch: int
    first: int
    batches: int


@dataclasses.dataclass(frozen=True, eq=False)
class ChunkSource:
    """Makes chunks of this host's utterances, whose `labels` are in frames. Blocks are repeatable, for resuming."""

    model: Model
    augment: SpecAugment
    labels: dict[int, Labels]  # By the utterance's index in the augmenter's features.
    lm: NgramModel
    settings: ConfigDict
    seed: int

    @property
    def size(self) -> int:
        """The number of chunks that this host adds to each batch."""
        return -(-self.settings.batch // hosts.count())

    @functools.cached_property
    def _rows(self) -> Int[np.ndarray, " U"]:
        return self.model.score_lengths(self.augment.inputs.features)

    @functools.cached_property
    def batches(self) -> int:
        """The number of batches in an epoch. It is equal on all hosts, so a host with less speech repeats some."""
        rows = sum(hosts.gather(int(self._rows[list(self.labels)].sum())))
        return -(-rows // (self.size * hosts.count() * self.settings.chunk))

    def blocks(self, epoch: int) -> list[Block]:
        firsts = range(0, self.batches, _BATCHES_A_BLOCK)
        return [Block(epoch, first, min(_BATCHES_A_BLOCK, self.batches - first)) for first in firsts]

    @functools.lru_cache(1)  # noqa: B019
    def _order(self, epoch: int) -> tuple[Int[np.ndarray, " N"], Int[np.ndarray, " N+1"]]:
        """The epoch's utterances, and the row at which each starts."""
        order = np.random.default_rng([self.seed, epoch]).permutation(list(self.labels))
        order = np.tile(order, -(-self.batches * self.size * self.settings.chunk // self._rows[order].sum()))
        return order, np.cumsum([0, *self._rows[order]])

    def _utterance(self, index: int, rng: np.random.Generator | None) -> tuple[Masks, Labels]:
        """Returns an utterance's frames and labels. With `rng`, the frames are masked and shifted within a row."""
        masks, factor = self.augment.masks(index, rng), self.model.subsampling
        offset = int(rng.integers(factor)) - factor // 2 if rng else 0
        kept = np.arange(self._rows[index] * factor) + offset
        return Masks(*(field.take(kept, 0, mode="clip") for field in masks)), self.labels[index].subsampled(
            factor, offset
        )

    def _cut(self, utterances: Sequence[tuple[Masks, Labels]], starts: Int[np.ndarray, " B"]) -> Chunks:
        masks = map(np.concatenate, zip(*(each[0] for each in utterances)))
        labels = joined([each[1] for each in utterances])
        chunk, tolerance, factor = self.settings.chunk, self.settings.tolerance, self.model.subsampling
        names = [self.model.phones[phone] for phone in labels.phones.tolist()]
        firsts = np.searchsorted(labels.bounds[1:], starts - tolerance, "right")
        counts = np.searchsorted(labels.bounds[:-1], starts + chunk + tolerance) - firsts
        places = firsts[:, None] + np.arange(chunk + 2 * tolerance + 1)
        frames = starts[:, None] * factor + np.arange(chunk * factor)
        return Chunks(
            Masks(*(field.take(frames, 0, mode="clip") for field in masks)),
            np.minimum(chunk, labels.bounds[-1] - starts).astype(np.int32),
            labels.columns(self.model.tree).take(places[:, :-1], 0, mode="clip"),
            (labels.bounds.take(places, mode="clip") - starts[:, None]).astype(np.int32),
            counts.astype(np.int32),
            np.array(log_probabilities(self.lm, names), np.float32).take(places[:, :-1], mode="clip"),
            np.zeros(len(starts), np.uint32),
        )

    def _batched(self, chunks: Chunks) -> Iterator[Chunks]:
        pad = functools.partial(pad_rows, rows=round_up(self.size, device_count()))
        return (jax.tree.map(pad, batch) for batch in in_parts(chunks, self.size))

    def loaded(self, chunks: Chunks) -> Chunks:
        return chunks._replace(frames=self.augment(chunks.frames))

    def training_batches(self, block: Block) -> Iterator[Chunks]:
        (order, offsets), chunk = self._order(block.epoch), self.settings.chunk
        rng = np.random.default_rng([self.seed, hosts.index(), block.epoch, block.first])
        starts = chunk * (block.first * self.size + rng.permutation(block.batches * self.size))
        first, end = np.searchsorted(offsets, [starts.min(), starts.max() + chunk - 1], "right")
        utterances = [self._utterance(index, rng) for index in order[first - 1 : end]]
        chunks = self._cut(utterances, starts - offsets[first - 1])
        return self._batched(chunks._replace(seeds=rng.integers(2**32, size=len(starts), dtype=np.uint32)))

    def plain_batches(self) -> list[Chunks]:
        """Returns batches that cover every utterance once, with no augmentation."""
        if not self.labels:
            return []
        starts = np.arange(0, self._rows[list(self.labels)].sum(), self.settings.chunk)
        return list(self._batched(self._cut([self._utterance(index, None) for index in self.labels], starts)))
