"""CMU's AN4: spelled names, numbers and dates. docs/results.md has the expected scores.

jasr train --config=an4 --workdir=exp/an4
"""

from ml_collections import ConfigDict

import jasr


def get_config() -> ConfigDict:
    config = jasr.get_config("custom")
    config.data.update(
        corpus="an4", train="etc/an4_train", test="etc/an4_test", lexicon="etc/an4.dic", lm="etc/an4.lm"
    )
    # So few words repeat so often that a larger tree only learns the speakers.
    config.tri.tree.states = 280
    config.tri.gaussians = 4000
    config.tuning.penalty = 1.0
    return config
