"""The first decoding pass, whose hypotheses are used only to fit a transform to each speaker."""

import numpy as np

from jasr.data import FeatureSet
from jasr.decoding.search import search_of
from jasr.decoding.segments import decode
from jasr.graphs.hypothesis import Hypothesis
from jasr.models import Model

# On held-out speakers, a transform gained nothing from more speech.
_SECONDS_A_SPEAKER = 90


def decode_roughly(model: Model, speech: FeatureSet) -> list[Hypothesis | None]:
    """Decodes for adaptation. A search that can be narrowed runs on a sample of each speaker; the rest get None."""
    if not (narrow := search_of(model).narrowed()):
        return decode(model, speech)
    seconds, chosen = model.score_lengths(speech) * model.frame_seconds, list[int]()
    for indices in speech.by_speaker().values():
        count = int(np.ceil(len(indices) * min(1, _SECONDS_A_SPEAKER / seconds[indices].sum())))
        chosen += [indices[number * len(indices) // count] for number in range(count)]
    paths = dict(zip(sorted(chosen), decode(model.replace(search=narrow), speech.take(sorted(chosen)))))
    return [paths.get(index) for index in range(len(speech))]
