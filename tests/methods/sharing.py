"""The work that test_sharing.py compares. As a program, it does that as one of two hosts, or on several devices."""

import collections
import json
import sys
from pathlib import Path
from unittest import mock

import jax

import jasr
from jasr.alignment import Aligner
from jasr.decoding import ExactSearch, decode
from jasr.decoding.driver import Driver
from jasr.methods.lexicon import acoustic_units, baseform_search
from jasr.methods.lexicon.tokens import word_tokens
from jasr.methods.lexicon.update import propose
from jasr.models.storage import load_model
from jasr.runs.config import override
from jasr.runs.reading import read_training_data
from jasr.runtime import hosts
from tests.tones import tones_config

RUNS = {
    "phones": ("mono", "lexicon", "splice", "normalized", "bpc"),
    "units": ("mono", "subwords", "splice", "bpc"),
    "triphones": ("mono", "tri", "mpe"),
}


def config_of(corpus, run):
    """With one Gaussian a state, so that rounding has little to grow on; and 12 states, to compile less."""
    config = tones_config(corpus, stages=RUNS[run])
    for name in ("lone", "several"):
        override(config, f"data.others.{name}.train", str(corpus / name))
        override(config, f"data.others.{name}.lexicon", str(corpus / "lexicon.txt"))
    for stage in ("mono", "tri", "splice", "normalized", "subwords"):
        config[stage].update(components=1, tuning_frames=0)
    config.lexicon.update(rounds=2, iterations=1, min_tokens=2, nbest=2, megabytes=0.2, tuning_frames=0)
    config.subwords.update(
        rounds=2, iterations=1, size=10, lpc_order=4, nbest=2, edits=0, held_out_joins="first"
    )
    config.normalized.update(speaker_clusters=2, estimate=(1,))
    config.normalized.transform.min_frames, config.normalized.tree.min_gain = 100.0, 1e9
    config.bpc.update(iterations=2, min_frames=20.0, scope="visit", nbest=2)
    config.splice.update(noises=str(corpus / "noises") * ("splice" in RUNS[run]), snrs=(20.0,))
    config.splice.bank.components, config.mpe.iterations = 4, 1
    if run == "phones":
        config.splice.frames, config.bpc.conditions = 600, "pronunciation"
    else:
        config.splice.frames = 1  # One utterance, so one host has no stereo speech.
        config.bpc.update(conditions="speaker", factors=1)
    return config


@mock.patch.object(acoustic_units, "_MOST_FRAMES", 1000)
@mock.patch.multiple("jasr.methods.lexicon.tokens", _MOST_TOKENS=8, _FRAMES_AT_ONCE=300)
@mock.patch("jasr.methods.lexicon.update._without_homophones", lambda _, update: update)
def train_all(corpus, folder):
    """With limits so low that speech is sampled, and sent in several parts, as a large corpus's is.

    The misspelt words are said just as AB and DB are, so here an entry may become another word's.
    """
    for run in RUNS:
        jasr.train(config_of(corpus, run), workdir=folder / run, evaluate=False)


def search_all(corpus, folder):
    """Each search's words or phones, and their scores."""
    cepstra = read_training_data(config_of(corpus, "phones")).train
    plain, robust = (load_model(folder / "phones" / stage) for stage in ("mono", "bpc"))
    speech, few = plain.features(cepstra), cepstra.take([0] * 3)
    lists = ExactSearch().lists(plain, plain.features(few), 3)
    tokens = word_tokens(plain, *Aligner().aligned(plain, speech))
    changes = propose(plain, tokens, baseform_search.Settings(2, nbest=2, megabytes=0.2)).changes
    rescored = robust.search.lists(robust, robust.features(few), 2)
    return {
        "lists": [(entry.hypothesis.words, entry.acoustic) for entries in lists for entry in entries],
        "rescored": [(entry.hypothesis.words, entry.acoustic) for entries in rescored for entry in entries],
        "predictive": [(path.words, path.score) for path in decode(robust, robust.features(few))],
        "baseforms": [((word, *change.entries[0].phones), change.gain) for word, change in changes.items()],
    }


def watch_kernels():
    """From now on, the devices on which each search's kernels leave results."""
    used = collections.defaultdict(set)

    def watch(module, name):
        function = getattr(module, name)

        def watched(*arguments):
            outputs = function(*arguments)
            # One driver runs both the exact and the predictive search.
            key = type(arguments[0]._recursion).__name__ if module is Driver else name
            used[key] |= {device.id for device in jax.tree.leaves(outputs)[0].devices()}
            return outputs

        setattr(module, name, watched)

    watch(Driver, "finish")
    for name in ("_baseform_scores", "_edit_scores", "_tree_trellis"):
        watch(baseform_search, name)
    return used


if __name__ == "__main__":
    folders = list(map(Path, sys.argv[1:3]))
    if sys.argv[3:]:
        hosts.join(sys.argv[3], 2, int(sys.argv[4]))
        # So that a stage fails if it falls back to fetching all the speech.
        del jasr.runs.pipeline.gathered
        train_all(*folders)
    else:
        devices = watch_kernels()
        print(json.dumps([search_all(*folders), {name: sorted(ids) for name, ids in devices.items()}]))
