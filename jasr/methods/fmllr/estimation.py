"""Estimating constrained transforms for groups of utterances: speakers, clusters of them, or corpora."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Float, Int

from jasr.adaptation import Affine, CmllrStats, RegressionClasses, TransformInfo, cmllr_update, phone_classes
from jasr.adaptation.backoff import STRUCTURES
from jasr.adaptation.classes import grouped_states
from jasr.adaptation.cmllr import block_targets, stats_from_targets
from jasr.data.batching import batches, in_tiles, map_alike, pad_rows, parallel_map, round_up
from jasr.data.utterance import Utterance
from jasr.gmm import Gmm
from jasr.gmm.mixture import centre_of
from jasr.methods.fmllr.transforms import Fmllr
from jasr.models.model import FmllrSettings, Model
from jasr.runtime.console import listing, log
from jasr.runtime.kernels import device_count, kernel, sharded, spread
from jasr.training.statistics import emitted_frames, sort_into_blocks
from jasr.training.trainer import Training

_GROUPS_AT_ONCE, _FRAMES_AT_ONCE = 16, 512

_block_targets = sharded(block_targets, (None, 0, 0, 0))
_stats_from_targets = sharded(jax.vmap(stats_from_targets), (0, 0))
_centre_of = kernel(centre_of)


@functools.cache
def _updater(settings: FmllrSettings) -> Callable[..., tuple[Affine, TransformInfo]]:
    def update(gmm: Gmm, stats: CmllrStats, classes: RegressionClasses, present: Affine) -> tuple:
        return jax.vmap(
            lambda own, start: cmllr_update(gmm, own, classes, transforms=start, **settings._asdict())
        )(stats, present)

    return sharded(update, (None, 0, None, 0))


def classes_of_phones(model: Model, count: int) -> Int[np.ndarray, " phones"]:
    """One class; silence and speech; or silence and broad classes."""
    classes = np.zeros(len(model.phones), np.int32)
    classes[model.tree.phones] = phone_classes(model.gmm, model.tree.phones, count).of_gaussian[:, 0]
    return classes


def warp_statistics(
    training: Training,
    bases: Sequence[Fmllr | None],
    groups: Sequence[Sequence[int]],
    classes: Int[np.ndarray, " phones"],
) -> CmllrStats:
    """[groups, classes] statistics of the features under `bases`, with posteriors under the speech's own warps."""
    model, dim, count = training.model, training.model.gmm.means.shape[-1], int(classes.max()) + 1
    order = [index for group in groups for index in group]
    speech, owners = (
        training.speech.take(order),
        np.repeat(np.arange(len(groups)), [len(own) for own in groups]),
    )
    gmm, centre, state_classes = (
        spread(model.gmm),
        np.asarray(_centre_of(model.gmm)),
        classes[model.tree.phones],
    )
    totals = CmllrStats(
        *(np.zeros((len(groups) * count, *shape)) for shape in ((), (dim, dim + 1), (dim, dim + 1, dim + 1)))
    )

    def of_part(part: range) -> Iterator[tuple[int, CmllrStats]]:
        own, occupancies = speech.take(part), [training.occupancies[order[index]] for index in part]
        blocks = sort_into_blocks(model, own, occupancies)
        targets = np.concatenate([_block_targets(gmm, *call) for call in zip(*blocks[:3])]).reshape(
            -1, 2 * dim + 1
        )
        centred = (
            emitted_frames(model, own.with_warps([bases[order[index]] for index in part]), occupancies)
            - centre
        )
        cells = np.concatenate(
            [owners[index] * count + state_classes[own.states] for index, own in zip(part, occupancies)]
        )
        entries = {cell: np.flatnonzero(cells == cell) for cell in np.unique(cells).tolist()}
        tiles = [
            (cell, tile)
            for cell, rows in entries.items()
            for tile in in_tiles(_FRAMES_AT_ONCE, centred[rows], targets[blocks.slots[rows]])
        ]
        return zip(
            (cell for cell, _ in tiles),
            map_alike(_stats_from_targets, [tile for _, tile in tiles], device_count()),
        )

    for found in parallel_map(of_part, speech.parts()):
        for cell, stats in found:
            for total, more in zip(totals, stats):
                total[cell] += more
    return CmllrStats(*(own.astype(np.float32).reshape(len(groups), count, *own.shape[1:]) for own in totals))


def solve_warps(
    model: Model,
    stats: CmllrStats,
    classes: Int[np.ndarray, " phones"],
    present: Sequence[Fmllr | None],
    settings: FmllrSettings,
) -> tuple[list[Fmllr], TransformInfo]:
    """A warp for each row of `stats`, of which there are at most `_GROUPS_AT_ONCE`."""
    count, dim = stats.linear.shape[1:3]
    # A lone speaker should not wait for a whole batch.
    size = round_up(1 if len(present) == 1 else _GROUPS_AT_ONCE, device_count())
    matrices = np.tile(np.eye(dim, dtype=np.float32), (size, count, 1, 1))
    biases = np.zeros(matrices.shape[:-1], np.float32)
    for row, warp in enumerate(present):
        if warp:
            matrices[row], biases[row] = warp.matrices, warp.biases
    padded = jax.tree.map(lambda field: pad_rows(field, size), stats)
    tree = grouped_states(model.gmm, classes[model.tree.phones])
    found = jax.device_get(_updater(settings)(model.gmm, padded, tree, Affine(matrices, biases)))
    transforms, info = jax.tree.map(lambda field: field[: len(present)], found)
    return [Fmllr(classes, *own) for own in zip(*transforms)], info


