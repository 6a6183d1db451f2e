"""Tsakalidis and Byrne: a little in-domain speech, and two other corpora. See docs/cross-corpus.md.

jasr reproduce --config=cross_corpus --workdir=exp/cross_corpus
jasr reproduce --config=cross_corpus:demo --workdir=exp/cross_corpus_demo
"""

from ml_collections import ConfigDict

import jasr
from jasr.runs import check_variant


def get_config(variant: str = "") -> ConfigDict:
    check_variant("cross_corpus", variant, "demo")
    config = jasr.get_config("custom" if variant else "speechocean762:thorough").unlock()
    config.recipe = "cross_corpus"
    config.paper = {"systems": (), "seed_corpora": ("main", "near"), "classes": 6, "speaker_clusters": 4}
    config.stages = ("mono", "normalized", "sat")
    config.features.kind = "plp"
    # The systems are to differ in their transforms alone.
    config.sat.variance_floor = config.normalized.variance_floor
    if variant:
        files = {"train": "train", "lexicon": "lexicon.txt"}
        config.data.update(corpus="synthetic-mandarin", test="test", most_speakers=4, **files)
        others = {name: {"corpus": f"synthetic-mandarin-{name}", **files} for name in ("near", "far")}
        config.data.others = others
        config.units = ("char",)
        config.paper.systems = ("in_domain", "pooled", "normalized", "sat", "normalized_sat")
        config.mono.update(iterations=8, realign=(1, 2, 3, 5, 7), growth_iterations=4, components=4)
        for stage in ("normalized", "sat"):
            config[stage].update(iterations=6, realign=(), estimate=(3,), growth_iterations=3)
            config[stage].update(components=4, tuning_frames=0)
            config[stage].tree.states = 200
        return config
    config.stages = ("mono", "tri", "normalized", "sat")
    children = {**config.data.to_dict(), "select": "spk2age<18"}
    config.data.update(select="spk2age>=18", most_speakers=24)
    config.data.others = {
        "near": {name: children[name] for name in ("corpus", "train", "select", "lexicon", "strip_stress")},
        "far": {"corpus": "an4", "train": "etc/an4_train", "lexicon": "etc/an4.dic"},
    }
    # The held-out speakers weigh the bigrams. Four are too few to move the weights, so all systems keep the config's.
    config.normalized.tuning_frames = config.sat.tuning_frames = 0
    config.sat.passes, config.sat.transform.prior_frames = 2, 100.0
    config.tri.update(iterations=8, growth_iterations=5, realign=(5,))
    for stage in ("normalized", "sat"):
        config[stage].update(iterations=12, growth_iterations=7, realign=(8,), estimate=(3, 8))
        config[stage].update(components=8, gaussians=6000)
    return config
