import dataclasses
import json
import shutil

import numpy as np
import pytest
import soundfile

import jasr
from jasr.data.corpora.layouts import read_corpus
from jasr.data.corpora.toolkits.kaldi import write_kaldi_directory
from jasr.models.storage import load_model
from jasr.runs.reading import read_training_data
from jasr.runs.stored_models import find_model
from jasr.runs.workdir import open_workdir
from jasr.training.data import digests_of
from tests.oracles import perplexity

UNITS = ("word", "char", "phone")


def results(workdir):
    return {
        (row["system"], row["unit"]): row
        for row in json.loads((workdir / "results.json").read_text())["results"]
    }


def metrics(workdir):
    return [json.loads(line) for line in (workdir / "metrics.jsonl").read_text().splitlines()]


def arrays(workdir, stage):
    return (workdir / stage / "arrays.safetensors").read_bytes()


@pytest.fixture
def copy(trained, tmp_path):
    return shutil.copytree(trained, tmp_path / "copy")


def test_each_stage_recognises_unseen_voices(trained, small_corpus):
    rows = results(trained)
    assert set(rows) == {(stage, unit) for stage in ("mono", "tri") for unit in UNITS}
    assert rows["tri", "word"]["tokens"] == sum(
        len(said.words) for said in read_corpus(small_corpus / "test")
    )
    assert max(rows["mono", "word"]["rate"], rows["tri", "word"]["rate"], rows["tri", "char"]["rate"]) < 10
    assert rows["tri", "phone"]["rate"] < 25 and rows["tri", "phone"]["versus"]["system"] == "mono"
    assert load_model(trained / "tri").tree.size > load_model(trained / "mono").tree.size


def test_a_stage_is_a_whole_model_that_loads_anywhere(trained, small_corpus, tmp_path):
    utterance = read_corpus(small_corpus / "train")[0]
    recognizer = jasr.load(shutil.copytree(trained / "tri", tmp_path / "moved"))
    assert recognizer.transcribe(utterance.audio) == " ".join(utterance.words)
    with pytest.raises(jasr.InputError, match="absent.wav"):
        recognizer.transcribe(tmp_path / "absent.wav")


@pytest.mark.slow
def test_baum_welch_with_graphemes_and_word_internal_triphones(small_config, tmp_path):
    fields = {
        "mono.method": "baum_welch",
        "tri.method": "baum_welch",
        "data.lexicon": "",
        "hmm.cross_word": False,
    }
    jasr.train(small_config(**fields), workdir=tmp_path)
    assert results(tmp_path)["tri", "word"]["rate"] < 15
    assert "z" in load_model(tmp_path / "tri").phones


def test_a_rerun_resumes_and_ends_with_the_same_model(small_config, trained, tmp_path):
    config = small_config(units=UNITS)
    jasr.train(config, workdir=tmp_path, until="mono", evaluate=False)
    assert find_model(tmp_path).name == "mono" and not results(tmp_path)
    first = metrics(tmp_path)
    jasr.train(config, workdir=tmp_path, evaluate=False)
    assert metrics(tmp_path)[: len(first)] == first
    assert arrays(tmp_path, "tri") == arrays(trained, "tri")


def test_a_rerun_that_asks_for_less_loses_nothing(small_config, trained, copy):
    jasr.train(small_config(units=UNITS), workdir=copy, until="mono", evaluate=False)
    assert results(copy) == results(trained) and metrics(copy) == metrics(trained)
    assert find_model(copy).name == "tri"


def test_a_changed_config_is_named_and_only_stale_stages_are_set_aside(small_config, trained, copy, caplog):
    jasr.train(small_config(units=UNITS, **{"tri.iterations": 2}), workdir=copy, until="mono")
    assert "config.tri.iterations (5 → 2)" in caplog.text
    assert {system for system, _ in results(copy)} == {"mono"} and find_model(copy).name == "mono"
    assert arrays(copy / "superseded" / "1", "tri") == arrays(trained, "tri")
    assert not list(copy.glob("hypotheses/tri.*"))


