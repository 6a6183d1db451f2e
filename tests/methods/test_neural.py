"""The stage `neural`, on tones, whose true times are known."""

import dataclasses
import itertools
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.fft
import soundfile
from numpy.testing import assert_allclose

import jasr
from jasr import hmm
from jasr.alignment import Aligner
from jasr.data import FeatureSet, shards
from jasr.decoding.decoding_graph import search_graph
from jasr.frontend import Listener
from jasr.graphs.compiler.compilation import compile_network
from jasr.graphs.network import pronunciations_of, transcript_network
from jasr.methods.fmllr import CorpusFmllr
from jasr.methods.neural import Tdnn, criteria, trainer
from jasr.methods.neural.augmentation import SpecAugment
from jasr.methods.neural.examples import Examples
from jasr.methods.neural.features import inputs_of
from jasr.methods.neural.targets import Labels, joined, phone_ngram
from jasr.runs.config_checks import check_config
from jasr.runs.reading import read_training_data
from jasr.runs.sweep import sweep_trials
from jasr.runtime import journal
from jasr.training import optimization
from tests.runtime.test_scale import outputs, two_hosts
from tests.tones import HERTZ, LEXICON, RATE, neural_config, write_corpus, write_tones

STAGES = ("mono", "tri", "sat", "neural")


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    folder = write_corpus(tmp_path_factory.mktemp("neural_tones"))
    write_tones(folder / "train", 5, 8, seed=4)
    return folder


@pytest.fixture(scope="module")
def workdir(corpus, tmp_path_factory):
    folder = tmp_path_factory.mktemp("neural")
    jasr.train(neural_config(corpus, stages=STAGES), workdir=folder, evaluate=False)
    return folder


@pytest.fixture(scope="module")
def recognizer(workdir):
    return jasr.load(workdir)


def errors(recognizer, corpus):
    test = jasr.read_corpus(corpus / "test")
    return jasr.error_rate({said.id: said.words for said in test}, recognizer.transcribe_corpus(test)).errors


def metrics_of(workdir, system="neural"):
    lines = map(json.loads, (workdir / "metrics.jsonl").read_text().splitlines())
    return [line for line in lines if line["system"] == system]


def continued(workdir, tmp_path, config):
    shutil.copytree(workdir, tmp_path / "run", dirs_exist_ok=True)
    return jasr.train(config, workdir=tmp_path / "run", evaluate=False)


@pytest.mark.slow
def test_it_learns_and_logs_a_held_out_loss(recognizer, corpus, workdir):
    losses = [line["held_out_loss"] for line in metrics_of(workdir) if "iteration" in line]
    assert len(losses) == 8 and losses[-1] < losses[0] / 2 and errors(recognizer, corpus) == 0
    model = recognizer.model
    assert (model.scorer.loss, model.subsampling, model.frame_seconds) == ("lfmmi", 3, 0.03)


def timed_tones(words):
    """Samples with slow phones and long pauses, and each word's true times."""
    parts, spans = [np.zeros(1500)], []
    for word in words:
        start = sum(map(len, parts))
        parts += [
            0.1 * np.sin(2 * np.pi * HERTZ[phone] / RATE * np.arange(600)) for phone in LEXICON[word].split()
        ]
        spans.append((start / RATE, sum(map(len, parts)) / RATE))
        parts.append(np.zeros(900))
    samples = np.concatenate(parts)
    return samples + 3e-4 * np.random.default_rng(0).normal(size=len(samples)), spans


@pytest.mark.slow
def test_alignments_both_searches_and_lattices_agree_and_have_true_times(recognizer):
    words = ["CAD", "AB", "DB", "CAD", "DB", "AB", "CAD"]
    samples, spans = timed_tones(words)
    said, lattices = [jasr.Utterance("u", samples, sample_rate=RATE)], {}
    aligned = recognizer.align(samples, words, sample_rate=RATE)
    (exact, competitor), (pruned,) = (
        recognizer.decode_corpus(said, 2)["u"],
        recognizer.decode_corpus(said, lattices=lattices)["u"],
    )
    assert aligned.status == "ok" and [phone.label for phone in aligned.phones] == list(
        "".join(words).lower()
    )
    assert [word[:3] for word in pruned.words] == [word[:3] for word in exact.words]
    assert_allclose(pruned[1:], exact[1:], rtol=1e-4)
    assert competitor.score < exact.score and lattices["u"].times[-1] == pytest.approx(len(samples) / RATE)
    for timed in (aligned.words, exact.words):
        assert [word.label for word in timed] == words
        # The numerators' tolerance is one row, and a boundary is rounded to a row.
        assert_allclose([word[1:3] for word in timed], spans, atol=0.06)


