"""Robust, adaptive HMM speech recognition in JAX.

The public API is the names in `__all__`, here and in the packages of pure functions that it
lists. Everything else may change. Names load on first use, so `import jasr.hmm` costs only jax.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

from jasr.errors import InputError

if TYPE_CHECKING:
    from jasr import adaptation, bpc, discriminative, features, gmm, hmm, splice, subwords
    from jasr.decoding.passes import Recognizer, load
    from jasr.runs.config import get_config

__all__ = [
    "InputError",
    "Recognizer",
    "adaptation",
    "bpc",
    "discriminative",
    "features",
    "get_config",
    "gmm",
    "hmm",
    "load",
    "splice",
    "subwords",
]

__version__ = "0.1.0"

# In a checkout, the binaries and configs lie beside the package, where the wheel has them inside it.
if not os.path.isdir(os.path.join(__path__[0], "configs")):
    __path__.append(os.path.dirname(__path__[0]))

_HOMES = {"Recognizer": "decoding.passes", "get_config": "runs.config", "load": "decoding.passes"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"jasr.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"jasr.{name}")
    raise AttributeError(f"module 'jasr' has no attribute {name!r}")
