"""Viterbi Bayesian predictive classification (BPC) inside the beam search, in one pass.

The statistics of a bias depend only on which earlier frames the bias explained, and most tokens agree on those frames.
So each distinct set of frames is one *node*, whose statistics are computed once. Each token finds its node through a
small hash table, whose chains run back through the *cells* that the token's path left, one for each frame. Nodes and
cells are kept in ring buffers, so memory is bounded, and a path forgets whatever has been overwritten.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jasr.bpc.predictive import SCOPES, VECTOR, log_expectation
from jasr.bpc.search import Inputs, Sums, Terms, frame_terms, no_sums, where_known
from jasr.data import FeatureSet
from jasr.decoding import BeamSearch
from jasr.errors import InputError
from jasr.gmm import Gmm
from jasr.hmm.beam.indexing import computed_once, set_at
from jasr.hmm.beam.memory import BeamWithMemory, Survivors
from jasr.hmm.beam.search import Beam
from jasr.hmm.beam.selection import in_blocks, indices_of, leaders_of, ranks_of, with_block
from jasr.methods.bpc.inputs import PathInputs
from jasr.methods.bpc.scorer import PredictiveScorer
from jasr.models import Model
from jasr.models.scoring import CHUNK, Scores
from jasr.numerics import take_rows
from jasr.runtime import register
from jasr.sizes import is_cpu, power_of_two

_BUCKETS, _BLOCK = 32, 128
# The ring buffers' largest sizes. The nodes take 0.3 GB at 40 dimensions.
_MOST_FRAMES, _MOST_NODES = 2048, 1 << 20


class _Cells(NamedTuple):
    """Hash table entries: a bias, the node of that bias's frames so far, and the previous cell in the bucket."""

    biases: Int[Array, " cells"]
    nodes: Int[Array, " cells"]
    earlier: Int[Array, " cells"]


class _Memory(NamedTuple):
    """The tokens' hash tables and the ring buffers. `heads` has each token's latest cell in each bucket, or -1."""

    heads: Int[Array, "S buckets"]
    node_count: Int[Array, ""]
    cells: _Cells
    sums: Sums


def _recall(
    memory: _Memory, heads: Int[Array, " S"], biases: Int[Array, " S"], time: Array
) -> tuple[Array, Array]:
    """Returns each token's node for its bias (-1 if none), and the cell that its new cell will link back to."""
    ring = len(memory.cells.biases)
    oldest = jnp.maximum((time + 1) * len(heads) - ring, 0)

    def read(field: Array, cells: Array) -> Array:
        return take_rows(field, jax.lax.rem(jnp.maximum(cells, 0), ring))

    def misses(cells: Array) -> Array:
        return (cells >= oldest) & (read(memory.cells.biases, cells) != biases)

    def back(state: tuple[Array, Array]) -> tuple[Array, Array]:
        cells = jnp.where(state[1], read(memory.cells.earlier, state[0]), state[0])
        return cells, misses(cells)

    cells = jax.lax.while_loop(lambda state: state[1].any(), back, (heads, misses(heads)))[0]
    rest = jnp.where((cells == heads) & (cells >= oldest), read(memory.cells.earlier, heads), heads)
    return jnp.where(cells >= oldest, read(memory.cells.nodes, cells), -1), rest