@pytest.mark.slow
def test_every_graph_builder_gives_the_one_frame_topologys_paths(recognizer):
    """Against all ways to share seven rows among the phones, with any of the pauses."""
    model, scores = recognizer.model, np.random.default_rng(0).normal(0, 3, (7, recognizer.model.tree.size))
    totals = []
    for pauses in itertools.product(["", "SIL"], repeat=3):
        names = f"{pauses[0]} a b {pauses[1]} d b {pauses[2]}".replace("SIL", model.phones[0]).split()
        phones = np.array([model.phones.index(name) for name in names])
        for cuts in itertools.combinations(range(1, 7), len(phones) - 1):
            columns = Labels(phones, None).columns(model.tree).repeat(np.diff([0, *cuts, 7]), 0)
            is_later = ~np.isin(np.arange(7), [0, *cuts])
            totals.append(
                scores[np.arange(7), columns[np.arange(7), 1 * is_later]].sum() - np.log(2) * is_later.sum()
            )
    network = transcript_network(("AB", "DB"), pronunciations_of(model.lexicon, model.phones), 0.5)
    by_arcs = compile_network(network, model.topology, junctions=True)
    assert model.tree.size > model.tree.roots.size
    for graph in (recognizer.transcript_graph("AB DB"), by_arcs.weighted(model.loop_probabilities)):
        assert_allclose(
            hmm.forward(graph, np.float32(scores)), np.logaddexp.reduce(totals) - np.log(2), rtol=1e-5
        )


@pytest.mark.slow
def test_a_word_that_the_lexicon_lacks_takes_its_own_stretch(recognizer):
    samples, spans = timed_tones(["AB", "CAD", "DB"])
    with pytest.warns(UserWarning, match="lacks"):
        words = recognizer.align(samples, "AB XYZ DB", sample_rate=RATE).words
    assert_allclose([word[1:3] for word in words], spans, atol=0.09)


@pytest.mark.slow
def test_a_scorer_cannot_be_searched_in_another_topology(recognizer, workdir):
    model = recognizer.model
    with pytest.raises(jasr.InputError, match="trained in the topology one_frame"):
        model.replace(tree=dataclasses.replace(model.tree, one_frame=False))
    gaussians = jasr.load(workdir / "sat").model
    assert search_graph(gaussians, "word").starts_phone is None
    with pytest.raises(jasr.InputError, match="trained in the topology one_frame"):
        gaussians.replace(scorer=model.scorer)


