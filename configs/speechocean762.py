"""speechocean762: English read by Mandarin-speaking learners. docs/results.md has the expected scores.

jasr train --config=speechocean762 --workdir=exp/speechocean762
"""

from ml_collections import ConfigDict

import jasr


def get_config() -> ConfigDict:
    config = jasr.get_config("custom")
    # The corpus comes with no language model, so the bigram is estimated from its training text.
    config.data.update(
        corpus="speechocean762", train="train", test="test", lexicon="resource/lexicon.txt", strip_stress=True
    )
    return config
