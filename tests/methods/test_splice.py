import dataclasses
import json
import operator
import shutil

import jax
import kaldiio
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose

import jasr
from jasr import gmm
from jasr.alignment import SparsePosteriors
from jasr.data.catalog import locate
from jasr.data.corpora.layouts import read_corpus
from jasr.data.corpora.toolkits.kaldi import write_kaldi_directory
from jasr.data.noise import Noise, noise_samples
from jasr.decoding.passes import Passes
from jasr.frontend.cepstra import read_cepstra
from jasr.methods.splice import add_bank
from jasr.methods.splice.bank import Bank, BankSettings
from jasr.methods.splice.joint_training import feature_gradients
from jasr.models.storage import load_model
from jasr.scoring.error_rate import count_errors
from jasr.training import Training


def record_in_noise(utterances, folder):
    """White noise, mixed without the product's help."""
    folder.mkdir()
    rng, noisy = np.random.default_rng(0), []
    for utterance in utterances:
        samples, rate = soundfile.read(utterance.audio)
        noisy.append(dataclasses.replace(utterance, audio=folder / utterance.audio.name))
        soundfile.write(noisy[-1].audio, samples + rng.normal(0, samples.std() / 10**0.5, len(samples)), rate)
    write_kaldi_directory(noisy, folder)
    return folder


@pytest.fixture(scope="module")
def noisy(small_corpus, tmp_path_factory):
    folder = tmp_path_factory.mktemp("noisy")
    return {
        split: record_in_noise(read_corpus(small_corpus / split), folder / split)
        for split in ("train", "test")
    }


def cepstra(model, data):
    return read_cepstra(read_corpus(data), model.front_end.analysis)


def errors(directory, data):
    model = load_model(directory)
    return count_errors(
        {said.id: said.words for said in read_corpus(data)}, Passes(model, cepstra(model, data)).transcripts()
    ).errors


@pytest.mark.slow
def test_a_bank_from_a_folder_of_noises_cleans_noisy_speech_and_leaves_clean_alone(
    run_jasr, trained, small_corpus, noisy, tmp_path
):
    sources = f"--model={trained}", f"--data={small_corpus / 'train'}", f"--noise={locate('synthetic-noise')}"
    run_jasr("splice", *sources, f"--output={tmp_path}", "--components=128", "--em_iterations=1")
    # The bank has heard neither set's noise. The test voices alone make too few errors to measure a ratio.
    cleaned, plain = (
        [errors(model, data) for data in noisy.values()] for model in (tmp_path, trained / "tri")
    )
    assert sum(cleaned) < 0.5 * sum(plain) and all(map(operator.lt, cleaned, plain))
    for data, output in ((small_corpus / "test", "clean.ark"), (noisy["test"], "cleaned")):
        run_jasr("enhance", f"--model={tmp_path}", f"--data={data}", f"--output={tmp_path / output}")
    model = load_model(tmp_path)
    clean, heard = cepstra(model, small_corpus / "test"), cepstra(model, noisy["test"])
    exported = dict(kaldiio.load_ark(str(tmp_path / "clean.ark")))
    for utterance, wanted, before in zip(clean.utterances, clean.frames, heard.frames):
        assert_allclose(exported[utterance.id], wanted, atol=1e-3)
        assert (
            np.square(np.load(tmp_path / "cleaned" / f"{utterance.id}.npy") - wanted).sum()
            < np.square(before - wanted).sum()
        )


@pytest.mark.slow
def test_paired_recordings_with_retraining_and_frame_by_frame_detection(
    trained, small_corpus, noisy, tmp_path
):
    settings = BankSettings(components=32, affine=True, smoothing=30.0)
    clean, recorded = read_corpus(small_corpus / "train"), [("white", read_corpus(noisy["train"]))]
    model = add_bank(jasr.load(trained).model, clean, recorded=recorded, settings=settings, retrain=True)
    jasr.Recognizer(model).save(tmp_path)
    assert errors(tmp_path, noisy["test"]) < 0.3 * errors(trained / "tri", noisy["test"])


