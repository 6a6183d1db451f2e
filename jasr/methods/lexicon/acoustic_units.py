"""Acoustic subword units and their first models (Holter and Svendsen, section 2)."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jasr import subwords
from jasr.alignment.posteriors import hard_posteriors
from jasr.data import FeatureSet, Utterance
from jasr.data.batching import stack_padded
from jasr.decoding import Hypothesis
from jasr.errors import InputError
from jasr.frontend import Analysis
from jasr.frontend.cache import cached_cepstra
from jasr.gmm import Gmm, quantize
from jasr.graphs.trees.tree import SILENCE_PHONE, monophone_tree
from jasr.language.lexicon import GARBAGE, SILENCE
from jasr.methods.lexicon.tokens import NO_TOKENS, places_in
from jasr.models import GaussianScorer, Model
from jasr.runtime import hosts, kernel
from jasr.training import Trainer, Training

_NOT_UNITS = (SILENCE, GARBAGE)
# Word tokens with more frames than this are segmented in pieces.
_PIECE = 96
# The first models are soon re-estimated on everything, so this much speech will do for them.
_MOST_FRAMES = 400_000
_GROWTH_ITERATIONS = 6


class _Sample(NamedTuple):
    """An utterance for making the first units. `words` has each word's start and end frame."""

    place: int
    cepstra: Float[np.ndarray, "T order"]
    features: Float[np.ndarray, "T D"]
    words: Int[np.ndarray, "W 2"]


