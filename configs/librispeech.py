"""LibriSpeech: open English, from audiobooks. docs/results.md has the expected scores.

jasr train --config=librispeech --workdir=exp/librispeech
jasr train --config=librispeech --config.data.train=train-clean-100 --workdir=exp/librispeech_100
jasr train --config=librispeech --config.data.train=train-960 --workdir=exp/librispeech_960
"""

from ml_collections import ConfigDict

import jasr
from jasr.runs import keep_weights


def get_config() -> ConfigDict:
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
    config.lda_mllt.update(estimate=(1, 3, 6), realign=(7,))
    config.sat.update(estimate=(2, 5, 9), realign=(7,))
    config.stages += ("mpe",)
    # After two steps the lattices have no errors left to mend, and held-out speakers begin to lose.
    config.mpe.update(
        denominator="lattice", criterion="mmi", boost=3.0, prior="model", tau=50.0, iterations=2
    )
    config.mpe.lm_weight = 14.0
    config.tuning.update(lm_weight=11.5, penalty=1.0)
    keep_weights(config)
    return config
