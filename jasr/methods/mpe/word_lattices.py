"""Word lattices under a weak language model, as the denominator of discriminative training (Povey, 2003)."""

import collections
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jasr.alignment import SparsePosteriors
from jasr.data import FeatureSet
from jasr.data.batching import pad_rows
from jasr.decoding import BeamSearch, Hypothesis
from jasr.discriminative import phone_accuracy
from jasr.graphs.beam.network import AlignedLattice
from jasr.graphs.network import pause_weights
from jasr.language import NgramModel
from jasr.language.ngrams.kneser_ney import NEVER
from jasr.language.ngrams.model import BEGIN, END
from jasr.lattices.lattice import Lattice, Scores, sweep
from jasr.methods.mpe.denominators import Settings, signed_posteriors
from jasr.models import Model, Weights
from jasr.models.scoring import ModelScores
from jasr.ragged import distinct
from jasr.runtime import hosts, kernel, parallel_map
from jasr.sizes import power_of_two

# The beams are wide, since competitors score poorly on training speech, and look-ahead sees that early.
_SEARCH = BeamSearch(beam=26.0, max_active=2048, lattice_beam=18.0)
_LEAST_OCCUPANCY, _STEP = 1e-3, 1e-4


def unigram_of(speech: FeatureSet, model: Model) -> NgramModel:
    """Estimates a unigram from all hosts' transcripts. A stronger model would prune away the competitors."""
    words = (
        (*(word for word in utterance.words or () if word in model.lexicon), END)
        for utterance in speech.utterances
    )
    counts = collections.Counter(itertools.chain(*hosts.gather([*itertools.chain(*words)])))
    total = counts.total()
    return NgramModel(
        {(BEGIN,): NEVER} | {(word,): math.log(count / total) for word, count in counts.items()}, {}
    )


@kernel
def _accuracies(
    phones: Int[Array, "N 1"], bounds: Int[Array, "N 2"], *reference: Array
) -> Float[Array, " N"]:
    return jax.vmap(phone_accuracy, (0, 0, None, None))(phones, bounds, *reference)


class _Competitors(NamedTuple):
    """A lattice of competitors, with fixed state times. Its first link is the transcript, from start to end.

    The stored scores are scaled, and exclude the Gaussians' scores. Link `owners[n]` holds phone `members[n]`.
    """

    lattice: Lattice
    accuracy: Float[np.ndarray, " links"]
    owners: Int[np.ndarray, " N"]
    members: Int[np.ndarray, " N"]
    tied_states: Int[np.ndarray, " columns"]
    columns: Int[np.ndarray, "phones states"]
    bounds: Int[np.ndarray, "phones states+1"]

    def of_links(self, by_phone: Float[np.ndarray, " phones"]) -> Scores:
        return np.bincount(self.owners, by_phone[self.members], len(self.lattice.sources))


def _language_score(model: Model, path: Hypothesis) -> float:
    """Computes a path's language score as a lattice would. A garbage word has no probability, and is left out."""
    known = [word for word in path.words if word in model.word_lm]
    total = model.word_lm.sentence_log_probability(known) - model.word_weights.penalty * len(known)
    taken, passed = pause_weights(model.pause_probability or None)
    pauses_next = [unit.word is None for unit in path.units[1:]] + [False]
    for unit, pauses in zip(path.units, pauses_next):
        if unit.word in model.word_lm:
            total += unit.log_probability + (taken if pauses else passed)
    return total


def _accuracy(
    model: Model, reference: Hypothesis, tied: np.ndarray, bounds: np.ndarray
) -> Float[np.ndarray, " phones"]:
    """Returns the accuracy against `reference` of phones with these tied states and times."""
    size, width = power_of_two(len(tied), 1024), power_of_two(len(reference.phones), 256)
    arcs = pad_rows(model.tree.phones[tied[:, :1]], size), pad_rows(bounds[:, [0, -1]], size)
    said_bounds = np.pad(reference.phone_bounds, (0, width - len(reference.phones)), "edge")
    return np.asarray(_accuracies(*arcs, pad_rows(np.array(reference.phones), width), said_bounds))


