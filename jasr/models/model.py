"""`Model`, which holds every part of a recogniser."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jasr.data import FeatureSet, Utterance
from jasr.errors import InputError
from jasr.frontend import FrontEnd, Listener
from jasr.g2p import G2pModel
from jasr.gmm import Gmm
from jasr.graphs import TreeTopology
from jasr.graphs.trees.tree import Tree
from jasr.language import NgramModel, estimate_bigram
from jasr.language.lexicon import GARBAGE, SILENCE, Lexicon
from jasr.models.gaussians import GaussianScorer
from jasr.models.scorers import Scorer, check_topology, subsampling_of
from jasr.runtime.registry import name_of


class Weights(NamedTuple):
    """The decoding weights. A path scores `acoustic + lm_weight × (log P(words) - penalty × len(words))`.

    Attributes:
        lm_weight: The weight of the language model against the acoustic scores.
        penalty: The insertion penalty for each word, in nats of the language model.
    """

    lm_weight: float
    penalty: float


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """Every part of a recogniser, as a training stage returns it. A model is immutable.

    Attributes:
        front_end: How audio becomes the features that the scorer takes.
        phones: The names of the phones.
        tree: The HMM topology and the decision tree that ties its states. `tree.size` is `J`, the number of tied
            states, and `tree.phones` holds each tied state's index into `phones`.
        scorer: The acoustic model.
        loop_probabilities: Each tied state's self-loop probability, `[J]`.
        cross_word: Whether phone contexts reach across word boundaries.
        pause_probability: The probability of a pause between words.
        word_weights: The weights for decoding words.
        phone_weights: The weights for decoding phones.
        lexicon: The pronunciations of each word.
        word_lm: The language model over words.
        phone_lm: The language model over phones.
        search: The `jasr.Search` to decode with. With None, jasr chooses the exact or the beam search.
        speaker_scorers: Scorers that replace `scorer` for some speakers, by speaker name.
        g2p: The model that guesses the pronunciations of unknown words, if there is one.
    """

    front_end: FrontEnd
    phones: tuple[str, ...]
    tree: Tree
    scorer: Scorer
    loop_probabilities: Float[np.ndarray, " J"]
    cross_word: bool
    pause_probability: float
    word_weights: Weights
    phone_weights: Weights
    lexicon: Lexicon = dataclasses.field(repr=False)
    word_lm: NgramModel = dataclasses.field(repr=False)
    phone_lm: NgramModel = dataclasses.field(repr=False)
    search: Any = None
    speaker_scorers: dict[str, Scorer] = dataclasses.field(default_factory=dict)
    g2p: G2pModel | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        for transform in self.front_end.transforms:
            name_of(transform, "transform")
        for scorer in (self.scorer, *self.speaker_scorers.values()):
            name_of(scorer, "scorer")
        if self.search:
            name_of(self.search, "search")
        check_topology(self.scorer, self.tree.one_frame)

    def replace(self, **fields: Any) -> "Model":
        """Returns a copy of the model with the given fields replaced."""
        return dataclasses.replace(self, **fields)

    @functools.cached_property
    def topology(self) -> TreeTopology:
        """The model's phones and tied states, as a topology that the builders of `jasr.graphs` take."""
        return TreeTopology(
            self.tree, self.phones, self.loop_probabilities, self.cross_word, self.pause_probability
        )

    @property
    def gaussians(self) -> GaussianScorer:
        """The scorer, for methods that need a `GaussianScorer`. Any other scorer raises `InputError`."""
        if not isinstance(self.scorer, GaussianScorer):
            problem = f"this needs Gaussians, and the model's scorer is {self.scorer.part_name}"
            raise InputError(f"{problem}. Use an earlier stage.")
        return self.scorer

    @property
    def gmm(self) -> Gmm:
        """The scorer's Gaussian mixtures. A scorer that has none raises `InputError`."""
        return self.gaussians.gmm

    def with_gmm(self, gmm: Gmm) -> "Model":
        """Returns a copy of the model whose scorer has the mixtures `gmm`."""
        return self.replace(scorer=dataclasses.replace(self.gaussians, gmm=jax.device_get(gmm)))

    def plain(self) -> "Model":
        """Returns the model with `scorer.plain()` as its scorer. A model without Gaussians is returned unchanged."""
        return self.replace(scorer=self.scorer.plain()) if isinstance(self.scorer, GaussianScorer) else self

    def unadapted(self) -> "Model":
        """Returns the model with the scorer for features that are not yet adapted to their speaker.

        A first pass uses this model. If no transform has an `unadapted_scorer`, the scorer stays the same.
        """
        scorers = filter(None, (transform.unadapted_scorer() for transform in self.front_end.transforms))
        return self.replace(scorer=[self.scorer, *scorers][-1])

    @property
    def subsampling(self) -> int:
        """The number of feature frames for each row of scores."""
        return subsampling_of(self.scorer)

    @property
    def frame_seconds(self) -> float:
        """The time from one row of scores to the next, in seconds."""
        options = self.front_end.analysis.options
        return options.frame_shift * self.subsampling / options.sample_rate

    def score_lengths(self, speech: FeatureSet) -> Int[np.ndarray, " U"]:
        """Returns the number of rows of scores for each of the `U` utterances of `speech`, `[U]`."""
        return -(-speech.lengths // self.subsampling)

    def language_of(self, unit: str) -> tuple[NgramModel, Weights]:
        """Returns the language model and weights for a `unit`: of phones for `"phone"`, and otherwise of words."""
        if unit not in ("word", "char", "phone"):
            raise InputError(f"unit cannot be {unit!r}. Choose word or phone.")
        return (self.phone_lm, self.phone_weights) if unit == "phone" else (self.word_lm, self.word_weights)

    def features(self, cepstra: FeatureSet, align: Any = None) -> FeatureSet:
        """Runs the front end, to turn raw cepstra into the features that the scorer takes.

        Args:
            cepstra: The raw cepstra of a corpus.
            align: A function `align(model, speech)`, such as `Aligner.align`, for transforms that are fitted to what
                was said. With None, those transforms recognise the speech first.

        Returns:
            The features of this host's share of the utterances.
        """
        return self.front_end.features(cepstra, Listener(self, align))


def phone_bigram(utterances: Sequence[Utterance], lexicon: Lexicon, phones: Sequence[str]) -> NgramModel:
    """Estimates a phone bigram from the transcripts, using each word's first pronunciation."""
    known = ([word for word in utterance.words or () if word in lexicon] for utterance in utterances)
    strings = [[phone for word in words for phone in lexicon[word][0].phones] for words in known]
    return estimate_bigram(strings, [phone for phone in phones if phone not in (SILENCE, GARBAGE)])
