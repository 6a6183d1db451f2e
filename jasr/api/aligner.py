"""Training a model to align with, on the speech that is to be aligned."""

from ml_collections import ConfigDict

from jasr.api.inputs import Corpus, PathLike
from jasr.api.recognizer import Recognizer
from jasr.api.training import train
from jasr.language.lexicon import Lexicon
from jasr.runs.config import default_config, keep_weights


def _aligner_config(unknown_words: str, encoding: str) -> ConfigDict:
    config = default_config().lock()
    config.data.update(unknown_words=unknown_words, encoding=encoding)
    config.stages, config.tuning.held_out = ("mono", "tri"), 0.0
    keep_weights(config)
    return config


def train_aligner(
    corpus: Corpus,
    lexicon: PathLike | Lexicon | None = None,
    *,
    workdir: PathLike | None = None,
    language: str | None = None,
    unknown_words: str = "guess",
    encoding: str = "",
    verbose: bool = False,
) -> Recognizer:
    """Trains a model for aligning `corpus`, on that corpus alone."""
    config = _aligner_config(unknown_words, encoding)
    return train(config, corpus, lexicon=lexicon, workdir=workdir, evaluate=False, verbose=verbose)
