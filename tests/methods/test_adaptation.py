import dataclasses
import json

import numpy as np
import pytest
import soundfile

import jasr
from jasr.alignment import Aligner
from jasr.alignment.corpus import phone_references
from jasr.data.corpora.layouts import read_corpus
from jasr.data.corpora.toolkits.kaldi import write_kaldi_directory
from jasr.data.feature_set import FeatureSet
from jasr.data.synthetic.corpus import TRAIN_VOICES, write_synthetic_corpus
from jasr.decoding import Passes
from jasr.frontend.cepstra import compute_cepstra
from jasr.methods.adaptation import Adapter
from jasr.methods.fmllr import CorpusFmllr, Fmllr
from jasr.methods.fmllr.estimation import FmllrSettings, cluster_speakers
from jasr.methods.fmllr.stages import CorpusNormalization
from jasr.models.storage import load_model
from jasr.runs.config import override
from jasr.runs.reading import read_training_data
from jasr.scoring.error_rate import count_errors
from jasr.training.trainer import Training


@pytest.fixture(scope="module")
def child(tmp_path_factory):
    """One new synthetic voice with raised formants: `train` to adapt to, and `test`."""
    folder = tmp_path_factory.mktemp("child")
    write_synthetic_corpus(folder, train_voices=["Annie"], test_voices=["Annie"], playback=1.2)
    return folder


def likelihood(directory, data):
    model, aligner = load_model(directory), Aligner()
    speech = model.features(compute_cepstra(read_corpus(data), model.front_end.analysis, {}), aligner.align)
    return sum(path.score for path in aligner.align(model, speech)) / speech.offsets[-1]


def results(workdir):
    return {row["system"]: row for row in json.loads((workdir / "results.json").read_text())["results"]}


def test_the_adaptive_stages_recognise_and_sat_fits_a_new_voice_better(trained_sat, child):
    rows = results(trained_sat)
    assert set(rows) == {stage + suffix for stage in ("mono", "lda_mllt", "sat") for suffix in ("", "+mllr")}
    assert max(row["rate"] for row in rows.values()) < 10
    assert (
        likelihood(trained_sat / "sat", child / "test")
        > likelihood(trained_sat / "lda_mllt", child / "test") + 3
    )


@pytest.fixture(scope="module")
def phone_errors(trained, child):
    """Of a model on the child's test speech."""
    start = load_model(trained / "tri")
    cepstra = compute_cepstra(read_corpus(child / "test"), start.front_end.analysis, {})
    said = phone_references(start, start.front_end.features(cepstra))
    return lambda model: count_errors(said, Passes(model, cepstra).transcripts("phone"), "phone").errors


@pytest.mark.parametrize(
    ("method", "share_left"),
    # MAP alone moves only the Gaussians that it hears. MLLR alone would fail the last three bounds.
    [
        ("mllr", 0.25),
        ("cmllr", 0.25),
        ("map", 0.65),
        *((f"mllr+map{last}", 0.13) for last in ("", "+mpe", "+rtmpe")),
    ],
)
def test_each_method_mends_errors_in_the_speakers_other_speech(
    trained, child, phone_errors, tmp_path, method, share_left
):
    start = jasr.load(trained)
    start.adapt(child / "train", method, unknown_words="error").save(tmp_path)
    assert likelihood(tmp_path, child / "test") > likelihood(trained / "tri", child / "test") + 1
    assert phone_errors(load_model(tmp_path)) < share_left * phone_errors(start.model)


def test_the_thresholds_fall_until_the_dominant_set_has_its_share(trained, caplog):
    model = load_model(trained / "tri")
    assert (
        0.1 <= Adapter(model).dominant[model.gmm.weights > 0].mean() <= 0.2 and "is empty" not in caplog.text
    )
    papers = Adapter(model, dominant_share=0)
    assert not papers.dominant.any() and "dominant set is empty" in caplog.text
    given = Adapter(model, share_of_class=0.05, share_of_phone=0.05)
    classes = jasr.adaptation.bic_classes(model.gmm)
    wanted = jasr.discriminative.dominant_set(
        model.gmm, classes, model.tree.phones, share_of_class=0.05, share_of_phone=0.05
    )
    assert np.array_equal(given.tau_by_gaussian, np.where(wanted, 10, 30))


