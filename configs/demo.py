"""Synthetic connected words from eSpeak NG, tested on unseen voices. Expect a WER under 2%.

jasr train --config=demo --workdir=exp/demo
jasr train --config=demo:neural --workdir=exp/demo
jasr sweep --config=demo --workdir=exp/demo_sweep
"""

from ml_collections import ConfigDict

import jasr
from jasr.runs import check_variant


def get_config(variant: str = "") -> ConfigDict:
    check_variant("demo", variant, "neural")
    config = jasr.get_config("custom")
    config.data.update(corpus="synthetic", train="train", test="test", lexicon="lexicon.txt")
    config.stages = ("mono", "tri")
    config.sweep = {"tri": {"components": (1, 4)}, "tuning": {"lm_weight": (6.0, 12.0)}}
    if variant == "neural":
        config.stages += ("neural",)
        config.neural.update(
            layers=4, width=128, bottleneck=32, epochs=6, batch=8, chunk=64, learning_rate=0.01
        )
        config.neural.update(tree=dict(states=200), denominator=dict(order=3, histories=100), speeds=())
    return config
