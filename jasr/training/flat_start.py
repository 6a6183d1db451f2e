"""The flat start: the first alignment of the training speech, made before there is a trained model."""

import itertools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Int

from jasr.alignment.cutting.rough_alignment import RoughAligner, pool_size, pooled
from jasr.alignment.posteriors import SparsePosteriors, hard_posteriors
from jasr.data import FeatureSet, Utterance
from jasr.graphs.network import pronunciations_of, spoken_forms
from jasr.graphs.trees.tree import SILENCE_PHONE
from jasr.models import Model

# By utterance id: each word's first frame, and its end.
WordFrames = Mapping[str, Int[np.ndarray, "2 words"]]


def rough_word_frames(model: Model, cepstra: FeatureSet) -> WordFrames:
    """Roughly aligns the words. On only minutes of speech, monophones cannot recover from evenly divided sentences."""
    if not (cepstra := cepstra.where(lambda utterance: bool(utterance.words))):
        return {}
    size = pool_size(model.frame_seconds)
    texts = [utterance.words or () for utterance in cepstra.utterances]
    times = RoughAligner(model.lexicon).word_frames(
        [pooled(frames, size) for frames in cepstra.frames], texts
    )
    return {
        utterance.id: size * frames
        for utterance, frames in zip(cepstra.utterances, times)
        if frames is not None
    }


def even_posteriors(model: Model, speech: FeatureSet, times: WordFrames) -> list[SparsePosteriors]:
    """Divides each utterance evenly among its shortest pronunciations' states, word by word if it has `times`."""
    pronunciations, pause = pronunciations_of(model.lexicon, model.phones), (SILENCE_PHONE,)

    def spread(utterance: Utterance, frames: int) -> SparsePosteriors:
        forms = (spoken_forms(word, pronunciations) for word in utterance.words or ())
        words = [min((unit.phones for unit in units), key=len) for units in forms]
        if utterance.id in times:
            stretches = [pause, *itertools.chain.from_iterable((word, pause) for word in words)]
            lengths = np.diff(times[utterance.id].T.ravel().clip(max=frames), prepend=0, append=frames)
        else:
            stretches = [(*pause, *itertools.chain(*words), *pause)]
            lengths = np.array([frames])
        states = ~model.tree.roots[list(itertools.chain(*stretches))].ravel()
        counts = model.tree.roots.shape[1] * np.array(list(map(len, stretches)))
        shares = zip(np.cumsum(counts) - counts, counts, lengths)
        places = np.concatenate(
            [first + np.arange(length) * count // max(length, 1) for first, count, length in shares]
        )
        return hard_posteriors(states[places], np.diff(places, prepend=-1) > 0)

    return list(map(spread, speech.utterances, speech.lengths))
