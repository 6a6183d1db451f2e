"""Chen, Lee and Jang: supervised adaptation by MLLR, MAP and MPE. See docs/discriminative.md.

jasr reproduce --config=mpe_adaptation --workdir=exp/mpe_adaptation
jasr reproduce --config=mpe_adaptation:demo --workdir=exp/mpe_adaptation_demo
"""

from ml_collections import ConfigDict

import jasr
from jasr.methods.adaptation import Adapter
from jasr.runs import check_variant


def _speaker_independent(name: str) -> ConfigDict:
    """About the size of the paper's model, which had 2,200 Gaussians."""
    config = jasr.get_config(name).unlock()
    config.stages, config.units = ("mono", "tri"), ("phone",)
    config.mono.tuning_frames = 0
    config.tri.update(components=6, gaussians=2400)
    config.tri.tree.states = 450
    return config


def get_config(variant: str = "") -> ConfigDict:
    check_variant("mpe_adaptation", variant, "demo")
    config = _speaker_independent("demo" if variant else "speechocean762:thorough")
    config.recipe = "mpe_adaptation"
    config.left_out = _speaker_independent("fsdd")
    config.left_out.data.update(train=".", test="")
    config.left_out.mono.frames = 40_000
    dominant = ("dominant_tau", "min_size", "share_of_class", "share_of_phone")
    config.paper = {
        "utterances": (4, 8) if variant else (5, 10),
        "left_out_utterances": () if variant else (10, 20, 40, 60),
        "test_utterances": 200,
        "map_tau": Adapter.tau,
        "dominant": {name: getattr(Adapter, name) for name in dominant},
        "mpe": Adapter.discriminative._asdict(),
    }
    if variant:
        config.data.most_speakers = 4
    return config
