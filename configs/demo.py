"""Synthetic connected words from eSpeak NG, tested on unseen voices. Expect a WER under 2%.

jasr train --config=demo --workdir=exp/demo
jasr sweep --config=demo --workdir=exp/demo_sweep
"""

from ml_collections import ConfigDict

import jasr


def get_config() -> ConfigDict:
    config = jasr.get_config("custom")
    config.data.update(corpus="synthetic", train="train", test="test", lexicon="lexicon.txt")
    config.stages = ("mono", "tri")
    config.sweep = {"tri": {"components": (1, 4)}, "tuning": {"lm_weight": (6.0, 12.0)}}
    return config
