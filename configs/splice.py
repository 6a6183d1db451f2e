"""Deng et al.: SPLICE on AN4, in a folder of noises at 10 dB. See docs/splice.md.

jasr reproduce --config=splice --workdir=exp/splice
jasr reproduce --config=splice:control --workdir=exp/splice_control
jasr reproduce --config=splice:demo --workdir=exp/splice_demo
"""

from ml_collections import ConfigDict

import jasr
from jasr.runs import check_variant


def get_config(variant: str = "") -> ConfigDict:
    check_variant("splice", variant, "control", "demo")
    is_demo = variant == "demo"
    config = jasr.get_config("demo" if is_demo else "an4:thorough").unlock()
    config.recipe, config.stages = "splice", ("mono", "tri")
    config.features.update(normalize="two_means", mel_bins=23, cepstra=13)
    config.mono.tuning_frames = 0
    joint = dict(criterion="mmi", boost=0.1, acoustic_scale=0.1, iterations=2, learning_rate=0.01)
    config.splice.update(noises="synthetic-noise" if variant else "noise", snrs=(10.0,))
    config.splice.bank.components = 32 if is_demo else 256
    config.paper = {
        "systems": (),
        "seen_noises": 2 if variant else 8,
        "impulsive_noises": "" if variant else "synthetic-impulses",
        "blend": 0.5,
        "instances": 2.0,
        "table_noises": 1 if variant else 3,
        "table_snrs": (10.0, 20.0),
        "joint": joint,
        "joint_copies": 1 if variant else 3,
        "planted": 0.0,
    }
    if is_demo:
        config.data.most_speakers = 8
        config.mono.update(iterations=8, realign=(1, 2, 3, 5, 7), growth_iterations=4, components=4)
        config.tri.update(iterations=5, realign=(3,), growth_iterations=3, components=4)
        return config
    # Each system's weights are tuned on the held-out speakers, in noise.
    config.mono.held_out_joins = config.tri.held_out_joins = "never"
    # `matched_flat` trains monophones for every noise.
    config.mono.update(
        frames=80_000, components=6, iterations=10, realign=(1, 2, 3, 5, 7), growth_iterations=6
    )
    if variant == "control":
        config.paper.update(
            planted=1.0, systems=("mismatched", "matched", "splice_test_only", "splice_splice")
        )
    return config
