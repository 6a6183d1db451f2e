"""The methods that come with jasr. Each file or folder here registers its parts, just as a plug-in does."""

import importlib
import pkgutil
from typing import Any

__all__ = [method.name for method in pkgutil.iter_modules(__path__)]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jasr.methods' has no attribute {name!r}")
    return importlib.import_module(f"jasr.methods.{name}")
