"""Every paper's method in one model: a learned lexicon, SPLICE, corpus transforms, SAT, BPC and MPE.

jasr train --config=combined --workdir=exp/combined
jasr train --config=combined:demo --workdir=exp/combined_demo

AN4 in fourteen noises, with some of speechocean762's adults as a second corpus.
docs/results.md has the expected scores.
"""

from ml_collections import ConfigDict

import jasr
from jasr.runs import check_variant, keep_weights


def get_config(variant: str = "") -> ConfigDict:
    check_variant("combined", variant, "demo")
    config = jasr.get_config("demo" if variant else "an4").unlock()
    config.stages = ("mono", "lexicon", "tri", "splice", "lda_mllt", "normalized", "sat", "bpc", "mpe")
    config.sweep = {}
    keep_weights(config)
    config.lexicon.update(rounds=2, tuning_frames=0, held_out_joins="first", corpora=("main",))
    config.bpc.update(conditions="speaker", iterations=4, scope="visit")
    config.mpe.update(optimizer="adam", iterations=2, learning_rate=0.01)
    if variant:
        config.data.most_speakers = 8
        config.data.others = {"narrow": {"corpus": "synthetic-narrow", "train": "train"}}
        config.splice.update(noises="synthetic-noise", snrs=(10.0,), frames=10_000)
        config.splice.bank.components = 32
        config.mono.update(iterations=8, realign=(1, 2, 3, 5, 7), growth_iterations=4, components=4)
        for stage in ("tri", "splice", "lda_mllt", "normalized", "sat"):
            config[stage].update(iterations=5, realign=(), growth_iterations=3, components=4)
        return config
    adults = dict(corpus="speechocean762", train="train", select="spk2age>=18", most_speakers=8)
    config.data.others = {"learners": dict(adults, lexicon="resource/lexicon.txt", strip_stress=True)}
    config.mono.corpora = config.tri.corpora = ("main",)
    config.splice.update(noises="noise", snrs=(10.0,), frames=50_000)
    for stage in ("splice", "normalized"):
        config[stage].update(components=12, gaussians=3200, iterations=10, growth_iterations=6, realign=())
    config.normalized.tree.states = config.sat.tree.states
    return config
