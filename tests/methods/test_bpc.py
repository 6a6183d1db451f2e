import dataclasses
import json
import shutil

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jasr
from jasr import bpc
from jasr.alignment.aligner import Aligner
from jasr.decoding import decode, driver
from jasr.methods.bpc import search as predictive_search
from jasr.methods.bpc.conditions import frame_conditions, pair_up, pronunciation_classes
from jasr.methods.fmllr import SpeakerFmllr
from jasr.models import GaussianScorer
from jasr.models.storage import load_model
from jasr.runs.config import keep_weights
from jasr.runs.config_checks import check_config
from jasr.runs.reading import read_training_data
from jasr.runs.workdir import format_transcripts

STAGES = ("mono", "tri", "bpc")


@pytest.fixture(scope="module")
def robust(trained, small_config, tmp_path_factory):
    workdir = shutil.copytree(trained, tmp_path_factory.mktemp("bpc") / "workdir")
    config = small_config(stages=STAGES, units=("word", "char", "phone"), **{"data.test": ""})
    config.bpc.update(conditions="speaker", factors=2, shrinkage=10.0, shared=True, nbest=4)
    jasr.train(config, workdir=workdir)
    return workdir


@pytest.fixture(scope="module")
def speech(robust, small_config):
    return (
        load_model(robust / "bpc")
        .front_end.features(read_training_data(small_config()).held_out)
        .take(range(3))
    )


def searching(robust, **fields):
    model = load_model(robust / "bpc")
    scorer = dataclasses.replace(model.scorer, loadings=fields.pop("loadings", model.scorer.loadings))
    return model.replace(scorer=scorer, search=dataclasses.replace(model.search, **fields))


def best_lists(model, speech):
    return model.search.lists(model, speech.take([0]), 1)


def acoustic_score(model, frames, hypothesis):
    (scope, shared, soft, _), prior, loadings = (
        dataclasses.astuple(model.search),
        model.scorer.prior,
        model.scorer.loadings,
    )
    path = hypothesis.tied_states, hypothesis.entered
    emitted = bpc.path_score(
        model.gmm, prior, frames, *path, scope=scope, shared=shared, soft=soft, loadings=loadings
    )
    return float(emitted) + hypothesis.transition_score(model.loop_probabilities)


def test_the_stage_makes_a_compact_model_whose_likelihood_rises(robust):
    lines = [json.loads(line) for line in (robust / "metrics.jsonl").read_text().splitlines()]
    before, after = (
        [line["log_likelihood"] for line in lines if line["system"] == name and "gain" in line]
        for name in ("tri", "bpc")
    )
    assert after[0] > before[-1] and after[-1] > after[0] + 0.1
    plain, compact = load_model(robust / "tri"), load_model(robust / "bpc")
    assert np.median(compact.gmm.variances / plain.gmm.variances) <= 1
    assert (
        compact.scorer.loadings.shape == (plain.tree.size, 39, 2) and compact.scorer.prior.variances.min() > 0
    )


@pytest.mark.parametrize("fields", [{}, {"loadings": None, "shared": False}], ids=["factors", "paper"])
@pytest.mark.slow
def test_the_second_pass_scores_each_hypothesis_by_the_batch_formula(robust, speech, fields, monkeypatch):
    model = searching(robust, **fields)
    (entries,) = best_lists(model, speech)
    assert len({entry.hypothesis.words for entry in entries}) == 4
    for entry in entries:
        assert_allclose(entry.acoustic, acoustic_score(model, speech.frames[0], entry.hypothesis), rtol=1e-5)
    monkeypatch.setattr(predictive_search, "_CELLS_AT_ONCE", 1)
    (singly,) = best_lists(model, speech)
    assert_allclose([entry.acoustic for entry in singly], [entry.acoustic for entry in entries], rtol=1e-6)


@pytest.mark.slow
def test_one_pass_and_alignment_use_the_predictive_search(robust, speech):
    model = searching(robust, loadings=None, scope="visit")
    assert not model.search.takes_two_passes(model, speech, "word")
    for utterance, frames, heard, aligned in zip(
        speech.utterances, speech.frames, decode(model, speech), Aligner().align(model, speech)
    ):
        assert heard.words == aligned.words == utterance.words
        # What is left is the pauses' probabilities.
        assert -1 - len(utterance.words) < aligned.score - acoustic_score(model, frames, aligned) < 0.1


