"""What stages are trained and tested on."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
from ml_collections import ConfigDict

from jasr.data import FeatureSet
from jasr.data.digests import digest, language_digest, speech_digests
from jasr.data.screening import Skipped
from jasr.errors import InputError
from jasr.files import Reading
from jasr.frontend.front_end import FrontEnd, new_front_end
from jasr.g2p import G2pModel
from jasr.language import Lexicon, NgramModel
from jasr.runtime import hosts, listing

# The name of the corpus that `config.data` itself describes.
MAIN = "main"


@dataclasses.dataclass(frozen=True, eq=False)
class TestSet:
    """A set of utterances on which models are scored.

    Attributes:
        cepstra: The raw cepstra of the utterances that could be read.
        references: The reference words, by id. They include the utterances that could not be read, whose words count as
            deleted.
        skipped: The reason why each unusable utterance was left out, by id.
    """

    cepstra: FeatureSet
    references: dict[str, tuple[str, ...]]
    skipped: Skipped = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True, eq=False)
class TrainingData:
    """The speech, lexicon and language models that stages train on.

    Attributes:
        front_end: The front end that the first model starts with.
        train: The raw cepstra to train on.
        held_out: The raw cepstra for tuning. They come from the main corpus, and from other speakers than `train`
            unless the corpus has fewer than three speakers.
        lexicon: The pronunciations of each word.
        word_lm: The language model that trained models get.
        tuning_lm: The language model for tuning, which has not seen the held-out transcripts.
        skipped: The reason why each unusable utterance was left out, by id.
        out_of_domain: The names of the corpora in `config.data.others` that are not `in_domain`.
        reading: The options, such as the encoding, for reading any files that a stage's settings name.
        g2p: The model that guesses pronunciations, if `config.data.unknown_words` is `"guess"`.
        guessed: The entries of the lexicon that `g2p` made.
    """

    front_end: FrontEnd
    train: FeatureSet
    held_out: FeatureSet
    lexicon: Lexicon
    word_lm: NgramModel
    tuning_lm: NgramModel
    skipped: Skipped
    out_of_domain: tuple[str, ...]
    reading: Reading
    g2p: G2pModel | None = None
    guessed: Lexicon = dataclasses.field(default_factory=dict)

    @property
    def everything(self) -> FeatureSet:
        """`train` and `held_out` together, or only `train` if it has nothing from the main corpus."""
        has_main = any(not utterance.corpus for utterance in self.train.utterances)
        return self.train + self.held_out if has_main else self.train

    def resplit(self, speech: FeatureSet, config: ConfigDict) -> "TrainingData":
        """Returns the same lexicon and language models with other speech.

        Args:
            speech: Raw cepstra, which are split anew into `train` and `held_out`, and to which a new front end is
                fitted.
            config: The config, for its `tuning`, `features` and `seed`.
        """
        train, held_out = hold_out(speech, config.tuning, config.seed)
        front_end = new_front_end(config.features, self.front_end.analysis, speech)
        return dataclasses.replace(self, front_end=front_end, train=train, held_out=held_out)

    @functools.cached_property
    def _digests(self) -> dict[str, str]:
        of_words = language_digest(self.word_lm)
        return {
            **speech_digests(self.train + self.held_out, "training"),
            "the lexicon": digest(sorted(self.lexicon.items())),
            "the language model for tuning": of_words
            if self.tuning_lm is self.word_lm
            else language_digest(self.tuning_lm),
            "the language model": of_words,
        }


def restricted(data: TrainingData, corpora: Sequence[str]) -> TrainingData:
    """Returns a copy that trains only on the named `corpora`. An empty sequence means all corpora."""
    names = list(map(str, corpora))
    chosen = data.train.where(lambda utterance: not names or (utterance.corpus or MAIN) in names)
    if not chosen:
        raise InputError(f"no speech is left in {listing(names)}. Hold out less, or list another corpus.")
    if not all(hosts.gather(bool(chosen.local))):
        raise InputError(f"there are too few training speakers for {hosts.count()} hosts. Use fewer.")
    return dataclasses.replace(data, train=chosen)


def digests_of(data: TrainingData) -> dict[str, str]:
    """Digests of the speech, lexicon and language models, by which a workdir notices that a stage is stale.

    Moving the files does not change the digests.
    """
    return data._digests


def hold_out(speech: FeatureSet, tuning: ConfigDict, seed: int) -> tuple[FeatureSet, FeatureSet]:
    """Splits the speech into (train, held out) by speaker, or by utterance if there are under three speakers."""
    groups = list(speech.by_speaker().values())
    if len(groups) < 3:
        groups = [[index] for index in range(len(speech))]
    count = min(math.ceil(tuning.held_out * len(groups)), len(groups) - 1)
    if len(groups) < len(speech):
        count = min(count, tuning.most_speakers)
    shuffled = np.random.default_rng(seed).permutation(len(groups))
    chosen = {index for group in shuffled[:count] for index in groups[group]}
    return speech.take(sorted(set(range(len(speech))) - chosen)), speech.take(sorted(chosen))
