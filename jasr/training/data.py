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
    """Raw cepstra. `references` also holds the utterances that could not be read, whose words count as deleted."""

    cepstra: FeatureSet
    references: dict[str, tuple[str, ...]]
    skipped: Skipped = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True, eq=False)
class TrainingData:
    """`train` and `held_out` are raw cepstra of different speakers, the latter from the main corpus.

    `tuning_lm` never saw the held-out text. `reading` is for the files that a stage names. `guessed` has the
    entries of the lexicon that `g2p` made.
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
        """With the held-out speech, unless the main corpus is not trained on at all."""
        has_main = any(not utterance.corpus for utterance in self.train.utterances)
        return self.train + self.held_out if has_main else self.train

    def restricted(self, corpora: Sequence[str]) -> "TrainingData":
        """With only these corpora to train on; none means all."""
        names = list(map(str, corpora))
        chosen = self.train.where(lambda utterance: not names or (utterance.corpus or MAIN) in names)
        if not chosen:
            raise InputError(f"no speech is left in {listing(names)}. Hold out less, or list another corpus.")
        if not all(hosts.gather(bool(chosen.local))):
            raise InputError(f"there are too few training speakers for {hosts.count()} hosts. Use fewer.")
        return dataclasses.replace(self, train=chosen)

    def resplit(self, speech: FeatureSet, config: ConfigDict) -> "TrainingData":
        """The same language, on other speech."""
        train, held_out = hold_out(speech, config.tuning, config.seed)
        front_end = new_front_end(config.features, self.front_end.analysis, speech)
        return dataclasses.replace(self, front_end=front_end, train=train, held_out=held_out)

    @functools.cached_property
    def digests(self) -> dict[str, str]:
        """What a stage's result depends on besides the config. Moving the files changes nothing."""
        of_words = language_digest(self.word_lm)
        return {
            **speech_digests(self.train + self.held_out, "training"),
            "the lexicon": digest(sorted(self.lexicon.items())),
            "the language model for tuning": of_words
            if self.tuning_lm is self.word_lm
            else language_digest(self.tuning_lm),
            "the language model": of_words,
        }


def hold_out(speech: FeatureSet, tuning: ConfigDict, seed: int) -> tuple[FeatureSet, FeatureSet]:
    """Parts the speech by speaker, or by utterance where there are too few speakers to spare one."""
    groups = list(speech.by_speaker().values())
    if len(groups) < 3:
        groups = [[index] for index in range(len(speech))]
    count = min(math.ceil(tuning.held_out * len(groups)), len(groups) - 1)
    if len(groups) < len(speech):
        count = min(count, tuning.most_speakers)
    shuffled = np.random.default_rng(seed).permutation(len(groups))
    chosen = {index for group in shuffled[:count] for index in groups[group]}
    return speech.take(sorted(set(range(len(speech))) - chosen)), speech.take(sorted(chosen))
