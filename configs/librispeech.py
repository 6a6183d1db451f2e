"""LibriSpeech: open English, from audiobooks. docs/results.md has the expected scores.

jasr train --config=librispeech --workdir=exp/librispeech
jasr train --config=librispeech --config.data.train=train-clean-100 --workdir=exp/librispeech_100
jasr train --config=librispeech --config.data.train=train-960 --workdir=exp/librispeech_960
jasr train --config=librispeech:neural --workdir=exp/librispeech_neural
jasr train --config=librispeech:aligner --workdir=exp/aligner --noevaluate

`librispeech:neural_large` is a size for an accelerator and 100 hours or more. It has not been run.
"""

from ml_collections import ConfigDict

import jasr
from jasr.runs import check_variant, keep_weights

# A workdir of version 0.2.0 that was trained with these values goes on with them, so that it is not trained again.
FORMER_VALUES = {
    "lda_mllt.variance_floor": 0.3,
    "sat.variance_floor": 0.3,
    "tuning.lm_weight": 11.5,
    "tuning.penalty": 1.0,
}


def get_config(variant: str = "") -> ConfigDict:
    check_variant("librispeech", variant, "aligner", "neural", "neural_large")
    config = jasr.get_config("custom")
    config.data.update(corpus="librispeech", train="train-clean-5", test="test-clean")
    config.data.update(lexicon="librispeech-lexicon.txt", lm="3-gram.pruned.1e-7.arpa.gz")
    config.data.update(strip_stress=True, unknown_words="guess")
    config.hmm.sized_for_hours = 5.0
    for stage in ("tri", "lda_mllt", "sat"):
        config[stage].update(
            components=12, gaussians=15_000, iterations=12, growth_iterations=8, realign=(5, 9)
        )
        config[stage].tree.states = 2000
    # The default floor suits an hour of speech or so. Here it held a quarter of the variances, and cost 4% more errors.
    config.lda_mllt.update(estimate=(1, 3, 6), realign=(7,), variance_floor=0.05)
    config.sat.update(estimate=(2, 5, 9), realign=(7,), variance_floor=0.05)
    config.stages += ("mpe",)
    # After two iterations the lattices have no errors left to fix, and held-out errors begin to rise.
    config.mpe.update(
        denominator="lattice", criterion="mmi", boost=3.0, prior="model", tau=50.0, iterations=2
    )
    config.mpe.lm_weight = 14.0
    config.tuning.update(lm_weight=13.0, penalty=0.5)
    keep_weights(config)
    if variant == "aligner":
        # Later stages recognise better, but their spliced frames blur boundaries, and sat takes three passes.
        config.stages = ("mono", "tri")
    if variant.startswith("neural"):
        config.stages = (*config.stages[:-1], "neural")
    if variant == "neural_large":
        config.neural.update(layers=16, width=1536, bottleneck=160, epochs=6, batch=128, learning_rate=0.001)
        config.neural.tree.states, config.neural.denominator.histories = 2000, 2000
    return config