def test_the_network_gives_the_same_rows_under_padding_and_in_training():
    settings = neural_config(Path()).neural
    network = Tdnn.initial(jax.random.key(0), 4, 5, settings)
    network = dataclasses.replace(
        network, output=np.ones_like(network.output), biases=network.biases + 1, dropout=0.0
    )
    frames, keys = (
        np.random.default_rng(0).normal(size=(24, 4)).astype(np.float32),
        jax.random.split(jax.random.key(0), 1),
    )
    padded = np.r_[frames[:13], np.full((11, 4), np.nan, np.float32)]
    assert_allclose(
        jax.jit(Tdnn.__call__)(network, padded, 13)[:5],
        jax.jit(Tdnn.__call__)(network, frames[:13]),
        atol=1e-4,
    )
    gradients = (
        jax.tree.leaves(jax.jit(jax.grad(lambda network, run=run: (run(network) ** 2).mean()))(network))
        for run in (lambda network: network(frames), lambda network: network.in_training(frames[None], keys))
    )
    for plain, by_hand in zip(*gradients, strict=True):
        assert_allclose(by_hand, plain, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("seed", range(20))
def test_subsampled_phones_keep_a_row_each_and_stay_near_their_frames(seed):
    rng = np.random.default_rng(seed)
    bounds = np.cumsum([0, *rng.integers(1 if seed % 2 else 3, 9, 30)])
    offset = int(rng.integers(-1, 2))
    rows = Labels(np.arange(30), bounds).subsampled(3, offset).bounds
    assert (rows[0], rows[-1]) == (0, -(-bounds[-1] // 3)) and (np.diff(rows) > 0).all()
    assert seed % 2 or np.abs(3 * rows + offset - bounds)[1:-1].max() <= 1


def test_pauses_that_meet_become_one():
    labels = joined(
        [Labels(np.array([0, 2, 0]), np.array([0, 1, 3, 4])), Labels(np.array([0, 3]), np.array([0, 2, 5]))]
    )
    assert (labels.phones.tolist(), labels.bounds.tolist()) == ([0, 2, 0, 3], [0, 1, 3, 6, 9])


@pytest.mark.slow
def test_the_denominators_ngram_sums_to_one_when_histories_are_dropped(recognizer):
    model, phones = recognizer.model, np.random.default_rng(0).choice([0, 2, 3, 4], 300)
    lm = phone_ngram(model, [Labels(phones, np.arange(301))], 4, 25)
    assert len(lm.backoffs) == 25 and lm.order == 4
    for history in itertools.product(model.phones[1:4], repeat=3):
        shares = [np.exp(lm.log_probability(history, phone)) for phone in (*model.phones, "</s>")]
        assert min(shares) > 0 and sum(shares) == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
def test_masking_a_band_is_masking_the_spectrum_before_the_front_end(recognizer, corpus, workdir):
    config, gaussians = neural_config(corpus, **{"neural.time_masks": 0.0}), jasr.load(workdir / "sat").model
    raw = read_training_data(config).train.take(range(8))
    inputs = inputs_of(recognizer.model.front_end, raw, Listener(gaussians, Aligner().align))
    rows = inputs.transforms.rows[inputs.transform_ids[0]]
    assert not np.allclose(rows[:-1], np.eye(len(rows) - 1))

    class Planted:
        """Bands 20 to 35, and no moments."""

        def uniform(self, low, high, size=None):
            return 16 if size is None else []

        def integers(self, high, size=None):
            return 20 if size is None else []

        def poisson(self, mean):
            return 0

    cepstra = inputs.cepstra.frames[0]
    spectrum = scipy.fft.idct(cepstra, n=64, norm="ortho")
    spectrum[:, 20:36] = spectrum[:, 20:36].mean(0)
    masked = scipy.fft.dct(spectrum, norm="ortho")[:, : cepstra.shape[1]]
    projected = recognizer.model.front_end.find(jasr.frontend.Projection)(np.float32(masked))
    expected = projected @ rows[:-1] + rows[-1]
    assert np.abs(expected - inputs.features.frames[0]).max() > 0.1
    augment = SpecAugment(inputs, config.neural, 0.01)
    assert_allclose(augment(augment.masks(0, Planted())), expected, atol=1e-3)
    # About the asked share of the frames is masked in time.
    config.neural.update(band_masks=0.0, time_masks=0.1)
    frames = np.float32(np.random.default_rng(0).normal(size=(50_000, 2)))
    augment = SpecAugment(inputs._replace(features=FeatureSet([None], [frames])), config.neural, 0.01)
    assert np.mean(augment(augment.masks(0, np.random.default_rng(0))) != frames) == pytest.approx(
        0.1, abs=0.015
    )


def test_training_reads_no_features_back_from_the_device(recognizer, corpus, workdir, monkeypatch):
    config, gaussians = neural_config(corpus), jasr.load(workdir / "sat").model
    examples = Examples(gaussians, read_training_data(config), config, Aligner())
    monkeypatch.setattr(shards.Shard, "read", lambda *_: pytest.fail("features were read from a shard"))
    model = recognizer.model
    trainer = examples.trainer(model, criteria.cross_entropy, lambda **_: None)
    (chunks, *_) = trainer.source.training_batches(trainer.source.blocks(0)[0])
    assert isinstance(trainer.source.loaded(chunks).frames, jax.Array)
    trained = trainer.train(model.scorer, 1, 1e-3, "the rate")
    assert not np.array_equal(*(jax.tree.leaves(each.network)[-1] for each in (trained, model.scorer)))


@pytest.mark.slow
def test_copies_at_other_speeds_join_and_utterances_with_too_few_rows_are_counted(corpus, workdir, caplog):
    config, lines = neural_config(corpus, **{"neural.speeds": (1.25,)}), []
    data, model = read_training_data(config), jasr.load(workdir / "tri").model
    examples = Examples(model, data, config, Aligner())
    speech, labels = examples.training
    assert_allclose(speech.lengths[len(data.train) :], data.train.lengths / 1.25, atol=1.5)
    assert not {said.speaker for said in speech.utterances} & {
        said.speaker for said in data.held_out.utterances
    }
    short = sum(len(phones) > -(-frames // 6) for (phones, _), frames in zip(labels, speech.lengths))
    examples.drop_short(6, lambda **line: lines.append(line))
    assert 0 < short <= lines[0]["too_short"] and len(examples.training[0]) == len(speech) - short
    assert "more phones than rows" in caplog.text
    with pytest.raises(jasr.InputError, match="Lower config.neural.subsampling"):
        examples.drop_short(50, dict)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_network_and_keeps_few_states(
    corpus, workdir, tmp_path, monkeypatch
):
    shutil.copytree(workdir, tmp_path, dirs_exist_ok=True)
    shutil.rmtree(tmp_path / "neural")
    config, update, calls = neural_config(corpus, stages=STAGES), trainer._update, []

    def counted(*arguments):
        calls.append(None)
        if len(calls) == most:
            raise KeyboardInterrupt
        return update(*arguments)

    monkeypatch.setattr(journal, "QUIET_SECONDS", 0)
    monkeypatch.setattr(optimization, "_BATCHES_A_CHECKPOINT", 1)
    monkeypatch.setattr(trainer, "_update", counted)
    most = 40
    with pytest.raises(KeyboardInterrupt):
        jasr.train(config, workdir=tmp_path, evaluate=False)
    expected = jax.tree.leaves(jasr.load(workdir).model.scorer)
    state_size = 2 * sum(leaf.nbytes for leaf in expected) - 1000
    assert sum(path.stat().st_size > state_size for path in tmp_path.glob("*/neural/host0-*")) == 2
    most, calls = 0, []
    resumed = jasr.train(config, workdir=tmp_path, evaluate=False).model.scorer
    assert 1 < len(calls) < 40
    for leaf, reference in zip(jax.tree.leaves(resumed), expected, strict=True):
        assert_allclose(leaf, reference, atol=1e-5)
    assert [line.get("held_out_loss") for line in metrics_of(tmp_path)] == [
        pytest.approx(line.get("held_out_loss")) for line in metrics_of(workdir)
    ]


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("network", "gaussian", "Choose from tdnn"),
        ("loss", "ctc", "lfmmi, cross_entropy"),
        ("leak", 2.0, "1e-10"),
    ],
)
def test_a_senseless_field_is_refused(corpus, field, value, message):
    with pytest.raises(jasr.InputError, match=message):
        jasr.train(neural_config(corpus, **{f"neural.{field}": value}))


def test_gaussians_after_it_and_a_sweep_of_its_weights_are_refused_before_any_training(corpus):
    with pytest.raises(jasr.InputError, match="tri trains Gaussians"):
        check_config(neural_config(corpus, stages=("mono", "neural", "tri")))
    config = neural_config(corpus).unlock()
    config.sweep = {"neural": {"lm_weight": (8.0, 10.0)}}
    with pytest.raises(jasr.InputError, match="Sweep tuning.lm_weight"):
        sweep_trials(config)


def test_a_copy_at_another_speed_takes_its_corpus_transform():
    transform, said = object(), jasr.Utterance("u", "", speaker="ann", corpus="far")
    speech = FeatureSet(
        [said, said.at_speed(0.9), dataclasses.replace(said, corpus="")], [np.zeros((1, 1))] * 3
    )
    assert CorpusFmllr((transform,), {"ann": 0}).apply(speech).transforms == [transform, transform, None]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_it_converges_from_other_seeds(corpus, seed):
    assert errors(jasr.train(neural_config(corpus, seed=seed), evaluate=False), corpus) == 0


@pytest.mark.slow
def test_cross_entropy_alone_and_an_equinox_model_train_through_the_same_stage(corpus, workdir, tmp_path):
    jasr.load_plugin(Path(__file__).parents[2] / "docs/examples/equinox_network.py")
    for fields in ({"neural.loss": "cross_entropy"}, {"neural.network": "convolutions"}):
        continued(workdir, tmp_path, config := neural_config(corpus, stages=STAGES, **fields))
        stored = jasr.load(tmp_path / "run")
        assert (stored.model.scorer.loss, stored.model.scorer.network.part_name) == (
            config.neural.loss,
            config.neural.network,
        )
        assert errors(stored, corpus) == 0


@pytest.mark.slow
def test_splice_a_learned_lexicon_and_fmllr_come_before_it_and_mpe_after(corpus, tmp_path):
    (tmp_path / "noises").mkdir()
    soundfile.write(tmp_path / "noises/hiss.wav", np.random.default_rng(0).normal(0, 0.1, 4 * RATE), RATE)
    config = neural_config(corpus, stages=("mono", "lexicon", "tri", "splice", "sat", "neural", "mpe"))
    config.splice.update(noises=str(tmp_path / "noises"), snrs=(10.0,), bank=dict(components=4))
    config.lexicon.update(rounds=1, iterations=1, tuning_frames=0)
    config.neural.update(epochs=2, speeds=(1.1,))
    config.mpe.update(network_epochs=3, network_learning_rate=0.003)
    recognizer = jasr.train(config, workdir=tmp_path / "run")
    parts = [link.part_name for link in recognizer.model.front_end.transforms]
    assert parts == ["splice", "speech_detector", "normalization", "projection", "by_gaussians"]
    accuracy = [line["objective"] for line in metrics_of(tmp_path / "run", "mpe") if "objective" in line]
    assert 0.5 < accuracy[0] < accuracy[-1] <= 1
    rows = json.loads((tmp_path / "run/results.json").read_text())["results"]
    assert [(row["set"], row["errors"]) for row in rows if row["system"] == "mpe"] == [
        ("test", 0),
        ("noisy", 0),
    ]


@pytest.mark.slow
def test_a_loss_that_is_not_finite_stops_the_run(corpus, workdir, tmp_path):
    with pytest.raises(jasr.InputError, match="Lower config.neural.learning_rate"):
        continued(workdir, tmp_path, neural_config(corpus, stages=STAGES, **{"neural.learning_rate": 1e30}))


@pytest.fixture
def config_file(corpus, tmp_path):
    config = neural_config(
        corpus, stages=STAGES, **{"neural.epochs": 2, "neural.batch": 8, "neural.learning_rate": 0.02}
    )
    (tmp_path / "config.json").write_text(json.dumps(config.to_dict()))
    return tmp_path / "config.json"


@pytest.mark.slow
def test_three_devices_train_the_network_that_one_does(workdir, config_file, run_jasr, tmp_path):
    one = continued(workdir, tmp_path, jasr.get_config(str(config_file)))
    three = shutil.copytree(workdir, tmp_path / "three")
    run_jasr(
        "train", f"--config={config_file}", f"--workdir={three}", "--noevaluate", JAX_NUM_CPU_DEVICES="3"
    )
    losses = ([line["held_out_loss"] for line in metrics_of(run)[1:-1]] for run in (three, tmp_path / "run"))
    assert_allclose(*losses, rtol=0.05)
    # Another seed would leave them unrelated.
    layers = (each.model.scorer.network.widening.ravel() for each in (one, jasr.load(three)))
    assert np.corrcoef(*layers)[0, 1] > 0.98


@pytest.mark.slow
def test_two_hosts_train_one_network_on_the_speech_of_both(corpus, workdir, config_file, tmp_path):
    shutil.copytree(workdir, tmp_path / "0")
    arguments = (
        "train",
        f"--config={config_file}",
        "--workdir={}",
        "--noevaluate",
        "--config.neural.epochs=10",
        f"--config.stages={','.join(STAGES)},mpe",
    )
    with two_hosts(tmp_path, *arguments) as children:
        outputs(children)
    network, alone = jasr.load(tmp_path / "0/neural"), jasr.load(workdir).model.scorer
    assert_allclose(np.sort(network.model.scorer.log_priors), np.sort(alone.log_priors), atol=0.1)
    assert errors(network, corpus) == errors(jasr.load(tmp_path / "0/mpe"), corpus) == 0


@pytest.mark.slow
@pytest.mark.long
def test_the_demo(run_jasr, tmp_path):
    run_jasr("train", "--config=demo:neural", f"--workdir={tmp_path}")
    rows = json.loads((tmp_path / "results.json").read_text())["results"]
    assert rows[-1]["system"] == "neural" and rows[-1]["errors"] < 0.03 * rows[-1]["tokens"]
