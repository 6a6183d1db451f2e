import dataclasses
import json
import re

import numpy as np
import pytest

import jasr
from jasr.alignment.aligner import Aligner
from jasr.data.corpora.layouts import read_corpus
from jasr.language.lexicon import Pronunciation, read_lexicon
from jasr.methods.lexicon.baseform_search import BaseformSearch, Settings, Word
from jasr.methods.lexicon.stages import LearnedLexicon
from jasr.methods.lexicon.update import propose, update_lexicon, word_tokens
from jasr.methods.lexicon.variants import held_out_tokens, with_variants
from jasr.models.storage import load_model, save_model
from jasr.runs.config_checks import check_config
from jasr.runs.reading import read_training_data

QUICK = Settings(search="emcm", nbest=3, candidate_tokens=4, edits=1)


def planted(baseforms, rng):
    spoken = [np.repeat(units, rng.integers(4, 7, len(units))) for units in baseforms]
    return Word(
        sorted(
            (np.float32(rng.normal(size=(len(states), 6)) + 4 * np.eye(6)[states]) for states in spoken),
            key=len,
        )
    )


def searched(words, **settings):
    BaseformSearch(np.full((6, 1), 0.8, np.float32), Settings(**settings)).run(words)
    return words


def test_words_of_one_token_or_many_get_their_planted_baseforms():
    rng = np.random.default_rng(0)
    words = searched([planted([(1, 4, 2)] * 20, rng), planted([(5, 0)], rng)])
    assert [(word.best, word.fell_back) for word in words] == [((1, 4, 2), False), ((5, 0), False)]


def test_the_exact_search_falls_back_and_edits_mend_what_no_token_said():
    rng = np.random.default_rng(1)
    # Each token has one of its four units wrong.
    said = [tuple(5 if place == wrong else place for place in range(4)) for wrong in range(4)] * 4
    tokens = planted(said, rng).tokens
    (rough,), (edited,) = (searched([Word(tokens)], nbest=1, edits=edits, megabytes=0.0) for edits in (0, 3))
    assert rough.fell_back and rough.best in said
    assert edited.total(edited.best) > rough.total(rough.best) + 50 and {0, 1, 2, 3} <= set(edited.best)


def test_a_variant_is_kept_only_if_held_out_tokens_support_it():
    held_out = held_out_tokens([f"speaker{index % 6}" for index in range(24)])
    assert held_out.sum() == 8
    usual, rare = np.zeros(24), np.where(np.arange(24) < 6, 40.0, -40.0)
    table = {(0,): usual, (1,): rare, (2,): np.where(held_out | (np.arange(24) < 20), -np.inf, 30.0)}
    assert with_variants({(0,): 1.0}, table, held_out, 3, 3.0) == {(0,): 1.0, (1,): round(7 / 19, 4)}
    assert with_variants({(0,): 1.0}, table, held_out, 1, 3.0) == {(0,): 1.0}


@pytest.fixture(scope="module")
def speech(trained, small_config):
    return load_model(trained / "tri").front_end.features(read_training_data(small_config()).train)


@pytest.mark.parametrize("stage", ["mono", "tri"])
def test_a_wrong_entry_is_repaired_and_the_likelihood_rises(trained, speech, stage):
    model, aligner = load_model(trained / stage), Aligner()
    right = model.lexicon["NINE"][0].phones
    model = dataclasses.replace(
        model,
        lexicon=model.lexicon | {"NINE": (Pronunciation((model.lexicon["SIX"][0].phones[0], *right[1:])),)},
    )
    speech, before = aligner.aligned(model, speech.where(lambda said: "NINE" in said.words))
    update, after = update_lexicon(model, speech, before, aligner, QUICK._replace(min_tokens=len(speech)))
    assert update.searched == 1 and update.changes["NINE"].entries == (Pronunciation(right),)
    assert update.changes["NINE"].gain == pytest.approx(
        sum(a.score - b.score for a, b in zip(after, before)), rel=1e-3
    )


def test_learning_names_a_setting_that_it_lacks(trained):
    with pytest.raises(jasr.InputError, match="no setting iterations. Choose from min_tokens"):
        jasr.methods.lexicon.learn_entries(jasr.load(trained).model, [], iterations=2)


def test_an_entry_may_not_become_another_words(trained, speech):
    model, aligner = load_model(trained / "mono"), Aligner()
    right = model.lexicon["NINE"]
    wrong = (Pronunciation((model.lexicon["SIX"][0].phones[0], *right[0].phones[1:])),)
    model = model.replace(lexicon=model.lexicon | {"NINE": wrong, "NEIN": right})
    speech, paths = aligner.aligned(model, speech.where(lambda said: "NINE" in said.words))
    settings = QUICK._replace(min_tokens=len(speech))
    assert propose(model, word_tokens(model, speech, paths), settings).changes["NINE"].entries == right
    assert not update_lexicon(model, speech, paths, aligner, settings)[0].changes


