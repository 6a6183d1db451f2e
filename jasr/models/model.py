"""A whole recogniser."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jasr.data import FeatureSet, Utterance
from jasr.errors import InputError
from jasr.frontend import FrontEnd, Listener
from jasr.g2p import G2pModel
from jasr.gmm import Gmm
from jasr.language import NgramModel, estimate_bigram
from jasr.language.lexicon import GARBAGE, SILENCE, Lexicon
from jasr.models.gaussians import GaussianScorer
from jasr.models.scorers import Scorer, check_topology, subsampling_of
from jasr.runtime.registry import name_of
from jasr.tying.tree import Tree

if TYPE_CHECKING:
    from jasr.decoding import Search


class Weights(NamedTuple):
    """A path scores acoustic + lm_weight × (log P(words) - penalty × the number of words)."""

    lm_weight: float
    penalty: float


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A front end, a topology with its tree, a scorer, a lexicon and language models: what a stage makes.

    `tree.size` is J, the number of tied states, and `tree.phones` holds each one's index into `phones`.
    With no `search`, jasr chooses. Speakers that are named in `speaker_scorers` are scored by those.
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
    search: "Search | None" = None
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
        return dataclasses.replace(self, **fields)

    @property
    def gaussians(self) -> GaussianScorer:
        """The scorer, for a method that needs it to be of Gaussians."""
        if not isinstance(self.scorer, GaussianScorer):
            problem = f"this needs Gaussians, and the model's scorer is {self.scorer.part_name}"
            raise InputError(f"{problem}. Use an earlier stage.")
        return self.scorer

    @property
    def gmm(self) -> Gmm:
        return self.gaussians.gmm

    def with_gmm(self, gmm: Gmm) -> "Model":
        return self.replace(scorer=dataclasses.replace(self.gaussians, gmm=jax.device_get(gmm)))

    def plain(self) -> "Model":
        """With the nearest plain mixtures, if the scorer is of Gaussians."""
        return self.replace(scorer=self.scorer.plain()) if isinstance(self.scorer, GaussianScorer) else self

    def unadapted(self) -> "Model":
        """With the scorer for features that were made without listening to their speaker."""
        scorers = filter(None, (transform.unadapted_scorer() for transform in self.front_end.transforms))
        return self.replace(scorer=[self.scorer, *scorers][-1])

    @property
    def subsampling(self) -> int:
        """Frames of features for each row of scores."""
        return subsampling_of(self.scorer)

    @property
    def frame_seconds(self) -> float:
        """The time from one row of scores to the next."""
        options = self.front_end.analysis.options
        return options.frame_shift * self.subsampling / options.sample_rate

    def score_lengths(self, speech: FeatureSet) -> Int[np.ndarray, " U"]:
        return -(-speech.lengths // self.subsampling)

    def language_of(self, unit: str) -> tuple[NgramModel, Weights]:
        """Of phones for the unit "phone", else of words."""
        if unit not in ("word", "char", "phone"):
            raise InputError(f"unit cannot be {unit!r}. Choose word or phone.")
        return (self.phone_lm, self.phone_weights) if unit == "phone" else (self.word_lm, self.word_weights)

    def features(self, cepstra: FeatureSet, align: Any = None) -> FeatureSet:
        """What the scorer takes. Transforms fit what `align(model, speech)` finds, or else what is heard."""
        return self.front_end.features(cepstra, Listener(self, align))


def phone_bigram(utterances: Sequence[Utterance], lexicon: Lexicon, phones: Sequence[str]) -> NgramModel:
    """Of the transcripts in their first pronunciations."""
    known = ([word for word in utterance.words or () if word in lexicon] for utterance in utterances)
    strings = [[phone for word in words for phone in lexicon[word][0].phones] for words in known]
    return estimate_bigram(strings, [phone for phone in phones if phone not in (SILENCE, GARBAGE)])
