"""Jiang and Deng: robust training and Bayesian predictive search. See docs/bpc.md.

jasr reproduce --config=bpc --workdir=exp/bpc
jasr reproduce --config=bpc:demo --workdir=exp/bpc_demo
"""

from ml_collections import ConfigDict

import jasr
from jasr.runs import check_variant


def get_config(variant: str = "") -> ConfigDict:
    check_variant("bpc", variant, "demo")
    config = jasr.get_config("demo" if variant else "speechocean762:thorough").unlock()
    config.recipe = "bpc"
    config.paper = {
        "systems": ("robust_i", "robust_ii", "robust_speaker", "robust_factors"),
        "searches": ("compact", "frame", "visit"),
        # What `robust_factors` changes in config.bpc.
        "joint": dict(factors=8, shrinkage=100.0, iterations=4, shared=True, soft=True, nbest=30),
    }
    # The paper's baseline, and its own search.
    config.stages = ("mono", "tri")
    config.hmm.cross_word, config.tri.components = False, 5
    config.features.update(normalize="utterance", normalize_variance=False)
    config.bpc.update(scope="path", shared=False, soft=False, factors=0, nbest=10)
    if variant:
        config.data.most_speakers, config.bpc.nbest = 10, 4
        config.paper.joint.update(factors=3, nbest=4)
    return config
