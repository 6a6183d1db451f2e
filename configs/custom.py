"""Your own corpus. Model sizes follow the amount of speech.

jasr train --config=custom --config.data.train=DATADIR --workdir=DIR
jasr train --config=custom:acoustic --config.data.train=DATADIR --workdir=DIR
"""

from ml_collections import ConfigDict

from jasr import InputError
from jasr.recipes.config import default_config


def get_config(variant: str = "") -> ConfigDict:
    if variant not in ("", "acoustic"):
        raise InputError(f"custom has no variant {variant}. Use custom or custom:acoustic.")
    config = default_config()
    if variant:
        # Units and lexicon are learned from the speech.
        config.stages = ("mono", "subwords")
    return config