def warn_of_simpler_transforms(structures: Mapping[str, int], wanted: str) -> None:
    """`structures` has an index into `STRUCTURES` for each speaker or corpus."""
    simpler = [
        f"{name} ({STRUCTURES[own]})" for name, own in structures.items() if own > STRUCTURES.index(wanted)
    ]
    if simpler:
        log.warning(f"too little speech, or too uniform, for a {wanted} transform: {listing(simpler)}.")


@dataclasses.dataclass
class FmllrEstimator:
    """A trainer's `Step` that re-estimates a warp per group, on top of the warps that the speech first had.

    `group_of` gives None for an utterance that is to stay as it is.
    """

    group_of: Callable[[Utterance], str | None]
    classes: Int[np.ndarray, " phones"]
    settings: FmllrSettings
    warps: dict[str, Fmllr] = dataclasses.field(default_factory=dict)
    _bases: dict[str, Fmllr | None] = dataclasses.field(default_factory=dict)

    def __call__(self, training: Training) -> Training:
        speech, is_first = training.speech, not self._bases
        bases = [
            self._bases.setdefault(own.id, speech.warp(index)) for index, own in enumerate(speech.utterances)
        ]
        groups = collections.defaultdict(list)
        for index, utterance in enumerate(speech.utterances):
            if (name := self.group_of(utterance)) is not None:
                groups[name].append(index)

        def estimate(names: Sequence[str]) -> tuple[list[Fmllr], TransformInfo]:
            stats = warp_statistics(training, bases, [groups[name] for name in names], self.classes)
            return solve_warps(
                training.model, stats, self.classes, [self.warps.get(name) for name in names], self.settings
            )

        structures: dict[str, int] = {}
        chunks = batches(list(groups), _GROUPS_AT_ONCE)
        for names, (warps, info) in zip(chunks, parallel_map(estimate, chunks)):
            self.warps.update(zip(names, warps))
            structures.update(zip(names, np.max(info.structure, 1)))
        if is_first:
            warn_of_simpler_transforms(structures, self.settings.structure)
        composed = functools.cache(lambda name, base: base if name is None else self.warps[name].after(base))
        warps = [composed(self.group_of(own), base) for own, base in zip(speech.utterances, bases)]
        return dataclasses.replace(training, speech=speech.with_warps(warps))


def cluster_speakers(
    training: Training, speakers: Sequence[str], count: int, settings: FmllrSettings
) -> dict[str, int]:
    """Groups speakers so that one transform suits each group: k-means, with likelihood as the measure."""
    count = min(count, len(speakers), _GROUPS_AT_ONCE)
    if count == 1:
        return dict.fromkeys(speakers, 0)
    model, indices = training.model, training.speech.by_speaker()
    single, bases = np.zeros(len(model.phones), np.int32), [None] * len(training.speech)
    parts = [
        warp_statistics(training, bases, [indices[name] for name in names], single)
        for names in batches(speakers, _GROUPS_AT_ONCE)
    ]
    stats = jax.tree.map(lambda *own: np.concatenate(own), *parts)
    frames, linear, moments = (np.asarray(field[:, 0], np.float64) for field in stats)
    # The first guess cuts the speakers along the direction in which their wishes differ most.
    pulls = (
        (linear - np.einsum("siai->sia", moments[..., :-1])) / np.maximum(frames, 1)[:, None, None]
    ).reshape(len(frames), -1)
    along = np.linalg.svd(pulls - pulls.mean(0), full_matrices=False)[0][:, 0]
    clusters = np.argsort(np.argsort(along)) * count // len(speakers)
    centre = np.asarray(_centre_of(model.gmm))

    def likelihoods(warp: Fmllr) -> Float[np.ndarray, " speakers"]:
        rows = np.c_[warp.matrices[0], warp.of_class(0, centre) - centre]
        quadratic = np.einsum("sia,ia->s", (moments @ rows[..., None])[..., 0], rows)
        return frames * warp.log_determinants[0] + np.einsum("sia,ia->s", linear, rows) - quadratic / 2

    for _ in range(5):
        members = np.eye(count, dtype=np.float32)[:, clusters]
        pooled = CmllrStats(*(np.tensordot(members, field, 1) for field in stats))
        warps, _ = solve_warps(model, pooled, single, [None] * count, settings)
        clusters = np.argmax([likelihoods(warp) for warp in warps], 0)
    return dict(zip(speakers, clusters.tolist()))
