"""Your own corpus. Model sizes follow the amount of speech.

jasr train --config=custom --config.data.train=DATADIR --workdir=DIR
"""

from ml_collections import ConfigDict

from jasr.recipes.config import default_config


def get_config() -> ConfigDict:
    return default_config()
