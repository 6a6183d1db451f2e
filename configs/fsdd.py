"""The Free Spoken Digit Dataset, on its official split. docs/results.md has the expected scores.

jasr train --config=fsdd --workdir=exp/fsdd
"""

from ml_collections import ConfigDict

import jasr


def get_config() -> ConfigDict:
    config = jasr.get_config("custom")
    config.data.update(corpus="fsdd", train="train", test="test")
    return config
