import dataclasses
import json
import shutil

import numpy as np
import pytest
from jasr.experiments.support.align import write_alignments

import jasr
from jasr import gmm
from jasr.alignment.aligner import Aligner
from jasr.data.corpora.layouts import read_corpus
from jasr.data.corpora.toolkits.kaldi import write_kaldi_directory
from jasr.decoding.nbest import Entry, confidences, rescored
from jasr.frontend.cepstra import compute_cepstra
from jasr.graphs.hypothesis import Hypothesis
from jasr.graphs.network import Unit
from jasr.language.ngrams.model import NgramModel
from jasr.methods.fmllr import SpeakerFmllr
from jasr.methods.mpe.trainer import DiscriminativeTrainer, Settings
from jasr.models.model import Weights
from jasr.models.storage import load_model
from jasr.runs.reading import read_training_data
from jasr.training.statistics import statistics


@pytest.fixture(scope="module")
def blurred(trained, small_corpus):
    """Features with noise added, since the synthetic speech as it is has almost no errors to mend."""
    front_end, random = load_model(trained / "mono").front_end, np.random.default_rng(0)
    speech = front_end.features(compute_cepstra(read_corpus(small_corpus / "test"), front_end.analysis, {}))
    noises = (
        np.sqrt(speech.variance) * random.standard_normal(frames.shape, np.float32)
        for frames in speech.frames
    )
    return speech.with_frames([frames + noise for frames, noise in zip(speech.frames, noises)])


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"criterion": "mmi", "boost": 0.1},
        {"denominator": "nbest"},
        {"denominator": "nbest", "criterion": "mmi"},
        pytest.param({"denominator": "lattice", "criterion": "mmi", "boost": 1.0}, marks=pytest.mark.slow),
        {"optimizer": "adam"},
    ],
    ids=str,
)
def test_each_criterion_rises_at_every_iteration(trained, blurred, settings):
    """Extended Baum-Welch is sure to climb only if D is large. At the usual `e` it may overshoot, and is refused."""
    model, objectives = load_model(trained / "mono"), []
    chosen = Settings(
        iterations=3, acoustic_scale=0.03, nbest=5, e=2000.0, tau=1.0, prior="model", **settings
    )
    trainer = DiscriminativeTrainer(model, blurred, Aligner(), chosen)
    trainer.train(record=lambda objective, **_: objectives.append(objective))
    # MMI is a log posterior, so it stops at 0, and one step gets there against five fixed competitors.
    is_at_ceiling = np.isclose(objectives[1:], 0, atol=1e-5) & (
        settings == {"denominator": "nbest", "criterion": "mmi"}
    )
    assert (
        len(objectives) >= 3
        and objectives[1] > objectives[0]
        and ((np.diff(objectives) > 0) | is_at_ceiling).all()
    )


def test_extended_baum_welch_keeps_the_models_floor_and_smoothing(trained, blurred):
    """With the prior alone in force, a step goes to the update of `gmm.em_update`, regularised as the model was."""
    model = load_model(trained / "mono")
    floor = np.quantile(model.gmm.variances[model.gmm.weights > 0], 0.5, 0).astype(np.float32)
    model = model.with_gmm(model.gmm._replace(variances=np.maximum(model.gmm.variances, floor)))
    settings = Settings(iterations=1, acoustic_scale=0.03, tau=1e6)
    trained_gmm = (
        DiscriminativeTrainer(model, blurred, Aligner(), settings, variance_smoothing=50.0).train().gmm
    )
    stats = statistics(model, blurred, Aligner().posteriors(model, blurred))
    wanted, raw = (
        gmm.em_update(model.gmm, stats, **options)[0]
        for options in (dict(variance_floor=floor, variance_smoothing=50.0), {})
    )
    assert (trained_gmm.variances[model.gmm.weights > 0] >= floor).all() and (
        raw.variances < 0.9 * floor
    ).any()
    errors = [
        np.median(abs(trained_gmm.variances / other.variances - 1)[stats.counts > 5])
        for other in (wanted, raw)
    ]
    assert errors[0] < 0.01 < 0.05 < errors[1]


@pytest.mark.slow
def test_the_stage_follows_sat_and_keeps_fitting_speakers_to_the_likelihood_model(
    small_config, trained_sat, tmp_path
):
    workdir = shutil.copytree(trained_sat, tmp_path / "run")
    jasr.train(
        small_config(stages=("mono", "lda_mllt", "sat", "mpe"), **{"mpe.iterations": 2}), workdir=workdir
    )
    before, after = load_model(workdir / "sat"), load_model(workdir / "mpe")
    assert (after.front_end.find(SpeakerFmllr).target.gmm.means == before.gmm.means).all() and (
        after.gmm.means != before.gmm.means
    ).any()
    rows = json.loads((workdir / "results.json").read_text())["results"]
    assert rows[-1]["system"] == "mpe" and rows[-1]["rate"] < 10


def test_speed_copies_are_other_speakers_and_none_is_of_a_held_out_one(small_config):
    plain, data = (
        read_training_data(small_config()),
        read_training_data(small_config(**{"data.speeds": (0.9, 1.0)})),
    )
    assert len(data.train.by_speaker()) == 2 * len(plain.train.by_speaker()) and len(data.held_out) == len(
        plain.held_out
    )
    assert data.train.offsets[-1] == pytest.approx(plain.train.offsets[-1] * (1 + 1 / 0.9), rel=0.01)


