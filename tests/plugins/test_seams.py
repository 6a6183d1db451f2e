"""Parts that are defined here, and forgotten after each test."""

import dataclasses
import typing

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jasr
from jasr import hmm
from jasr.runs.config import shared_fields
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
    # Decoding gives the rows of the best path, which `align` goes on to refine.
    frames = halved.features(SAMPLES, sample_rate=RATE)
    speech = jasr.data.FeatureSet([jasr.Utterance("u", "", "CAD AB")], [frames])
    (path,) = jasr.alignment.Aligner().align(halved.model, speech)
    rows = np.array([span for unit, *span in path.spans if unit.word])
    np.testing.assert_allclose([word[1:3] for word in heard.words], 0.02 * rows)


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

    part = Scaled({"layers": [jnp.ones(15), ({7: np.arange(3)}, jnp.bfloat16(2))]})
    assert len(jax.tree.leaves(part)) == 3
    model = base.model.replace(front_end=base.model.front_end.inserting(part))
    loaded = reloaded(model, tmp_path / "model").model.front_end.find(Scaled)
    jax.tree.map(np.testing.assert_array_equal, loaded, part)
    lossy = model.replace(front_end=model.front_end.replacing(part, Scaled({(1, 2): jnp.ones(2)})))
    with pytest.raises(jasr.InputError, match="the transform scaled cannot be stored"):
        jasr.Recognizer(lossy).save(tmp_path / "model")
    assert jasr.load(tmp_path / "model").transcribe(SAMPLES, sample_rate=RATE) == "CAD AB"


def test_parts_of_one_layout_never_share_a_kernel():
    def gain(factor):
        @jasr.register("gain")
        class Gain(jasr.FeatureTransform):
            def __call__(self, features, length=None):
                return features * factor

        return Gain()

    call = jax.jit(lambda part: part(1.0))
    assert jax.tree.structure(gain(1)) != jax.tree.structure(gain(2))
    assert [call(gain(factor)) for factor in range(50)] == [*range(50)]


def test_settings_are_static_however_they_are_annotated_and_arrays_never(base, tmp_path):
    def define():
        @jasr.register("mixed")
        class Mixed(jasr.FeatureTransform):
            layers: tuple
            tables: dict
            size: typing.Optional[int] = 2  # noqa: UP045
            mode: typing.Literal["a", "b"] = "a"

        return Mixed((np.ones(2),), {"a.b": np.ones(1), "a": {"b": np.zeros(1)}})

    part, _ = define(), define()
    assert [leaf.tolist() for leaf in jax.tree.leaves(part)] == [[1, 1], [0], [1]]
    loaded = reloaded(base.model.replace(front_end=base.model.front_end.inserting(part)), tmp_path)
    assert [leaf.tolist() for leaf in jax.tree.leaves(loaded.model.front_end.transforms[-1])] == [
        [1, 1],
        [0],
        [1],
    ]


def test_a_stages_fields_come_back_from_its_workdir_and_its_metrics_may_be_arrays(tones, tmp_path):
    @jasr.register("noting")
    class Noting(jasr.Stage):
        defaults = dict(mixed=(1, 1.5), empty=(), inner=dict(names=("a", "b")))

        def __call__(self, model, data):
            self.record(loss=jnp.float32(0.5))
            return model

    config = tones_config(tones, stages=("mono", "noting"))
    jasr.runs.override(config, "noting.empty", "0.9,2")
    jasr.train(config, workdir=tmp_path, evaluate=False)
    assert jasr.get_config(str(tmp_path / "config.json")).noting == config.noting and config.noting.empty == (
        0.9,
        2,
    )
    assert '"loss": 0.5' in (tmp_path / "metrics.jsonl").read_text()


@pytest.mark.parametrize(
    "name, default",
    [
        *((name, 1) for name in shared_fields()),
        ("mine", None),
        ("mine", [1]),
        ("mine", ((1, 2),)),
        ("mine", (1, "a")),
    ],
)
def test_a_stage_that_no_config_could_hold_is_refused_and_harms_none(name, default):
    with pytest.raises(jasr.InputError, match="cannot (be named|default to)"):
        jasr.register(name)(type("Mine", (jasr.Stage,), {"defaults": {"field": default}}))
    assert "mine" not in jasr.get_config("custom")


def test_nan_is_blamed_on_the_part_that_made_it(base):
    @jasr.register("logged")
    class LoggedScores(jasr.Scorer):
        def __call__(self, features, length=None):
            return jnp.log(base.model.scorer(features) - 1000)

    @jasr.register("logged")
    class LoggedFeatures(jasr.FeatureTransform):
        def __call__(self, features, length=None):
            return jnp.log(features)

    front_end = base.model.front_end.inserting(LoggedFeatures())
    for seam, fields in dict(scorer={"scorer": LoggedScores()}, transform={"front_end": front_end}).items():
        with pytest.raises(jasr.InputError, match=f"the {seam} logged gives NaN"):
            jasr.Recognizer(base.model.replace(**fields)).transcribe(SAMPLES, sample_rate=RATE)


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


@pytest.mark.slow
def test_the_examples_warp_follows_a_speakers_pitch(small_config, small_corpus):
    jasr.load_plugin(__file__.replace("tests/plugins/test_seams.py", "docs/examples/vtln.py"))
    model = jasr.train(small_config(stages=("mono", "vtln"), **{"vtln.tuning_frames": 0})).model
    speaker = jasr.read_corpus(small_corpus / "train")[:6]

    def chosen(speed):
        faster = [dataclasses.replace(utterance, speed=speed) for utterance in speaker]
        cepstra = jasr.frontend.read_cepstra(faster, model.front_end.analysis)
        return model.front_end.transforms[0].for_speaker(cepstra.frames).chosen

    assert chosen(0.88) > chosen(1.0) > chosen(1.12)