def test_a_pair_of_unequal_length_is_named(trained, small_corpus, tmp_path):
    first = read_corpus(small_corpus / "train")[0]
    write_kaldi_directory([dataclasses.replace(first, end=0.5)], tmp_path / "cut")
    with pytest.raises(jasr.InputError, match=f"the pair {first.id} differs in length"):
        add_bank(
            jasr.load(trained).model,
            read_corpus(small_corpus / "train"),
            recorded=[("cut", read_corpus(tmp_path / "cut"))],
        )


@pytest.mark.slow
def test_a_bank_that_blends_copes_with_a_noise_that_it_lacks(
    run_jasr, trained, small_corpus, noisy, tmp_path
):
    shutil.copytree(locate("synthetic-noise"), tmp_path / "coloured", ignore=shutil.ignore_patterns("hiss*"))
    sources = f"--model={trained}", f"--data={small_corpus / 'train'}", f"--noise={tmp_path / 'coloured'}"
    run_jasr(
        "splice", *sources, f"--output={tmp_path / 'model'}", "--components=32", "--retrain", "--blend=0.5"
    )
    assert load_model(tmp_path / "model").front_end.find(Bank).settings.blend == 0.5
    blended, plain = (
        sum(errors(model, data) for data in noisy.values()) for model in (tmp_path / "model", trained / "tri")
    )
    assert blended < 0.5 * plain
    done = run_jasr(
        "splice", *sources, f"--output={tmp_path / 'both'}", "--blend=1", "--smoothing=9", status=1
    )
    assert "Set blend or smoothing to 0" in done.stderr


def test_the_synthetic_impulses_are_impulsive():
    for path in locate("synthetic-impulses").iterdir():
        samples = soundfile.read(path)[0]
        powers = np.square(samples.reshape(-1, 160)).mean(1)
        assert np.median(powers) < 0.01 * powers.mean() and 0.01 < np.mean(powers > powers.mean()) < 0.3


def test_training_and_test_hear_disjoint_stretches(tmp_path):
    soundfile.write(tmp_path / "ramp.wav", np.linspace(0, 0.9, 20_000), 16_000, "FLOAT")
    train, test = (
        noise_samples(Noise(tmp_path / "ramp.wav", 10, for_test), 16_000) for for_test in (False, True)
    )
    assert train.max() < test.min() and len(train) + len(test) == 20_000


def test_joint_trainings_feature_gradient_equals_autodiff(trained, small_corpus):
    model, rng = load_model(trained / "mono"), np.random.default_rng(0)
    speech = model.front_end.features(cepstra(model, small_corpus / "test").take([0]))
    frames, states, weights = (
        np.sort(rng.integers(50, size=80)),
        rng.integers(model.tree.size, size=80),
        np.float32(rng.normal(size=80)),
    )
    expected = jax.grad(lambda features: gmm.score(model.gmm, features)[frames, states] @ weights)(
        speech.frames[0]
    )
    assert_allclose(
        feature_gradients(Training(model, speech, [SparsePosteriors(frames, states, weights, 0 * weights)]))[
            0
        ],
        expected,
        rtol=1e-2,
        atol=0.05,
    )


@pytest.mark.slow
@pytest.mark.long
def test_the_papers_experiment_runs(run_jasr, tmp_path):
    done = run_jasr("reproduce", "--config=splice:demo", f"--workdir={tmp_path}")
    results = json.loads((tmp_path / "results.json").read_text())
    errors = {row["system"]: row["errors"] for row in results["results"] if row["set"] in ("all", "unseen")}
    assert len(errors) == 20 and all(
        count < errors["mismatched"] for system, count in errors.items() if "splice" in system
    )
    assert results["detection"]["accuracy"] > 0.95 and all(
        f"Table {number}" in done.stdout for number in (1, 2, 3)
    )
    clustered = load_model(tmp_path / "cross_task_cluster")
    assert clustered.tree.size < len(clustered.gmm.weights) <= 2 * clustered.tree.size
    before, after = (
        load_model(tmp_path / name).front_end.find(Bank).environments.corrections
        for name in ("nat_splice_affine", "joint")
    )
    assert not after[0].any() and (before[1:] != after[1:]).mean() > 0.9