def _extend(
    memory: _Memory, prior: Gmm, terms: Terms, survivors: Survivors, parents: Int[Array, " S"]
) -> tuple[_Memory, Int[Array, " S"], Float[Array, " S"]]:
    """Adds this frame to each token's parent node, and returns the new nodes and the rise in their gains.

    A parent below 0 means that the bias has no earlier frames.
    """
    size = len(parents)
    ring = len(memory.sums.gain)
    block = math.gcd(_BLOCK, len(parents))
    leaders = leaders_of([parents], survivors.is_alive)
    is_leader = computed_once((leaders == jnp.arange(size)) & survivors.is_alive)
    chosen, count = indices_of(is_leader, size)
    ranks = take_rows(ranks_of(is_leader)[0], leaders)

    def extend(state: tuple[Sums, Array], cut: Callable, places: Array) -> tuple[Sums, Array]:
        (sums, gains), rows = state, cut(chosen)
        parent, tied = computed_once((take_rows(parents, rows), take_rows(survivors.tied_states, rows)))
        stored = Sums(*(take_rows(field, jax.lax.rem(jnp.maximum(parent, 0), ring)) for field in sums))
        earlier = computed_once(where_known(parent >= 0, stored))
        totals = (
            earlier.precisions + take_rows(terms.precisions, tied),
            earlier.pulls + take_rows(terms.pulls, tied),
        )
        new = computed_once(
            Sums(*totals, log_expectation(Gmm(*(take_rows(field, tied) for field in prior)), *totals))
        )
        in_ring = jax.lax.rem(memory.node_count + places, ring)
        if is_cpu():
            return with_block(sums, new, in_ring), with_block(gains, new.gain - earlier.gain, places)
        in_ring = jnp.where(places < count, in_ring, ring)
        return Sums(
            *(set_at(field, in_ring, rows) for field, rows in zip(sums, new))
        ), new.gain - earlier.gain

    sums, gains = in_blocks(
        extend, (memory.sums, jnp.zeros(size, jnp.float32)), count, size, block * is_cpu()
    )
    node_count = memory.node_count + -(-count // block) * block
    return (
        memory._replace(sums=sums, node_count=node_count),
        memory.node_count + ranks,
        take_rows(gains, ranks),
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class _PredictiveBeam(BeamWithMemory):
    """The memory is that of the biases, for the last `frames` frames."""

    scope: str
    shared: bool
    soft: bool
    frames: int

    def first_memory(self, size: int, inputs: Inputs) -> _Memory:
        _, components, dim = inputs.gmm.means.shape
        buckets = _BUCKETS if self.scope == "path" else 1 if self.shared else components
        nodes = max(min(self.frames * size // 8, _MOST_NODES) // size, 4) * size
        cells = _Cells(*(jnp.zeros(self.frames * size, jnp.int32) for _ in _Cells._fields))
        sums = no_sums(nodes, dim + -dim % VECTOR, jnp.float32)
        return _Memory(jnp.full((size, buckets), -1, jnp.int32), jnp.zeros((), jnp.int32), cells, sums)

    def scorer(self, inputs: Inputs) -> tuple[Any, Callable]:
        gmm, scope, shared = inputs.gmm, self.scope, self.shared
        prior, frames, terms_of = frame_terms(inputs, self.soft)

        def score(memory: _Memory, survivors: Survivors, frame: tuple, time: Array) -> tuple[_Memory, Array]:
            size, buckets = memory.heads.shape
            terms, tied = computed_once(terms_of(frame)), survivors.tied_states
            biases = computed_once(
                tied if shared else tied * gmm.weights.shape[1] + take_rows(terms.labels, tied)
            )
            bucket = jax.lax.rem(biases, buckets)
            forgets = ~survivors.is_alive | (survivors.entered & (scope == "visit"))
            heads = jnp.where(
                forgets, -1, take_rows(memory.heads.ravel(), survivors.sources * buckets + bucket)
            )
            nodes, rest = computed_once(_recall(memory, computed_once(heads), biases, time))
            is_kept = nodes >= jnp.maximum(memory.node_count + size - len(memory.sums.gain), 0)
            memory, nodes, gains = _extend(
                memory, prior, terms, survivors, jnp.where(is_kept, nodes, -1 - biases)
            )

            cells = time * size + jnp.arange(size)
            # Compute all fields first: if a ring buffer were written before it is read, XLA would copy it.
            latest = computed_once(_Cells(biases, nodes, rest))
            written = with_block(memory.cells, latest, jax.lax.rem(cells, len(memory.cells.biases)))
            inherited = jnp.where(forgets[:, None], -1, take_rows(memory.heads, survivors.sources))
            heads = jnp.where(
                (jnp.arange(buckets) == bucket[:, None]) & survivors.is_alive[:, None],
                cells[:, None],
                inherited,
            )
            return memory._replace(heads=heads, cells=written), take_rows(terms.unbiased, tied) + gains

        return frames, score


@register("predictive_beam")
class PredictiveBeamSearch(BeamSearch):
    """The beam search with the biases of a `PredictiveScorer` integrated out, as in `bpc.viterbi`.

    A path remembers up to 2,048 frames. A lattice link keeps the score that it got after its best history. The scorer's
    `loadings`, if any, only widen the variances, and alignment scores each frame independently.

    Attributes:
        scope: As in `jasr.bpc.viterbi`.
        shared: As in `jasr.bpc.viterbi`.
        soft: As in `jasr.bpc.viterbi`.
    """

    scope: str = "path"
    shared: bool = False
    soft: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scope not in SCOPES:
            raise InputError(f"scope cannot be {self.scope!r}. Choose from {', '.join(SCOPES)}.")

    def recursion(self, model: Model, speech: FeatureSet) -> tuple[Beam, Scores]:
        """Returns a recursion whose paths remember their biases, if the scores depend on the path."""
        plain, scores = super().recursion(model, speech)
        if self.scope == "frame" or not isinstance(model.scorer, PredictiveScorer):
            return plain, scores
        frames = min(power_of_two(int(speech.lengths.max(initial=0)) + CHUNK, 512), _MOST_FRAMES)
        options: dict = dict(scope=self.scope, shared=self.shared, soft=self.soft, frames=frames)
        return _PredictiveBeam(**vars(plain), **options), PathInputs(model, speech)
