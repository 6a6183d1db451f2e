"""Synthetic connected words from eSpeak NG, tested on unseen voices. Expect a WER under 2%.

jasr train --config=demo --workdir=exp/demo
"""

from ml_collections import ConfigDict

import jasr


def get_config() -> ConfigDict:
    config = jasr.get_config("custom")
    config.data.update(corpus="synthetic", train="train", test="test", lexicon="lexicon.txt")
    config.stages = ("mono", "tri")
    return config
