"""Estimating constrained transforms for groups of utterances: speakers, clusters of them, or corpora."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jasr.adaptation import Affine, CmllrStats, RegressionClasses, TransformInfo, cmllr_update, phone_classes
from jasr.adaptation.backoff import STRUCTURES
from jasr.adaptation.classes import grouped_states
from jasr.data import Utterance
from jasr.data.batching import pad_rows, positions_by_key
from jasr.gmm import Gmm
from jasr.methods.fmllr.transforms import Fmllr
from jasr.models import Model
from jasr.runtime import chunks, device_count, hosts, listing, log, parallel_map, remember, sharded
from jasr.sizes import round_up
from jasr.training import Training
from jasr.training.feature_statistics import centre_of, feature_statistics

_IN_WORDS = {
    "block": "a block-diagonal one",
    "diagonal": "a diagonal one",
    "bias": "only a bias",
    "identity": "none",
}

_GROUPS_AT_ONCE = 16
ANCHOR = "the in-domain speech"


class FmllrSettings(NamedTuple):
    """Options of `adaptation.cmllr_update`."""

    structure: str = "full"
    min_frames: float = 200.0
    prior_frames: float = 100.0


@functools.partial(sharded, in_axes=(None, 0, None, 0), static=1)
def _update(
    settings: FmllrSettings, gmm: Gmm, stats: CmllrStats, classes: RegressionClasses, starts: Affine
) -> tuple[Affine, TransformInfo]:
    def of_group(stats: CmllrStats, start: Affine) -> tuple:
        return cmllr_update(gmm, stats, classes, transforms=start, **settings._asdict())

    return jax.vmap(of_group)(stats, starts)


def classes_of_phones(model: Model, count: int) -> Int[np.ndarray, " phones"]:
    """Groups phones into `count` classes: one for all, silence and speech, or silence and broad classes."""
    classes = np.zeros(len(model.phones), np.int32)
    classes[model.tree.phones] = phone_classes(model.gmm, model.tree.phones, count).of_gaussian[:, 0]
    return classes


def _solve(
    model: Model, stats: CmllrStats, classes: np.ndarray, present: list[Fmllr | None], settings: FmllrSettings
) -> tuple[list[Fmllr], TransformInfo]:
    """A transform for each row of `stats`, of which there are at most `_GROUPS_AT_ONCE`."""
    count, dim = stats.linear.shape[1:3]
    # A lone speaker should not wait for a whole batch.
    size = round_up(1 if len(present) == 1 else _GROUPS_AT_ONCE, device_count())
    matrices = np.tile(np.eye(dim, dtype=np.float32), (size, count, 1, 1))
    biases = np.zeros(matrices.shape[:-1], np.float32)
    for row, transform in enumerate(present):
        if transform:
            matrices[row], biases[row] = transform.matrices, transform.biases
    padded = jax.tree.map(lambda field: pad_rows(field, size), stats)
    tree = grouped_states(model.gmm, classes[model.tree.phones])
    solved = jax.device_get(_update(settings, model.gmm, padded, tree, Affine(matrices, biases)))
    affines, info = jax.tree.map(lambda field: field[: len(present)], solved)
    return [Fmllr(classes, *affine) for affine in zip(*affines)], info


def warn_of_simpler_transforms(structures: Mapping[str, int], wanted: str) -> None:
    """`structures` has an index into `STRUCTURES` for each speaker or corpus."""
    limit = STRUCTURES.index(wanted)
    if simpler := [
        f"`{name}` gets {_IN_WORDS[STRUCTURES[at]]}" for name, at in structures.items() if at > limit
    ]:
        problem = f"too little speech, or too uniform, for a {wanted} transform"
        log.warning(f"{problem}: {listing(simpler)}. More speech would adapt better.")


def _moved(model: Model, transform: Fmllr) -> Model:
    """Moves the model's Gaussians to match the transformed features, as far as diagonal variances allow."""
    classes, (weights, means, variances) = transform.classes[model.tree.phones], model.gmm
    matrices = transform.matrices[classes].swapaxes(1, 2)
    return model.with_gmm(
        Gmm(weights, means @ matrices + transform.biases[classes, None], variances @ matrices**2)
    )