def test_changed_transcripts_are_named_and_retrained_on(
    small_config, small_corpus, trained, copy, tmp_path, caplog
):
    first, *rest = read_corpus(small_corpus / "train")
    write_kaldi_directory([dataclasses.replace(first, words=first.words[1:]), *rest], tmp_path / "train")
    jasr.train(
        small_config(units=UNITS, **{"data.train": str(tmp_path / "train")}),
        workdir=copy,
        until="mono",
        evaluate=False,
    )
    assert "the training transcripts" in caplog.text and "the training audio" not in caplog.text
    assert arrays(copy, "mono") != arrays(trained, "mono") and not results(copy)


def test_changed_audio_is_not_served_from_the_cache(small_config, small_corpus, tmp_path):
    config = small_config(**{"data.train": str(shutil.copytree(small_corpus / "train", tmp_path / "train"))})
    before = digests_of(read_training_data(config))
    assert digests_of(read_training_data(config)) == before
    audio = read_corpus(tmp_path / "train")[0].audio
    samples, rate = soundfile.read(audio)
    soundfile.write(audio, samples[::-1], rate)
    assert [
        name for name, digest in digests_of(read_training_data(config)).items() if digest != before[name]
    ] == ["the training audio"]


def test_bad_utterances_are_skipped_by_name_and_add_nothing(
    small_config, small_corpus, trained, tmp_path, caplog
):
    good = read_corpus(small_corpus / "train")
    (tmp_path / "junk.wav").write_text("not audio")
    bad = [
        dataclasses.replace(good[0], id="junk", audio=tmp_path / "junk.wav"),
        dataclasses.replace(good[0], id="short", words=good[0].words * 30),
        dataclasses.replace(good[0], id="strange", words=("XYZZY",)),
    ]
    write_kaldi_directory(good + bad, tmp_path / "train")
    fields = {"data.train": str(tmp_path / "train"), "data.unknown_words": "skip"}
    jasr.train(small_config(units=UNITS, **fields), workdir=tmp_path / "run", until="mono", evaluate=False)
    assert all(f"skipped {said.id}: " in caplog.text for said in bad) and "too short" in caplog.text
    assert arrays(tmp_path / "run", "mono") == arrays(trained, "mono")
    write_kaldi_directory(bad, tmp_path / "train")
    with pytest.raises(jasr.InputError, match="no utterance"):
        jasr.train(small_config(**fields), workdir=tmp_path / "none")


def test_unknown_words_are_counted_or_become_garbage(small_config, small_corpus, tmp_path):
    entries = (small_corpus / "lexicon.txt").read_text().splitlines()
    (tmp_path / "lexicon").write_text("\n".join(line for line in entries if not line.startswith("SEVEN ")))
    count = sum(said.words.count("SEVEN") for said in read_corpus(small_corpus / "train"))
    config = small_config(**{"data.lexicon": str(tmp_path / "lexicon")})
    with pytest.raises(jasr.InputError, match=rf"SEVEN \({count}\)"):
        jasr.train(config, workdir=tmp_path / "run")
    config.data.unknown_words = "garbage"
    jasr.train(config, workdir=tmp_path / "run", until="mono", evaluate=False)
    model = load_model(tmp_path / "run" / "mono")
    assert (
        np.ptp(model.gmm.means[model.tree.phones == model.phones.index("<garbage>"), 0], axis=0).max() > 0.1
    )


def test_held_out_speakers_are_apart_and_their_text_is_not_in_the_tuning_bigram(small_config):
    data = read_training_data(small_config())
    assert data.held_out and not data.train.by_speaker().keys() & data.held_out.by_speaker().keys()
    sentences = [said.words for said in data.held_out.utterances]
    assert perplexity(data.tuning_lm, sentences) > perplexity(data.word_lm, sentences)


def test_a_busy_or_foreign_workdir_is_refused(small_config, tmp_path):
    with open_workdir(tmp_path), pytest.raises(jasr.InputError, match="another run"):
        jasr.train(small_config(), workdir=tmp_path)
    (tmp_path / "config.json").write_text("mine")
    with pytest.raises(jasr.InputError, match="not a jasr workdir"):
        jasr.train(small_config(), workdir=tmp_path)
    assert (tmp_path / "config.json").read_text() == "mine"