def in_the_beam(model, speech):
    search = dataclasses.replace(model.search.pruned(), beam=30.0, max_active=1024, lattice_beam=0.01)
    return [entry for (entry,) in search.lists(model, speech, 1)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "fields",
    [
        {"scope": "path", "shared": False, "soft": False},
        {"scope": "path", "shared": True, "soft": True},
        {"scope": "visit", "shared": False, "soft": True},
    ],
    ids=str,
)
def test_the_beam_search_scores_its_path_by_the_batch_formula(robust, speech, fields):
    model = searching(robust, loadings=None, **fields)
    # Said twice, so that every state's second visit draws on its first.
    twice = speech.with_frames([np.tile(frames, (2, 1)) for frames in speech.frames])
    for said, frames, entry in zip(twice.utterances, twice.frames, in_the_beam(model, twice), strict=True):
        assert entry.hypothesis.words == 2 * said.words
        assert_allclose(entry.acoustic, acoustic_score(model, frames, entry.hypothesis), rtol=1e-5)
    other = searching(robust, loadings=None, **fields | {"scope": "frame"})
    assert abs(entry.acoustic / acoustic_score(other, frames, entry.hypothesis) - 1) > 1e-4


@pytest.mark.slow
def test_with_no_variance_in_the_prior_the_beam_search_is_that_of_the_compact_model(robust, speech):
    model = searching(robust, loadings=None, scope="path", shared=False, soft=True)
    certain = model.scorer.prior._replace(variances=0 * model.scorer.prior.variances)
    found = in_the_beam(model.replace(scorer=dataclasses.replace(model.scorer, prior=certain)), speech)
    compact = decode(model.replace(scorer=GaussianScorer(model.gmm), search=None), speech)
    for entry, path in zip(found, compact, strict=True):
        assert_array_equal(entry.hypothesis.tied_states, path.tied_states)
        assert_allclose(entry.hypothesis.score, path.score, rtol=1e-5)


def test_the_beam_search_gives_the_same_results_in_an_accelerators_shapes(robust, speech, monkeypatch):
    model, found = searching(robust, loadings=None, scope="path", shared=False, soft=True), []
    for backend in ("gpu", "cpu"):
        # Kernels are traced for the backend that JAX names.
        driver._kernel.cache_clear()
        monkeypatch.setattr(jax, "default_backend", lambda backend=backend: backend)
        found.append(list(in_the_beam(model, speech)))
    for ours, cpus in zip(*found, strict=True):
        assert_array_equal(ours.hypothesis.tied_states, cpus.hypothesis.tied_states)
        assert_allclose(ours.acoustic, cpus.acoustic, rtol=1e-5)


def test_asking_for_the_beam_search_keeps_the_biases(robust, tmp_path):
    jasr.load(robust).with_search(beam=9.0).save(tmp_path)
    search = load_model(tmp_path).search
    assert (search.part_name, search.beam, search.scope, search.shared) == (
        "predictive_beam",
        9.0,
        "path",
        True,
    )


@pytest.mark.slow
def test_the_commands_take_a_stored_model(robust, speech, small_corpus, run_jasr, tmp_path):
    (tmp_path / "wav.scp").write_text("".join(f"{said.id} {said.audio}\n" for said in speech.utterances))
    (tmp_path / "utt2spk").write_text("".join(f"{said.id} one\n" for said in speech.utterances))
    text = format_transcripts({said.id: said.words for said in speech.utterances})
    (tmp_path / "text").write_text(text)
    assert run_jasr("decode", f"--model={robust}", f"--data={tmp_path}", "--mllr").stdout == text
    run_jasr("align", f"--model={robust}", f"--data={tmp_path}", f"--output={tmp_path / 'out'}")
    assert len((tmp_path / "out" / "words.ctm").read_text().splitlines()) == len(text.split()) - 3


def test_a_recording_too_long_for_the_scope_is_still_aligned_and_decoded(robust, speech, monkeypatch):
    monkeypatch.setattr(predictive_search, "_MOST_CELLS", 100)
    (aligned,), (by_frame,) = (
        Aligner().align(variant, speech.take([0]))
        for variant in (searching(robust), searching(robust, scope="frame"))
    )
    assert aligned.words == speech.utterances[0].words and aligned.score == by_frame.score
    model = searching(robust, loadings=None)
    ((best, *_),) = best_lists(model, speech)
    assert_allclose(best.acoustic, acoustic_score(model, speech.frames[0], best.hypothesis), rtol=1e-5)


def test_widening_and_narrowing_undo_each_other(robust):
    model = searching(robust)
    wide = model.plain().gmm
    assert (wide.variances > model.gmm.variances).all()
    assert_allclose(
        model.scorer.following(wide, wide._replace(variances=2 * wide.variances)).gmm.variances,
        2 * model.gmm.variances,
        rtol=1e-5,
    )


