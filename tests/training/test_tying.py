"""Tying a whole part at once, against a loop over frames."""

import collections
import types

import numpy as np
import pytest
from ml_collections import ConfigDict
from numpy.testing import assert_allclose

from jasr.data import FeatureSet, Utterance
from jasr.graphs.hypothesis import Hypothesis
from jasr.graphs.network import PAUSE
from jasr.graphs.trees.tree import monophone_tree
from jasr.methods.fmllr.transforms import Fmllr
from jasr.training import tie_states
from jasr.training.tying import TREE
from tests.decoding.test_exact_search import PHONES, WORDS, tied_states


@pytest.mark.parametrize("cross_word", [True, False])
def test_each_frame_reaches_the_leaf_of_its_context_and_its_gaussian(cross_word, monkeypatch):
    monkeypatch.setattr(FeatureSet.parts, "__defaults__", (300,))
    rng, tree = np.random.default_rng(0), monophone_tree(PHONES, 2)
    forms, paths = [PAUSE, *(unit for units in WORDS.values() for unit in units)], []
    for _ in range(20):
        units = tuple(forms[at] for at in rng.integers(len(forms), size=rng.integers(1, 7)))
        visits = np.array(list(tied_states(tree, units, cross_word)))
        places = np.repeat(np.arange(len(visits)), rng.integers(1, 4, len(visits)))
        paths.append(Hypothesis(0.0, units, visits[places], np.diff(places, prepend=-1) > 0))
    frames = [rng.normal(size=(len(path.entered), 2)).astype(np.float32) for path in paths]
    fmllr = Fmllr(np.arange(PHONES) % 2, rng.normal(size=(2, 2, 2)), rng.normal(size=(2, 2)))
    transforms = [fmllr if at % 5 > 1 else None for at in range(20)]
    speech = FeatureSet([Utterance(str(at), f"{at}.wav") for at in range(20)], frames, transforms)
    model = types.SimpleNamespace(tree=tree, cross_word=cross_word, replace=types.SimpleNamespace)
    limits = TREE | {"states": 24, "min_frames": 3, "min_gain": 0}
    settings = ConfigDict({"tree": limits, "variance_floor": 0.01, "components": 1})
    tied, _, posteriors = tie_states(model, speech, [None, *paths[1:]], settings)

    by_leaf = collections.defaultdict(list)
    for at, (path, posterior) in enumerate(zip(paths[1:], posteriors, strict=True), 1):
        leaves = np.array(list(tied_states(tied.tree, path.units, cross_word)))[path.entered.cumsum() - 1]
        assert posterior.states.tolist() == leaves.tolist()
        for leaf, frame in zip(leaves, frames[at]):
            kind = tied.tree.phones[leaf] % 2
            by_leaf[leaf].append(
                fmllr.matrices[kind] @ frame + fmllr.biases[kind] if transforms[at] else frame
            )
    assert tied.tree.size == 24
    for leaf, seen in by_leaf.items():
        expected = np.mean([*seen, np.concatenate(frames[1:]).mean(0)], 0)
        assert_allclose(tied.scorer.gmm.means[leaf, 0], expected, atol=1e-5)