@dataclasses.dataclass
class FmllrEstimator:
    """A trainer's step that re-estimates a transform per group, on top of those that the speech first had.

    `group_of` gives None for an utterance that is to stay as it is. Each host fits its own groups, unless they are
    listed as `shared`: then all hosts fit them all, to the sum of their statistics. If the group `ANCHOR` is among
    those, its map is fitted too, and then taken back out of all the maps and the Gaussians.
    """

    group_of: Callable[[Utterance], str | None]
    classes: Int[np.ndarray, " phones"]
    settings: FmllrSettings
    shared: Sequence[str] = ()
    transforms: dict[str, Fmllr] = dataclasses.field(default_factory=dict)
    _bases: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __call__(self, training: Training) -> Training:
        speech, fitted, is_first = training.speech, self.transforms, not self._bases
        bases = list(
            map(self._bases.setdefault, (utterance.id for utterance in speech.utterances), speech.transforms)
        )
        group_names = list(map(self.group_of, speech.utterances))
        groups = {name: rows for name, rows in positions_by_key(group_names).items() if name is not None}

        def estimate(names: Sequence[str]) -> tuple[list[Fmllr], TransformInfo]:
            members = [groups.get(name, []) for name in names]
            present = [*map(fitted.get, names)]
            stats = feature_statistics(training, bases, members, self.classes)
            stats = hosts.total(stats) if self.shared else stats
            return _solve(training.model, stats, self.classes, present, self.settings)

        heard = hosts.merged(dict.fromkeys(groups, True)) if self.shared else groups
        order = [name for name in self.shared or groups if name in heard]
        structures, batches = dict[str, int](), chunks(order, _GROUPS_AT_ONCE)
        # Hosts meet on the main thread only.
        solved = map(estimate, batches) if self.shared else parallel_map(estimate, batches)
        for names, (transforms, info) in zip(batches, remember(lambda: list(solved))):
            fitted.update(zip(names, transforms))
            structures.update(zip(names, np.max(info.structure, 1)))
        if is_first:
            warn_of_simpler_transforms(structures, self.settings.structure)
        if ANCHOR in self.shared and ANCHOR in fitted:
            back = fitted.pop(ANCHOR).inverse()
            fitted.update({name: back.after(transform) for name, transform in fitted.items()})
            training = training._replace(model=_moved(training.model, back))
        composed = functools.cache(lambda name, base: fitted[name].after(base) if name in fitted else base)
        return training._replace(speech=speech.with_transforms(list(map(composed, group_names, bases))))


def transform_gain(training: Training, rows: list[int], settings: FmllrSettings) -> float:
    """What one map for these utterances, and those of the other hosts, would add to a frame's log likelihood."""
    single = np.zeros(len(training.model.phones), np.int32)
    stats = hosts.total(feature_statistics(training, [None] * len(training.speech), [rows], single))
    info = _solve(training.model, stats, single, [None], settings)[1]
    return float(np.sum(info.gain) / max(1.0, np.sum(stats.frames)))


def cluster_speakers(training: Training, speakers: list[str], count: int, settings: FmllrSettings) -> dict:
    """Each speaker's cluster, such that one transform suits each: k-means, with likelihood as the measure."""
    count = min(count, len(speakers), _GROUPS_AT_ONCE)
    if count == 1:
        return dict.fromkeys(speakers, 0)
    model, indices = training.model, training.speech.by_speaker()
    single, bases = np.zeros(len(model.phones), np.int32), [None] * len(training.speech)
    batches = chunks([indices.get(speaker, []) for speaker in speakers], _GROUPS_AT_ONCE)
    parts = [hosts.total(feature_statistics(training, bases, rows, single)) for rows in batches]
    stats = CmllrStats(*map(np.concatenate, zip(*parts)))
    frames, linear, moments = (np.asarray(field[:, 0], np.float64) for field in stats)
    # The first guess cuts the speakers along the direction in which their wishes differ most.
    pulls = (linear - np.einsum("siai->sia", moments[..., :-1])).reshape(len(frames), -1)
    pulls = pulls / np.maximum(frames, 1)[:, None]
    along = np.linalg.svd(pulls - pulls.mean(0), full_matrices=False)[0][:, 0]
    clusters = np.argsort(np.argsort(along)) * count // len(speakers)
    centre = np.asarray(centre_of(model.gmm))

    def likelihoods(transform: Fmllr) -> Float[np.ndarray, " speakers"]:
        rows = np.c_[transform.matrices[0], transform.of_class(0, centre) - centre]
        quadratic = np.einsum("sia,ia->s", (moments @ rows[..., None])[..., 0], rows)
        return frames * transform.log_determinant[0] + np.einsum("sia,ia->s", linear, rows) - quadratic / 2

    for _ in range(5):
        members = np.eye(count, dtype=np.float32)[:, clusters]
        pooled = CmllrStats(*(np.tensordot(members, field, 1) for field in stats))
        transforms, _ = _solve(model, pooled, single, [None] * count, settings)
        clusters = np.argmax(list(map(likelihoods, transforms)), 0)
    return dict(zip(speakers, clusters.tolist()))
