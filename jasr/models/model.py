"""A whole recogniser, and its files."""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import safetensors.numpy
from jaxtyping import Float, Int

from jasr.data.utterance import Utterance
from jasr.errors import InputError
from jasr.files.bundle import read_bundle, write_bundle
from jasr.files.records import Arrays, from_json, to_json
from jasr.frontend.front_end import FrontEnd
from jasr.gmm import Gmm
from jasr.language.bigram import estimate_bigram
from jasr.language.lexicon import GARBAGE, SILENCE, Lexicon, Pronunciation
from jasr.language.ngram import NgramModel
from jasr.methods.fmllr.transforms import Fmllr
from jasr.tying.tree import Tree

MANIFEST = "model.json"
_VERSION = 1
_ARRAYS, _LANGUAGE = "arrays.safetensors", "language.json"
FILES = (MANIFEST, _ARRAYS, _LANGUAGE)


class Weights(NamedTuple):
    """A path scores acoustic + lm_weight × (log P(words) - penalty × the number of words)."""

    lm_weight: float
    penalty: float


class FmllrSettings(NamedTuple):
    """Options of `adaptation.cmllr_update`."""

    structure: str = "full"
    min_frames: float = 200.0
    prior_frames: float = 100.0


class SpeakerAdaptation(NamedTuple):
    """How a speaker-adaptive model finds a new speaker's warp. `first_pass` scores features without one."""

    first_pass: Gmm
    classes: Int[np.ndarray, " phones"]
    settings: FmllrSettings
    passes: int
    # What warps are fitted to, once the model's own Gaussians no longer maximise likelihood.
    target: Gmm | None = None


class Prediction(NamedTuple):
    """Makes a model compact: its search integrates over biases, as `bpc.viterbi` does.

    `nbest` hypotheses go to the second pass, where a graph is too large for one or there are `loadings`.
    """

    prior: Gmm
    scope: str
    shared: bool
    soft: bool
    nbest: int
    loadings: Float[np.ndarray, "J D R"] | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    front_end: FrontEnd
    phones: tuple[str, ...]
    tree: Tree
    gmm: Gmm
    loop_probabilities: Float[np.ndarray, " J"]
    cross_word: bool
    pause_probability: float
    word_weights: Weights
    phone_weights: Weights
    lexicon: Lexicon
    word_lm: NgramModel
    phone_lm: NgramModel
    # For all speech that the model meets, once it is adapted to one speaker.
    warp: Fmllr | None = None
    speaker_adaptation: SpeakerAdaptation | None = None
    # For out-of-domain training speech alone; later stages train through them.
    corpus_warps: tuple[Fmllr, ...] = ()
    corpus_warp_of_speaker: dict[str, int] = dataclasses.field(default_factory=dict)
    # With clustered states, `gmm` has a row per instance, and this is each state's instance in each condition.
    instances: Int[np.ndarray, "J conditions"] | None = None

    prediction: Prediction | None = None

    @property
    def scores_depend_on_path(self) -> bool:
        return self.prediction is not None and (
            self.prediction.scope != "frame" or self.prediction.loadings is not None
        )

    @property
    def row_states(self) -> Int[np.ndarray, " rows"]:
        """The tied state of each row of `gmm`."""
        if self.instances is None:
            return np.arange(self.tree.size)
        return np.searchsorted(self.instances.max(1), np.arange(self.instances.max() + 1))


def phone_bigram(utterances: Sequence[Utterance], lexicon: Lexicon, phones: Sequence[str]) -> NgramModel:
    """Of the transcripts in their first pronunciations."""
    strings = [
        [phone for word in own.words or () if word in lexicon for phone in lexicon[word][0].phones]
        for own in utterances
    ]
    return estimate_bigram(strings, [phone for phone in phones if phone not in (SILENCE, GARBAGE)])


def _ngram_rows(model: NgramModel) -> list[list]:
    return [
        [[*ngram, weight] for ngram, weight in table.items()]
        for table in (model.probabilities, model.backoffs)
    ]


def _ngram_model(tables: list[list]) -> NgramModel:
    probabilities, backoffs = ({tuple(row[:-1]): row[-1] for row in rows} for rows in tables)
    return NgramModel(probabilities, backoffs)


def save_model(model: Model, directory: Path) -> None:
    # The bulky text goes apart, so that a person can read the manifest.
    language = {
        "lexicon": model.lexicon,
        "word_lm": _ngram_rows(model.word_lm),
        "phone_lm": _ngram_rows(model.phone_lm),
    }
    arrays: Arrays = {}
    names = [field.name for field in dataclasses.fields(model) if field.name not in language]
    content = {name: to_json(getattr(model, name), arrays, name) for name in names}
    files = {
        _ARRAYS: safetensors.numpy.save(arrays),
        _LANGUAGE: json.dumps(language, ensure_ascii=False).encode(),
    }
    write_bundle(directory / MANIFEST, "model", _VERSION, {"model": content}, files)


def load_model(directory: Path) -> Model:
    manifest, files = read_bundle(directory / MANIFEST, "model", _VERSION, FILES[1:])
    try:
        language, arrays = json.loads(files[_LANGUAGE]), safetensors.numpy.load(files[_ARRAYS])
        return Model(
            **{
                name: from_json(Model.__annotations__[name], value, arrays)
                for name, value in manifest["model"].items()
            },
            lexicon={
                word: tuple(Pronunciation(tuple(phones), probability) for phones, probability in entries)
                for word, entries in language["lexicon"].items()
            },
            word_lm=_ngram_model(language["word_lm"]),
            phone_lm=_ngram_model(language["phone_lm"]),
        )
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"{directory / MANIFEST} has a field that this jasr cannot read ({error!r}). Upgrade jasr."
        ) from error
