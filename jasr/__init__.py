"""Robust, adaptive HMM speech recognition in JAX.

The public API consists of the names in `__all__`, both of this module and of the packages that it lists. Everything
else may change between releases. Names are imported on first use, so `import jasr.hmm` does not load the rest of jasr.
"""

import importlib
import logging
import os
from typing import TYPE_CHECKING, Any

# Only for type checkers. At run time `__getattr__` finds the same names.
if TYPE_CHECKING:
    from jasr.api import *  # noqa: F403

_NAMES = """Alignment CorpusCheck CtcRecognizer FeatureTransform InputError Recognizer Scorer Search Span Stage
    Transcription Utterance check_corpus compare_alignments error_rate get_config load load_plugin read_corpus
    read_transcripts register sweep train train_aligner write_alignments write_words"""
_PACKAGES = """adaptation alignment bpc data decoding discriminative features frontend g2p gmm graphs hmm language
    lattices methods models runs scoring splice subwords training"""
__all__ = sorted(f"{_NAMES} {_PACKAGES}".split())
__version__ = "0.2.0"

# In a checkout, the binaries and configs lie beside the package, where the wheel has them inside it.
if not os.path.isdir(os.path.join(_FOLDER := os.path.dirname(__file__), "configs")):
    __path__.append(os.path.dirname(_FOLDER))  # noqa: F405

# A library prints nothing until its user sets up logging.
logging.getLogger("jasr").addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name in _PACKAGES.split():
        return importlib.import_module(f"jasr.{name}")
    if name in __all__:
        return getattr(importlib.import_module("jasr.errors" if name == "InputError" else "jasr.api"), name)
    raise AttributeError(f"module 'jasr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
