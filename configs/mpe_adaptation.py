"""Chen, Lee and Jang: supervised adaptation by MLLR, MAP and MPE. See docs/discriminative.md.

jasr reproduce --config=mpe_adaptation --workdir=exp/mpe_adaptation
jasr reproduce --config=mpe_adaptation:librispeech --workdir=exp/mpe_adaptation_librispeech
jasr reproduce --config=mpe_adaptation:control --workdir=exp/mpe_adaptation_control
jasr reproduce --config=mpe_adaptation:demo --workdir=exp/mpe_adaptation_demo
"""

from ml_collections import ConfigDict

import jasr
from jasr.methods.adaptation import Adapter
from jasr.papers.mpe_systems import CONTROLS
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
    bases = {"": "speechocean762:thorough", "librispeech": "librispeech", "control": "fsdd", "demo": "demo"}
    check_variant("mpe_adaptation", variant, *filter(None, bases))
    config = _speaker_independent(bases[variant])
    # The held-out speakers are adapted to as well, to tune each system's weights.
    config.mono.held_out_joins = config.tri.held_out_joins = "never"
    config.recipe = "mpe_adaptation"
    config.left_out = _speaker_independent("fsdd")
    config.left_out.data.update(train=".", test="")
    config.left_out.mono.frames = 40_000
    dominant = ("dominant_tau", "min_size", "share_of_class", "share_of_phone", "dominant_share")
    config.paper = {
        "utterances": (5, 10),
        "left_out_utterances": () if variant else (10, 20, 40, 60),
        "test_utterances": 200,
        "swap": not variant,
        "controls": () if variant else tuple(CONTROLS),
        "merging": 0.0,
        "map_tau": Adapter.tau,
        "dominant": {name: getattr(Adapter, name) for name in dominant},
        "mpe": Adapter.discriminative._asdict(),
    }
    if variant == "librispeech":
        # Three minutes of speech, as in the paper. Phones are recognised, so no model of words is needed.
        config.paper.update(utterances=(25,), swap=True, controls=("mllr+map_variances",))
        config.data.update(lexicon="../english/cmudict.dict", lm="", unknown_words="garbage")
        config.hmm.sized_for_hours = 0.0
    if variant == "control":
        config.paper.update(utterances=(), left_out_utterances=(120,), merging=1.0)
        # With two iterations and 200 test utterances, the gain is about as large as its noise.
        config.paper.test_utterances, config.paper.mpe.iterations = 380, 6
    if variant == "demo":
        config.data.most_speakers, config.paper.utterances = 4, (4, 8)
    return config
