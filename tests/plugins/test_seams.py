"""Parts that are defined here, and forgotten after each test."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jasr
from jasr import hmm
from jasr.runtime import registry
from tests.tones import RATE, say, tones_config

SAMPLES = say(["CAD", "AB"], np.random.default_rng(5))


@pytest.fixture(autouse=True)
def forgetful_registry(monkeypatch):
    registry.parts_of("stage")
    monkeypatch.setattr(registry, "_parts", dict(registry._parts))


@pytest.fixture(scope="module")
def base(tones_workdir):
    return jasr.load(tones_workdir)


def reloaded(model, folder):
    jasr.Recognizer(model).save(folder)
    return jasr.load(folder)


def test_a_subsampled_scorer_is_stored_and_keeps_times_in_seconds(base, tmp_path):
    @jasr.register("every_other")
    class EveryOther(jasr.Scorer):
        inner: jasr.Scorer
        subsampling: int

        def __call__(self, features, length=None):
            return self.inner(features, length)[:: self.subsampling]

    halved = reloaded(base.model.replace(scorer=EveryOther(base.model.scorer, 2)), tmp_path)
    assert halved.transcribe(SAMPLES, sample_rate=RATE) == "CAD AB"
    times = [
        [word[1:3] for word in model.align(SAMPLES, "cad ab", sample_rate=RATE).words]
        for model in (base, halved)
    ]
    np.testing.assert_allclose(*times, atol=0.031)
    heard = halved.decode_corpus([jasr.Utterance("u", SAMPLES, sample_rate=RATE)])["u"][0]
    np.testing.assert_allclose([word[1:3] for word in heard.words], times[1])


def test_a_search_needs_only_its_call(base, tmp_path):
    @jasr.register("backwards")
    class Backwards(jasr.Search):
        """Hears the recording from its end, so that it shows whether it is used."""

        is_reversed: bool

        def __call__(self, graph, scorer, features, length=None):
            rows = jnp.arange(len(features))
            scores = scorer(features, length)[(length - 1 - rows) if self.is_reversed else rows]
            return hmm.viterbi(graph, scores, length)

    plain = reloaded(base.model.replace(search=Backwards(False)), tmp_path)
    assert plain.transcribe(SAMPLES, sample_rate=RATE) == "CAD AB"
    assert plain.align(SAMPLES, "cad ab", sample_rate=RATE) == base.align(SAMPLES, "cad ab", sample_rate=RATE)
    backwards = jasr.Recognizer(base.model.replace(search=Backwards(True)))
    assert backwards.transcribe(SAMPLES, sample_rate=RATE) != "CAD AB"


def test_a_part_is_a_pytree_whose_fields_come_back_as_they_were(base, tmp_path):
    @jasr.register("scaled")
    class Scaled(jasr.FeatureTransform):
        weights: dict
        names: tuple[str, ...] = ("a", "b")

        def __call__(self, features, length=None):
            return features * self.weights["layers"][0]

    part = Scaled({"layers": [jnp.ones(15), (np.arange(3), jnp.float32(2))]})
    assert len(jax.tree.leaves(part)) == 3
    model = base.model.replace(front_end=base.model.front_end.inserting(part))
    loaded = reloaded(model, tmp_path / "model").model.front_end.find(Scaled)
    jax.tree.map(np.testing.assert_array_equal, loaded, part)
    lossy = model.replace(front_end=model.front_end.replacing(part, Scaled({1: jnp.ones(2)})))
    with pytest.raises(jasr.InputError, match="the transform scaled cannot be stored"):
        jasr.Recognizer(lossy).save(tmp_path / "model")
    assert jasr.load(tmp_path / "model").transcribe(SAMPLES, sample_rate=RATE) == "CAD AB"


def test_a_parts_mistakes_are_named(base, tones):
    @jasr.register("narrow")
    class Narrow(jasr.Scorer):
        def __call__(self, features, length=None):
            return features[:, :3]

    with pytest.raises(jasr.InputError, match=rf"narrow gives shape \(\d+, 3\).*{base.model.tree.size}\)"):
        jasr.Recognizer(base.model.replace(scorer=Narrow())).transcribe(SAMPLES, sample_rate=RATE)
    with pytest.raises(jasr.InputError, match="Unlisted is not a registered scorer"):
        base.model.replace(scorer=type("Unlisted", (jasr.Scorer,), {})())
    with pytest.raises(jasr.InputError, match="already has a stage named sat"):
        jasr.register("sat")(type("Mine", (jasr.Stage,), {}))
    early = tones_config(tones, stages=("mono", "idle"))

    @jasr.register("idle")
    class Idle(jasr.Stage):
        # Our stages refuse 0 for a field of this name, which says nothing about this one.
        defaults = {"iterations": 0}

        def __call__(self, model, data):
            return None

    with pytest.raises(jasr.InputError, match="the config lacks idle.*Import plug-ins, then"):
        jasr.train(early)
    with pytest.raises(jasr.InputError, match="the stage idle returned NoneType"):
        jasr.train(tones_config(tones, stages=("mono", "idle")))


def test_the_examples_warp_follows_a_speakers_pitch(small_config, small_corpus):
    jasr.load_plugin(__file__.replace("tests/plugins/test_seams.py", "docs/examples/vtln.py"))
    model = jasr.train(small_config(stages=("mono", "vtln"), **{"vtln.tuning_frames": 0})).model
    speaker = jasr.read_corpus(small_corpus / "train")[:6]

    def chosen(speed):
        faster = [dataclasses.replace(utterance, speed=speed) for utterance in speaker]
        cepstra = jasr.frontend.read_cepstra(faster, model.front_end.analysis)
        return model.front_end.transforms[0].for_speaker(cepstra.frames).chosen

    assert chosen(0.88) > chosen(1.0) > chosen(1.12)