def test_after_adapting_to_several_speakers_new_ones_are_fitted_to_the_new_gaussians(
    trained_sat, small_corpus
):
    before = jasr.load(trained_sat)
    after = before.adapt(read_corpus(small_corpus / "test")[::3], "map").model
    assert not np.array_equal(after.gmm.means, before.model.gmm.means)
    assert np.array_equal(
        after.front_end.find(jasr.methods.fmllr.SpeakerFmllr).target.gmm.means, after.gmm.means
    )
    with pytest.raises(jasr.InputError, match="no adaptation step 'mlr'"):
        jasr.methods.adaptation.Adapter(after).run(after, jasr.data.FeatureSet([], []), ["mlr"], [None])


@pytest.mark.slow
def test_a_sat_model_adapts_without_transcripts_and_then_decodes(run_jasr, trained_sat, child, tmp_path):
    write_kaldi_directory(
        [dataclasses.replace(said, words=None) for said in read_corpus(child / "train")], tmp_path / "data"
    )
    adapted, utterances = tmp_path / "model", read_corpus(child / "test")
    done = run_jasr("adapt", f"--model={trained_sat}", f"--data={tmp_path / 'data'}", f"--output={adapted}")
    assert "what the model hears" in done.stderr and load_model(adapted).front_end.find(Fmllr)

    def errors(model):
        lines = run_jasr(
            "decode", f"--model={model}", *(said.audio for said in utterances)
        ).stdout.splitlines()
        heard = {key: words for key, *words in map(str.split, lines)}
        return count_errors({said.id: said.words for said in utterances}, heard).errors

    assert errors(adapted) < 0.8 * errors(trained_sat)


def test_adapting_never_overwrites_a_stage(trained, child, run_jasr):
    done = run_jasr(
        "adapt", f"--model={trained}", f"--data={child / 'train'}", f"--output={trained}", status=1
    )
    assert "another --output" in done.stderr
    for output in (trained, trained / "mono"):
        with pytest.raises(jasr.InputError, match="would be overwritten"):
            jasr.load(trained).save(output)


@pytest.mark.parametrize("seconds", [0.215, 6.015], ids=["20 frames", "600 identical frames"])
def test_a_thin_speaker_gets_a_finite_transform_and_a_warning(trained_sat, child, tmp_path, caplog, seconds):
    utterance = read_corpus(child / "test")[0]
    samples = (
        soundfile.read(utterance.audio)[0][8000:11_440]
        if seconds < 1
        else np.resize([0.1, 0, -0.1, 0], round(16_000 * seconds))
    )
    soundfile.write(tmp_path / "thin.wav", samples, 16_000)
    model = load_model(trained_sat / "sat")
    cepstra = compute_cepstra(
        [dataclasses.replace(utterance, audio=tmp_path / "thin.wav", words=())], model.front_end.analysis, {}
    )
    speech = model.features(cepstra)
    assert (
        np.isfinite(speech.transforms[0].matrices).all()
        and np.isfinite(speech.transforms[0].log_determinant).all()
    )
    assert "too little speech, or too uniform" in caplog.text and utterance.speaker in caplog.text
    adapter = Adapter(model)
    assert np.isfinite(adapter.run(model, speech, ["mllr"]).gmm.means).all()


def test_speakers_cluster_by_a_planted_distortion(trained, small_corpus):
    model = load_model(trained / "tri")
    speech = model.front_end.features(
        compute_cepstra(read_corpus(small_corpus / "train"), model.front_end.analysis, {})
    )
    speakers, posteriors = list(speech.by_speaker()), Aligner().posteriors(model, speech)
    frames = [
        frames * np.float32(1.5 if utterance.speaker in speakers[:3] else 1)
        for utterance, frames in zip(speech.utterances, speech.frames)
    ]
    clusters = cluster_speakers(
        Training(model, FeatureSet(speech.utterances, frames), posteriors), speakers, 2, FmllrSettings()
    )
    assert [clusters[name] == clusters[speakers[0]] for name in speakers] == [True] * 3 + [False] * 7