@pytest.mark.slow
def test_entries_that_harm_held_out_speakers_are_not_kept(trained, small_config):
    """The training transcripts call every NINE a SIX, so the entry that suits them is wrong for everyone else."""
    model, config = load_model(trained / "mono"), small_config(stages=("mono", "lexicon"))
    config.lexicon.update(QUICK._asdict(), rounds=1, held_out_joins="never")
    data, lines = read_training_data(config), []
    without_six = data.train.where(lambda said: "SIX" not in said.words)
    renamed = [
        dataclasses.replace(said, words=tuple("SIX" if word == "NINE" else word for word in said.words))
        for said in without_six.utterances
    ]
    lexicon = {word: entries for word, entries in model.lexicon.items() if word != "NINE"}
    data = dataclasses.replace(data, train=dataclasses.replace(without_six, utterances=renamed))
    data = dataclasses.replace(data, held_out=data.held_out.where(lambda said: "NINE" not in said.words))
    model, stage = model.replace(lexicon=lexicon), LearnedLexicon(config, lambda **line: lines.append(line))
    assert stage(model, data).lexicon == lexicon
    (verdict,) = (line for line in lines if "held_out_errors" in line)
    assert verdict["held_out_errors"] > verdict["held_out_errors_with_dictionary"]
    config.lexicon.tuning_frames = 0
    assert LearnedLexicon(config)(model, data).lexicon["SIX"] != lexicon["SIX"]


def test_a_token_shorter_than_any_baseform_changes_nothing(trained, speech):
    model = load_model(trained / "mono")
    nine = word_tokens(model, *Aligner().aligned(model, speech))["NINE"].take([5])
    tokens = {
        "short": nine.cut([(0, 0, 2)]),
        "both": nine.cut([(0, 0, 2), (0, 0, nine.lengths[0])]),
        "one": nine,
    }
    changes = propose(model, tokens, QUICK).changes
    assert changes.keys() == {"both", "one"} and changes["both"].entries == changes["one"].entries


@pytest.mark.slow
def test_the_command_learns_a_new_word_that_decode_can_use(trained, small_corpus, run_jasr, tmp_path):
    model = load_model(trained / "tri")
    save_model(
        dataclasses.replace(
            model, lexicon={word: entries for word, entries in model.lexicon.items() if word != "NINE"}
        ),
        tmp_path / "model",
    )
    examples = [said for said in read_corpus(small_corpus / "train") if "NINE" in said.words][:5]
    (tmp_path / "wav.scp").write_text("".join(f"{said.id} {said.audio}\n" for said in examples))
    (tmp_path / "text").write_text("".join(f"{said.id} {' '.join(said.words)}\n" for said in examples))
    flags = f"--model={tmp_path / 'model'}", f"--data={tmp_path}"
    assert (
        "one of this command's inputs"
        in run_jasr("lexicon", *flags, f"--output={tmp_path / 'text'}", status=1).stderr
    )
    assert re.search(
        r"NINE +\d +new", run_jasr("lexicon", *flags, f"--output={tmp_path / 'lexicon.txt'}").stdout
    )
    assert read_lexicon(tmp_path / "lexicon.txt").keys() == model.lexicon.keys()
    heard = run_jasr("decode", *flags, f"--lexicon={tmp_path / 'lexicon.txt'}").stdout
    assert all("NINE" in line for line in heard.splitlines())
    (tmp_path / "lexicon.txt").write_text("NINE Q9X\n")
    assert (
        "lacks: Q9X" in run_jasr("decode", *flags, f"--lexicon={tmp_path / 'lexicon.txt'}", status=1).stderr
    )


@pytest.mark.slow
@pytest.mark.long
def test_acoustic_units_need_no_dictionary_and_never_lose_likelihood(small_config, tmp_path):
    config = small_config(stages=("mono", "subwords"), **{"data.lexicon": "", "data.grammar": "bigram"})
    config.subwords.update(size=48, components=2, rounds=3, variance_smoothing=0.0)
    jasr.train(config, workdir=tmp_path)
    lines = [json.loads(line) for line in (tmp_path / "metrics.jsonl").read_text().splitlines()]
    curve = [
        line["path_log_likelihood"]
        for line in lines
        if "path_log_likelihood" in line and "held_out_included" not in line
    ]
    assert len(curve) == 5 and np.diff(curve).min() >= 0 and curve[-1] > curve[0]
    assert load_model(tmp_path / "subwords").phones[2:4] == ("u00", "u01")
    assert json.loads((tmp_path / "results.json").read_text())["results"][-1]["rate"] < 15


def test_acoustic_units_cannot_be_scored_as_phones(small_config):
    with pytest.raises(jasr.InputError, match="own units"):
        check_config(small_config(stages=("mono", "subwords"), units=("phone",)))


@pytest.mark.slow
@pytest.mark.long
def test_the_papers_demo(run_jasr, tmp_path):
    for _ in ("train", "resume"):
        assert "Table 1" in run_jasr("reproduce", "--config=subwords:demo", f"--workdir={tmp_path}").stdout
        rows = {row["system"]: row for row in json.loads((tmp_path / "results.json").read_text())["results"]}
        assert [point["round"] for point in rows["acoustic_2"]["curve"]] == [1, 1.5, 2, 2.5, 3]
    assert rows["acoustic_2"]["rate"] < 15 and (tmp_path / "figure2.png").stat().st_size > 5000