@functools.partial(kernel, static=(3,))
def _segment(pieces: jax.Array, rate: float, lengths: jax.Array, min_frames: int) -> jax.Array:
    return subwords.segment_at_rate(pieces, rate, lengths, min_frames=min_frames, max_frames=_PIECE // 2)


@functools.partial(kernel, static=(2, 3))
def _label(cepstra: Float[Array, "T D"], starts: Bool[Array, " T"], segments: int, size: int) -> Array:
    codebook = quantize(subwords.segment_centroids(cepstra, starts)[:segments], size)
    return subwords.label_segments(codebook, cepstra, starts)


_unit_models = kernel(lambda count, *given: subwords.unit_models(*given, components=count), static=(0, 4))


def _lpc_cepstra(model: Model, speech: FeatureSet, order: int) -> list[Float[np.ndarray, "T order"]]:
    """Computes LPC cepstra minus each speaker's mean, so that units model sounds and not microphones.

    Stored features have no audio, so they are segmented as the model sees them.
    """
    if any(utterance.is_features for utterance in speech.utterances):
        return list(speech.frames)
    options, count = model.front_end.analysis.options, order + 1
    options = dataclasses.replace(options, cepstra=count, mel_bins=max(options.mel_bins, count), lifter=0.0)
    analysis = Analysis("lpcc", options, pause=model.front_end.analysis.pause)
    with hosts.alone():
        cepstra = cached_cepstra(speech.utterances, analysis, {})
        means = {speaker: cepstra.take(indices).mean for speaker, indices in cepstra.by_speaker().items()}
    return [
        (frames - means[utterance.speaker])[:, 1:]
        for utterance, frames in zip(cepstra.utterances, cepstra.frames)
    ]


@hosts.on_first
def _first_units(
    samples: Sequence[_Sample], settings: Any, seconds: float
) -> tuple[Gmm, Float[np.ndarray, " J"], Int[np.ndarray, " N"], Bool[np.ndarray, " N"]]:
    """Returns the units' Gaussians and self-loop probabilities, each frame's unit, and where segments start."""
    cepstra = np.concatenate([sample.cepstra for sample in samples])
    offsets = np.cumsum([0, *(len(sample.features) for sample in samples)])
    tokens = (offset + np.arange(*span) for offset, sample in zip(offsets, samples) for span in sample.words)
    pieces = [piece for rows in tokens for piece in np.array_split(rows, -(-len(rows) // _PIECE))]
    lengths, spoken = np.array([*map(len, pieces)], np.int32), np.concatenate(pieces)
    padded = stack_padded([cepstra[rows] for rows in pieces], (len(pieces), _PIECE, cepstra.shape[1]))
    min_frames = int(np.clip(round(settings.min_ms / 1000 / seconds), 1, _PIECE // 4))
    cuts = np.asarray(_segment(padded, settings.rate * seconds, lengths, min_frames))
    cuts = cuts[np.arange(_PIECE) < lengths[:, None]]
    segments, size = int(cuts.sum()), settings.size
    if segments < size:
        raise InputError(f"{segments} segments are too few for {size} units. Lower config.subwords.size.")

    labels = np.full(len(cepstra), SILENCE_PHONE, np.int32)
    labels[spoken] = len(_NOT_UNITS) + np.asarray(_label(cepstra[spoken], cuts, segments, size))
    starts = np.diff(labels, prepend=-1) != 0
    starts[spoken], starts[offsets[:-1]] = cuts, True
    frames = np.concatenate([sample.features for sample in samples])
    gmm, loops = jax.device_get(
        _unit_models(settings.components, frames, labels, starts, len(_NOT_UNITS) + size)
    )
    return gmm, loops, labels, starts


def initial_units(
    model: Model, speech: FeatureSet, paths: Sequence[Hypothesis], trainer: Trainer, corpus: FeatureSet
) -> Model:
    """Builds a model of acoustic units, with no lexicon yet. Words are segmented, and pauses train a silence state.

    `corpus` lists all hosts' utterances. The hosts share one threshold and one codebook, so their samples are pooled.
    """
    size, indices = trainer.settings.size, {place: at for at, place in enumerate(places_in(corpus, speech))}
    aligned = np.sort(np.concatenate(hosts.gather(np.array([*indices], np.int64))))
    chosen = aligned[:: 1 + int(corpus.lengths[aligned].sum()) // _MOST_FRAMES].tolist()
    here = {place: indices[place] for place in chosen if place in indices}
    speech, paths = speech.take(here.values()), [paths[index] for index in here.values()]
    words = (np.array([span for unit, *span in path.spans if unit.word is not None], int) for path in paths)
    local = map(_Sample, here, _lpc_cepstra(model, speech, trainer.settings.lpc_order), speech.frames, words)
    samples = sorted(itertools.chain(*hosts.gather(list(local))), key=lambda sample: sample.place)
    gmm, loops, labels, starts = _first_units(samples, trainer.settings, model.frame_seconds)

    tree = monophone_tree(len(_NOT_UNITS) + size, 1)
    phones = *_NOT_UNITS, *(f"u{number:0{len(str(size - 1))}}" for number in range(size))
    scorer, bounds = GaussianScorer(gmm), np.cumsum(corpus.lengths[chosen])[:-1]
    model = model.replace(phones=phones, tree=tree, scorer=scorer, loop_probabilities=loops, lexicon={})
    by_sample = zip(chosen, np.split(labels, bounds), np.split(starts, bounds))
    posteriors = [hard_posteriors(*labelled) for place, *labelled in by_sample if place in here]
    training = Training(model, speech, posteriors)
    return trainer.iterate(training, _GROWTH_ITERATIONS + 2, (), _GROWTH_ITERATIONS).model


def imagined_tokens(model: Model, words: Sequence[str], utterance: Utterance) -> dict[str, FeatureSet]:
    """Synthesises a token of each word from a monophone model: each state's mean, held for its usual duration."""
    means = np.einsum("jk,jkd->jd", model.gmm.weights, model.gmm.means)
    durations = np.clip(np.round(1 / (1 - model.loop_probabilities)), 1, 8).astype(int)

    def imagined(word: str) -> FeatureSet:
        states = ~model.tree.roots[[*map(model.phones.index, model.lexicon[word][0].phones)]].ravel()
        return FeatureSet([utterance], [means[states.repeat(durations[states])]])

    return {word: imagined(word) if hosts.is_mine(at) else NO_TOKENS for at, word in enumerate(words)}