def entry(words, acoustic, language=0.0):
    units = tuple(Unit(word, (2,)) for word in words)
    return Entry(
        Hypothesis(0.0, units, np.zeros(2 * len(words), int), np.arange(2 * len(words)) % 2 == 0),
        acoustic,
        language,
    )


def test_confidence_is_the_posterior_of_the_lists_that_agree():
    entries = [entry(words, 2 * np.log(share)) for words, share in (("ab", 0.5), ("ac", 0.3), ("ba", 0.2))]
    assert confidences(entries, Weights(2.0, 0.0)) == pytest.approx([0.8, 0.5])


def test_rescoring_swaps_the_bigram_for_a_trigram_and_keeps_the_rest():
    unigrams = {(word,): -1.0 for word in ("a", "b", "</s>")}
    trigram = NgramModel(unigrams | {("<s>", "a", "b"): -0.1}, {})
    entries = [entry("aa", 0.0, -3.5), entry("ab", -0.5, -3.5), entry("az", 9.0, -3.5)]
    ranked = rescored(entries, NgramModel(unigrams | {("z",): -1.0}, {}), trigram, Weights(1.0, 0.0))
    assert [(entry.hypothesis.words, entry.language) for entry in ranked] == [
        (("a", "b"), pytest.approx(-2.6)),
        (("a", "a"), -3.5),
    ]


def test_decode_prints_lists_and_writes_confidences(run_jasr, trained, small_corpus, tmp_path):
    utterance, weights = read_corpus(small_corpus / "train")[0], load_model(trained / "tri").word_weights
    done = run_jasr("decode", f"--model={trained}", "--nbest=5", f"--ctm={tmp_path / 'ctm'}", utterance.audio)
    lines = [json.loads(line) for line in done.stdout.splitlines()]
    assert tuple(lines[0]["words"]) == utterance.words and len({tuple(line["words"]) for line in lines}) == 5
    assert [line["score"] for line in lines] == sorted((line["score"] for line in lines), reverse=True)
    model = load_model(trained / "tri")
    for line in lines:
        assert len(line["times"]) == len(line["words"])
        total = line["acoustic"] + weights.lm_weight * (
            line["language"] - weights.penalty * len(line["words"])
        )
        assert line["score"] == pytest.approx(total, abs=0.02)
        # Beyond the bigram, each word pays log 0.5 for a pause or for none.
        assert (
            line["language"]
            <= model.word_lm.sentence_log_probability(line["words"]) + len(line["words"]) * np.log(0.5) + 0.01
        )
    ctm = [line.split() for line in (tmp_path / "ctm").read_text().splitlines()]
    assert tuple(row[4] for row in ctm) == utterance.words and all(0.5 < float(row[5]) <= 1 for row in ctm)

    # A model that knows only the runner-up's words, in its order.
    wanted = next(line["words"] for line in lines[1:] if not set(utterance.words) <= set(line["words"]))
    unigrams = "".join(f"-1 {word}\n" for word in {"<s>", "</s>", *wanted})
    (tmp_path / "lm").write_text(f"\\data\\\nngram 1={unigrams.count('-1')}\n\\1-grams:\n{unigrams}\\end\\\n")
    words = run_jasr(
        "decode", f"--model={trained}", f"--rescore={tmp_path / 'lm'}", utterance.audio
    ).stdout.split()[1:]
    assert words and set(words) <= set(wanted)


def test_alignment_is_unsure_of_a_word_that_was_not_said(trained, small_corpus, tmp_path):
    utterance = read_corpus(small_corpus / "train")[0]
    wrong = "SIX" if utterance.words[1] != "SIX" else "ONE"
    altered = dataclasses.replace(
        utterance, id="altered", words=(utterance.words[0], wrong, *utterance.words[2:])
    )
    write_kaldi_directory([utterance, altered], tmp_path / "data")
    write_alignments(jasr.load(trained).align_corpus(tmp_path / "data", unknown_words="error"), tmp_path)
    rows = [line.split() for line in (tmp_path / "words.ctm").read_text().splitlines()]
    true, false = ([float(row[5]) for row in rows if row[0] == key] for key in (utterance.id, "altered"))
    assert false[1] < 0.3 < min(true) and false[-1] > 0.5


@pytest.mark.slow
@pytest.mark.long
def test_the_papers_experiment_runs(run_jasr, tmp_path):
    done = run_jasr("reproduce", "--config=mpe_adaptation:demo", f"--workdir={tmp_path}")
    rows = {
        row["system"]: row
        for row in json.loads((tmp_path / "results.json").read_text())["results"]
        if "@" not in row["set"]
    }
    assert list(rows) == ["si", "mllr+map", "mllr+map+mpe", "mllr+map+rtmpe"] and "Figure 1" in done.stdout
    # What MPE adds is too small to see here, and is shown by the control in tests/papers.
    assert rows["mllr+map"]["versus"]["interval"][1] < 0
    assert all(row["errors"] < 0.7 * rows["si"]["errors"] for system, row in rows.items() if system != "si")
    assert all(
        (tmp_path / name).read_bytes().startswith(b"\x89PNG")
        for name in ("error_rates.png", "substitutions.png")
    )
