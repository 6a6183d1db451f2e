"""Where things that can be made again are kept."""

import os
from pathlib import Path


def cache_directory() -> Path:
    """$JASR_CACHE, else $XDG_CACHE_HOME/jasr, else ~/.cache/jasr. It may not exist yet."""
    chosen, shared = os.environ.get("JASR_CACHE"), os.environ.get("XDG_CACHE_HOME")
    return Path(os.path.abspath(os.path.expanduser(chosen or Path(shared or "~/.cache", "jasr"))))