@pytest.mark.slow
def test_corpora_of_other_rates_and_lexicons_are_normalised_and_the_main_one_is_not(small_config, tmp_path):
    write_synthetic_corpus(
        tmp_path / "phone", train_voices=TRAIN_VOICES[:4], test_voices=(), sample_rate=8000
    )
    with (tmp_path / "phone" / "lexicon.txt").open("a") as lexicon:
        lexicon.write("NONE N AH N\n")
    config = small_config(
        stages=("mono", "normalized", "sat"), **{"mono.corpora": ("main",), "normalized.transform.classes": 4}
    )
    override(config, "data.others.phone.train", str(tmp_path / "phone" / "train"))
    override(config, "data.others.phone.lexicon", str(tmp_path / "phone" / "lexicon.txt"))
    jasr.train(config, workdir=tmp_path / "run")
    model = load_model(tmp_path / "run" / "sat")
    assert (
        model.front_end.analysis.options.sample_rate == 16_000
        and "NONE" in model.lexicon
        and model.front_end.find(Fmllr) is None
    )
    by_corpus = model.front_end.find(CorpusFmllr)
    assert set(by_corpus.of_speaker) == {f"phone/{voice.lower()}" for voice in TRAIN_VOICES[:4]}
    (transform,) = by_corpus.transforms
    assert len(transform.matrices) == 4 and abs(transform.matrices - np.eye(39)).max() > 0.3
    assert max(row["rate"] for row in results(tmp_path / "run").values()) < 10


@pytest.mark.slow
def test_the_anchor_keeps_the_gaussians_with_the_in_domain_speech(trained, small_config):
    """Two of ten speakers are in-domain. The rest differ in nothing, so their map can gain only by decorrelating."""
    config, model = small_config(), load_model(trained / "tri")
    config.normalized.update(keep_tree=True, tuning_frames=0, held_out_joins="never")
    config.normalized.update(iterations=8, realign=(), estimate=tuple(range(1, 8)))
    data = read_training_data(config)
    kept = list(data.train.by_speaker())[:2]
    marked = [
        dataclasses.replace(said, corpus="" if said.speaker in kept else "far")
        for said in data.train.utterances
    ]
    data = dataclasses.replace(data, train=FeatureSet(marked, data.train.frames), out_of_domain=("far",))
    drifts, distances = [], []
    for config.normalized.anchor in (False, True):
        after = CorpusNormalization(config, lambda drift=None, **_: drift and drifts.append(drift))(
            model, data
        )
        assert after.tree is model.tree
        distances.append(
            np.linalg.norm(after.front_end.find(CorpusFmllr).transforms[0].matrices[0] - np.eye(39))
        )
    assert drifts[1] < 0.9 * drifts[0] and distances[1] < distances[0]


@pytest.mark.slow
@pytest.mark.long
def test_the_papers_experiment_runs_in_mandarin(run_jasr, tmp_path):
    done = run_jasr("reproduce", "--config=cross_corpus:demo", f"--workdir={tmp_path}")
    rows = results(tmp_path)
    systems = ("in_domain", "pooled", "normalized", "sat", "normalized_sat")
    assert set(rows) == {system + suffix for system in systems for suffix in ("", "+mllr")}
    assert all(row["unit"] == "char" for row in rows.values()) and rows["normalized_sat+mllr"]["rate"] < 10
    assert all(f"Table {number}" in done.stdout for number in (1, 2, 3))
    # Synthetic speech is too easy for the errors to show a gain, which the control in tests/papers does.
    lines = [json.loads(line) for line in (tmp_path / "metrics.jsonl").read_text().splitlines()]
    likelihoods = {line["system"]: line["log_likelihood"] for line in lines if "log_likelihood" in line}
    assert likelihoods["normalized"] > likelihoods["pooled"] + 1
    again = run_jasr("reproduce", f"--config={tmp_path / 'config.json'}", f"--workdir={tmp_path}")
    assert again.stdout == done.stdout and ": training" not in again.stderr