def _competitors(
    model: Model, reference: Hypothesis, found: AlignedLattice | None, scale: float
) -> _Competitors:
    visits = np.flatnonzero(reference.entered).reshape(-1, model.tree.roots.shape[1])
    said = (
        np.zeros(len(visits), int),
        reference.tied_states[visits],
        np.c_[visits, reference.phone_bounds[1:]],
    )
    parts: list[tuple] = [said]
    times = np.arange(2)
    ends = np.array([[0], [1]])
    priors = np.array([_language_score(model, reference)])
    if found and not found.lattice.is_partial:
        lattice, (links, *rest) = found.lattice, found.phones()
        parts.append((links + 1, *rest))
        times, ends = lattice.times, np.c_[[0, len(lattice.times) - 1], [lattice.sources, lattice.targets]]
        priors = np.r_[priors, (lattice.scores - lattice.acoustic) / lattice.lm_weight]
    owners, tied, bounds = (np.concatenate(field).astype(np.int32) for field in zip(*parts))
    examples, members = distinct(*tied.T, *bounds.T)
    tied, bounds = tied[examples], bounds[examples]

    loops = model.loop_probabilities[tied]
    transitions = (np.log1p(-loops) + (np.diff(bounds) - 1) * np.log(loops)).sum(1)
    fixed = priors + scale * np.bincount(owners, transitions[members])
    none = np.broadcast_to(0, priors.shape)
    unlabelled = Lattice(times, (None,), ends[0], ends[1], none, fixed, none, none, none, 1.0, 0.0)
    accuracy = np.bincount(owners, _accuracy(model, reference, tied, bounds)[members])
    tied_states, columns = np.unique(tied, return_inverse=True)
    by_phone = columns.reshape(tied.shape).astype(np.int32), bounds
    return _Competitors(unlabelled, accuracy, owners, members.astype(np.int32), tied_states, *by_phone)


def _posteriors(lattice: Lattice, scores: Scores) -> tuple[Scores, float]:
    """Returns the posteriors of the lattice's links, and the log of the total over all paths."""
    forward, backward = (sweep(lattice, scores, np.logaddexp, backwards) for backwards in (False, True))
    return np.exp(forward[lattice.sources] + scores + backward[lattice.targets] - forward[-1]), forward[-1]


def _link_derivatives(settings: Settings, competitors: _Competitors, scores: Scores) -> tuple[float, Scores]:
    """The objective, and its derivative in each link's score."""
    if settings.criterion == "mmi":
        shares, total = _posteriors(competitors.lattice, scores - settings.boost * competitors.accuracy)
        return scores[0] - total, (np.arange(len(scores)) == 0) - shares
    # The gradient equals the posteriors' derivative in the direction of the accuracies: use a central difference.
    above, below = (
        _posteriors(competitors.lattice, scores + step * competitors.accuracy)[0] for step in (_STEP, -_STEP)
    )
    return (above + below) @ competitors.accuracy / 2, (above - below) / (2 * _STEP)


def _derivative(
    settings: Settings, competitors: _Competitors, scores: Float[np.ndarray, "T columns"]
) -> tuple[float, SparsePosteriors]:
    (frames, width), columns = scores.shape, competitors.columns
    totals = np.zeros((frames + 1, width))
    np.cumsum(scores, 0, np.float64, totals[1:])
    starts, ends = competitors.bounds[:, :-1], competitors.bounds[:, 1:]
    emitted = competitors.of_links((totals[ends, columns] - totals[starts, columns]).sum(1))
    scaled = competitors.lattice.acoustic + settings.acoustic_scale * emitted
    objective, by_link = _link_derivatives(settings, competitors, scaled)
    by_visit = np.bincount(competitors.members, by_link[competitors.owners]).repeat(columns.shape[1])
    rises, falls = (
        np.bincount((at * width + columns).ravel(), by_visit, totals.size) for at in (starts, ends)
    )
    derivative = (rises - falls).reshape(totals.shape).cumsum(0)
    rows, kept = np.nonzero(np.abs(derivative) > _LEAST_OCCUPANCY)
    return objective, signed_posteriors(rows, competitors.tied_states[kept], derivative[rows, kept])


class LatticeDenominator:
    """The forced alignment, and the word strings that the starting model finds under a unigram. Accuracy is Povey's."""

    def __init__(self, model: Model, speech: FeatureSet, paths: list[Hypothesis], settings: Settings) -> None:
        self._settings, scale = settings, settings.acoustic_scale
        weights = Weights(1 / scale, model.word_weights.penalty)
        weak = model.replace(word_lm=unigram_of(speech, model), word_weights=weights)
        lattices = _SEARCH.lattices(weak, speech)
        self._competitors = [_competitors(weak, path, found, scale) for found, path in zip(lattices, paths)]

    def __call__(
        self, model: Model, batch: FeatureSet, indices: Sequence[int]
    ) -> tuple[float, list[SparsePosteriors]]:
        chosen = [self._competitors[index] for index in indices]
        matrices = ModelScores(model, batch).matrices(
            range(len(batch)), [competitors.tied_states for competitors in chosen]
        )
        objectives, posteriors = zip(
            *parallel_map(lambda pair: _derivative(self._settings, *pair), zip(chosen, matrices))
        )
        return float(sum(objectives)), list(posteriors)
