"""CMU's AN4: spelled names, numbers and dates. docs/results.md has the expected scores.

jasr train --config=an4 --workdir=exp/an4
"""

from ml_collections import ConfigDict

import jasr


def get_config() -> ConfigDict:
    config = jasr.get_config("custom")
    config.data.update(
        corpus="an4", train="etc/an4_train", test="etc/an4_test", lexicon="etc/an4.dic", lm="etc/an4.lm"
    )
    # So few words repeat so often that a larger tree only learns the speakers.
    for stage in ("tri", "lda_mllt", "sat"):
        config[stage].tree.states = 360
        config[stage].update(
            components=12, gaussians=3200, iterations=10, growth_iterations=6, realign=(4, 8)
        )
    config.lda_mllt.estimate, config.sat.estimate = (1, 3, 6), (2, 6)
    # Letters and digits are said slowly, and differ in short stretches.
    config.hmm.states_per_phone = 4
    config.features.update(shift_ms=12.5, mel_bins=32, cepstra=16)
    config.tuning.update(lm_weight=10.0, penalty=1.0)
    return config