def test_conditions_by_each_method(robust, speech, tmp_path):
    model = load_model(robust / "tri")
    alignments = Aligner().align(model, speech)
    phones = np.concatenate(frame_conditions(model, speech, alignments, "phone", 4))
    assert (
        np.mean(phones == np.concatenate([model.tree.phones[path.tied_states] for path in alignments])) > 0.8
    )
    words = {}
    for labels, alignment in zip(frame_conditions(model, speech, alignments, "pronunciation", 4), alignments):
        for unit, start, end in alignment.spans:
            (label,) = set(labels[start:end])
            assert words.setdefault(label, unit.word) == unit.word
    first, *_ = speech.utterances
    (tmp_path / "labels").write_text(f"{first.id} car\n{first.speaker} street\n")
    assert [
        labels[0] for labels in frame_conditions(model, speech, alignments, str(tmp_path / "labels"), 4)
    ] == [
        0,
        1,
        1,
    ]
    (tmp_path / "labels").write_text(f"{first.id} car\n")
    with pytest.raises(jasr.InputError, match=f"no label for {speech.utterances[1].id}"):
        frame_conditions(model, speech, alignments, str(tmp_path / "labels"), 4)


def test_pronunciations_gather_round_the_commonest():
    tokens = [(1, 2, 3)] * 5 + [(1, 2)] + [(7, 8, 9, 9)] * 4 + [(7, 8, 9), ()]
    classes = pronunciation_classes(tokens, 2)
    assert_array_equal(classes == classes[0], [True] * 6 + [False] * 5 + [True])
    assert len(set(pronunciation_classes(tokens, 4))) == 4 and pronunciation_classes([(1,)], 4) == [0]


def test_thin_conditions_merge_within_their_state():
    pairs, states, conditions = pair_up(np.array([5, 5, 5, 5, 2]), np.array([9, 9, 0, 3, 3]), 2)
    assert (pairs.tolist(), states.tolist(), conditions.tolist()) == ([2, 2, 1, 1, 0], [2, 5, 5], [0, 0, 10])


@pytest.mark.parametrize(
    "fields",
    [{"conditions": "phone"}, {"conditions": "nowhere.txt"}, {"prior_components": 2}, {"scope": "word"}],
)
def test_senseless_settings_are_refused_before_training(small_config, fields):
    config = small_config(stages=STAGES)
    config.bpc.update({"conditions": "speaker", "factors": 4, "shrinkage": 9.0} | fields)
    with pytest.raises(jasr.InputError, match="config.bpc"):
        check_config(config)


@pytest.mark.slow
@pytest.mark.long
def test_the_papers_demo(run_jasr, tmp_path):
    assert "Table 1" in run_jasr("reproduce", "--config=bpc:demo", f"--workdir={tmp_path}").stdout
    rates = {
        row["system"]: row["rate"] for row in json.loads((tmp_path / "results.json").read_text())["results"]
    }
    assert len(rates) == 17 and rates["robust_factors"] < 10 and rates["robust_ii"] < 10
    # Synthetic speech is too easy for the errors to show a gain, which the control in tests/papers does.
    for system in ("robust_i", "robust_ii", "robust_speaker"):
        scorer, plain = load_model(tmp_path / system).scorer, load_model(tmp_path / "tri").gmm
        assert scorer.prior.variances.min() > 0 and scorer.gmm.variances.mean() < plain.variances.mean()


@pytest.mark.slow
@pytest.mark.long
def test_it_combines_with_learned_units_sat_and_mpe(small_config, tmp_path):
    config = small_config(stages=("mono", "subwords", "tri", "sat", "bpc", "mpe"), **{"data.lexicon": ""})
    keep_weights(config)
    config.subwords.update(size=48, components=2, rounds=2, held_out_joins="first")
    config.bpc.update(conditions="phone", scope="visit", prior_components=2, nbest=3)
    config.mpe.iterations = 1
    jasr.train(config, workdir=tmp_path)
    compact, last = (load_model(tmp_path / stage) for stage in ("bpc", "mpe"))
    assert last.scorer.prior.weights.shape[1] == 2 and not np.array_equal(last.gmm.means, compact.gmm.means)
    assert_array_equal(
        last.front_end.find(SpeakerFmllr).target.gmm.means, load_model(tmp_path / "sat").gmm.means
    )
    assert json.loads((tmp_path / "results.json").read_text())["results"][-1]["rate"] < 15
