"""Your own corpus. Model sizes follow the amount of speech.

jasr train --config=custom --config.data.train=DATADIR --workdir=DIR
jasr train --config=custom:acoustic --config.data.train=DATADIR --workdir=DIR
"""

from ml_collections import ConfigDict

from jasr.runs import check_variant, default_config


def get_config(variant: str = "") -> ConfigDict:
    check_variant("custom", variant, "acoustic")
    config = default_config()
    if variant:
        # Units and lexicon are learned from the speech.
        config.stages = ("mono", "subwords")
    return config
