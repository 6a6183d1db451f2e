"""Whole commands on files as users bring them."""

import csv
import html.parser
import json
import shutil

import kaldiio
import numpy as np
import pytest
import soundfile
from jasr.experiments.support.align import write_alignments
from jasr.experiments.support.decode import run_decoding
from jasr.experiments.support.features import write_features
from jasr.experiments.support.score import run_scoring
from praatio import textgrid

import jasr
from jasr import limits
from jasr.data.corpora.layouts import read_corpus
from jasr.frontend import read_cepstra
from jasr.models.storage import load_model
from jasr.runs.reading import read_test_set, read_training_data
from tests.tones import LEXICON, RATE, say, tones_config


def decoded(capsys, model, *arguments, **flags):
    capsys.readouterr()
    run_decoding(model, *arguments, **flags)
    return capsys.readouterr().out


def statuses(folder):
    with (folder / "status.tsv").open(encoding="utf-8") as file:
        return {row["id"]: row for row in csv.DictReader(file, delimiter="\t")}


def arrays(workdir):
    return (workdir / "tri/arrays.safetensors").read_bytes()


def gaussians(workdir):
    return [np.asarray(field).tobytes() for field in jasr.load(workdir).model.gmm]


def test_a_spreadsheet_in_a_code_page_with_case_and_punctuation_trains_the_same_model(
    tones, tones_workdir, tmp_path
):
    rows = [
        f'{said.audio};"“{", ".join(said.words).title()}!”";{said.speaker}\r\n'
        for said in read_corpus(tones / "train")
    ]
    (tmp_path / "list.csv").write_bytes(("File;Transcript;Speaker\r\n" + "".join(rows)).encode("cp1252"))
    config = tones_config(tones, **{"data.train": str(tmp_path / "list.csv")})
    with pytest.raises(jasr.InputError, match="list.csv:2: .*--config.data.encoding=cp1252"):
        jasr.train(config, workdir=tmp_path / "run")
    config.data.encoding = "cp1252"
    jasr.train(config, workdir=tmp_path / "run")
    assert arrays(tmp_path / "run") == arrays(tones_workdir)
    config.data.lexicon = ""
    assert list(read_training_data(config).lexicon) == ["Ab", "Cad", "Db"]


def test_the_labels_of_conditions_are_read_in_the_corpus_encoding(tones, tones_workdir, tmp_path):
    (labels := tmp_path / "labels").write_text("s00 café\ns01 cafè\ns02 café\n", encoding="cp1252")
    config = tones_config(tones, stages=("mono", "tri", "bpc"))
    config.bpc.update(conditions=str(labels), iterations=1, min_frames=0)
    workdir = shutil.copytree(tones_workdir, tmp_path / "workdir")
    with pytest.raises(jasr.InputError, match="labels:1: .* --config.data.encoding=cp1252"):
        jasr.train(config, workdir=workdir, evaluate=False)
    config.data.encoding = "cp1252"
    jasr.train(config, workdir=workdir, evaluate=False)
    lines = map(json.loads, (workdir / "metrics.jsonl").read_text().splitlines())
    (pairs,) = (line["pairs"] for line in lines if "pairs" in line)
    assert 1 < pairs / load_model(workdir / "bpc").tree.size <= 2


def test_a_test_set_that_is_trained_on_warns(tones, caplog):
    for train, warns in ((tones / "train", False), (tones, True)):
        config = tones_config(tones, **{"data.train": str(train)})
        read_test_set(config, read_training_data(config))
        assert ("are trained on too" in caplog.text) == warns


def test_a_general_dictionary_does_not_swell_the_bigram(tones, tmp_path):
    extra = "".join(f"W{number} a b c\n" for number in range(20_001))
    (tmp_path / "lexicon").write_text((tones / "lexicon.txt").read_text() + extra)
    data = read_training_data(tones_config(tones, **{"data.lexicon": str(tmp_path / "lexicon")}))
    assert data.word_lm.vocabulary == list(LEXICON) and len(data.lexicon) == 20_004


@pytest.mark.parametrize("name", ["feats.ark", "folder"])
def test_features_go_out_and_come_back(tones, tones_workdir, tmp_path, capsys, name):
    utterances, data = read_corpus(tones / "train"), tmp_path / "data"
    write_features(read_cepstra(utterances, jasr.load(tones_workdir).model.front_end.analysis), data / name)
    beside = data if name == "feats.ark" else data / name
    (beside / "text").write_text("".join(f"{said.id} {' '.join(said.words)}\n" for said in utterances))
    (beside / "utt2spk").write_text("".join(f"{said.id} {said.speaker}\n" for said in utterances))
    first = (
        kaldiio.load_scp(str(data / "feats.scp"))["u000"]
        if name == "feats.ark"
        else np.load(beside / "u000.npy")
    )
    options = jasr.features.CepstralOptions(RATE, cepstra=5, mel_bins=10, use_energy=False)
    np.testing.assert_allclose(first, jasr.features.mfcc(utterances[0].samples(RATE), options), atol=1e-2)
    assert decoded(capsys, tones_workdir, data / name) == decoded(capsys, tones_workdir, tones / "train")

    jasr.train(tones_config(tones, **{"data.train": str(beside), "data.test": ""}), workdir=tmp_path / "run")
    # The rest differs, since only a model of audio has a speech detector.
    assert gaussians(tmp_path / "run") == gaussians(tones_workdir)
    with pytest.raises(jasr.InputError, match="is audio, and the model's features came from files"):
        jasr.load(tmp_path / "run").transcribe(utterances[0].audio)
    np.save(tmp_path / "wide.npy", np.ones((50, 39)))
    with pytest.raises(jasr.InputError, match="39 features a frame, where 5 are wanted"):
        jasr.load(tones_workdir).transcribe(tmp_path / "wide.npy")


def test_channels_and_silence(tones_workdir, tmp_path, capsys, caplog):
    rng = np.random.default_rng(0)
    left, right = (
        np.pad(samples, (0, 6000 - len(samples)))
        for samples in (say(["AB", "CAD"], rng), say(["DB", "DB"], rng))
    )
    soundfile.write(tmp_path / "call.wav", np.stack([left, right], 1), RATE)
    soundfile.write(tmp_path / "mute.wav", np.zeros(RATE), RATE)
    soundfile.write(tmp_path / "blip.wav", left[:100], RATE)
    soundfile.write(tmp_path / "padded.wav", np.pad(left, RATE // 2), RATE)
    (tmp_path / "empty.wav").touch()
    lines = decoded(capsys, tones_workdir, tmp_path, channel=1)
    assert lines == "call DB DB\nmute\npadded AB CAD\n"
    assert "blip.wav is shorter than one frame" in caplog.text and "empty.wav is empty" in caplog.text
    recognizer = jasr.load(tones_workdir)
    assert recognizer.transcribe(tmp_path / "call.wav", channel=0) == "AB CAD"
    assert recognizer.transcribe(tmp_path / "mute.wav") == ""
    assert decoded(capsys, tones_workdir, audio=[tmp_path / "mute.wav"]) == "mute\n"


def test_a_huge_sample_costs_only_its_file_and_cancelling_channels_cost_nothing(
    tones, tones_workdir, tmp_path, capsys, caplog
):
    data = shutil.copytree(tones / "train", tmp_path / "train")
    sound = say(["AB", "CAD"], np.random.default_rng(0))
    soundfile.write(data / "s00/inverted.wav", np.c_[sound, -sound], RATE)
    sound[2000] = 1e29
    soundfile.write(data / "s00/huge.wav", sound, RATE, "FLOAT")
    for name in ("inverted", "huge"):
        (data / f"s00/{name}.lab").write_text("AB CAD")
    (error,) = jasr.check_corpus(data).errors
    assert "huge.wav holds samples" in error
    expected = {f"{said.id} {' '.join(said.words)}" for said in read_corpus(data) if said.id != "huge"}
    assert set(decoded(capsys, tones_workdir, data).splitlines()) == expected
    assert "huge.wav holds samples" in caplog.text
    jasr.train(tones_config(tones, **{"data.train": str(data)}), workdir=tmp_path / "run", until="mono")
    (skipped,) = (tmp_path / "run/skipped.txt").read_text().splitlines()
    assert skipped.startswith("huge ") and "absurdly large" in skipped


def test_a_command_runs_only_under_its_flag(tones, tones_workdir, tmp_path, run_jasr):
    utterance, mark = read_corpus(tones / "test")[1], tmp_path / "ran"
    (tmp_path / "wav.scp").write_text(f"a touch {mark}; cat {utterance.audio} |\nb false |\n")
    arguments = ("decode", f"--model={tones_workdir}", f"--data={tmp_path}")
    assert "wav.scp:1: a gives a command" in run_jasr(*arguments, status=1).stderr and not mark.exists()
    done = run_jasr(*arguments, "--run_commands")
    assert (
        done.stdout.split() == ["a", *utterance.words] and mark.exists() and "`false` failed" in done.stderr
    )


def test_a_long_recording_is_decoded_in_pieces(tones_workdir, tmp_path, capsys):
    rng = np.random.default_rng(0)
    words = rng.choice(list(LEXICON), 330).tolist()
    soundfile.write(tmp_path / "long.wav", samples := say(words, rng), RATE)
    assert len(samples) > 70 * RATE
    assert decoded(capsys, tones_workdir, audio=[tmp_path / "long.wav"]).split()[1:] == words
    lines = decoded(
        capsys, tones_workdir, audio=[tmp_path / "long.wav"], nbest=3, ctm=tmp_path / "ctm"
    ).splitlines()
    entries, ctm = (
        [*map(json.loads, lines)],
        [line.split() for line in (tmp_path / "ctm").read_text().splitlines()],
    )
    assert entries[0]["words"] == [row[4] for row in ctm] == words
    assert entries[0]["score"] >= entries[1]["score"] >= entries[2]["score"]
    assert abs(float(ctm[-1][2]) + float(ctm[-1][3]) - (len(samples) - 600) / RATE) < 0.05


@pytest.mark.parametrize(
    ("limit", "value", "message"), [("CELLS", 100, "frames ×"), ("VOCABULARY", 2, "share 3 words")]
)
def test_a_search_over_a_limit_is_refused(tones, tones_workdir, monkeypatch, limit, value, message):
    monkeypatch.setattr(limits, limit, value)
    (lexicon := tones_workdir.parent / f"{limit}.txt").write_text(f"AB a b\nCAD c a d\nDB d b\n{limit} a\n")
    with pytest.raises(jasr.InputError, match=message):
        run_decoding(tones_workdir, tones / "test", lexicon=lexicon)


def test_alignment_gives_each_utterance_a_status(tones_workdir, tmp_path, run_jasr):
    rng, data = np.random.default_rng(0), tmp_path / "data"
    data.mkdir()
    words = ["AB", "CAD", "DB"] * 8
    cases = {
        "good": (words, words),
        "start": (words, words[:3]),
        "more": (words[:6], words),
        "lost": (words[:1], words),
    }
    for key, (said, written) in cases.items():
        soundfile.write(data / f"{key}.wav", say(said, rng), RATE)
        (data / f"{key}.lab").write_text(" ".join(written))
    write_alignments(jasr.load(tones_workdir).align_corpus(data, unknown_words="skip"), tmp_path / "out")
    rows = statuses(tmp_path / "out")
    assert {key: row["status"] for key, row in rows.items()} == {
        "good": "ok",
        "start": "suspect",
        "more": "suspect",
        "lost": "failed",
    }
    assert "were not said" in rows["more"]["reason"] and "too short" in rows["lost"]["reason"]
    for key in ("good", "start", "more"):
        (data / f"{key}.lab").unlink()
    run_jasr("align", f"--model={tones_workdir}", f"--data={data}", f"--output={tmp_path / 'none'}", status=1)
    assert [row["status"] for row in statuses(tmp_path / "none").values()] == ["failed"] * 4


def test_check_lists_every_problem_at_once(tones, tmp_path, run_jasr):
    audio = read_corpus(tones / "train")[0].audio
    (tmp_path / "junk.wav").write_text("junk")
    files = {
        "wav.scp": f"a {audio}\nb gone.wav\nc junk.wav\na {audio}\nd sox x |\ne {audio}\nf {audio}\n",
        "text": "a Ab, XYZZY\nb AB\nc AB\nd AB\nz AB\nf " + "CAD " * 50,
        "utt2spk": "a s\nb s\nc s\nd s\ne s\n",
        "lexicon": "AB a b\nEMPTY\nCAD c a d\nNONE\n",
        "lm": "\\data\\\nngram 1=3\n\\1-grams:\n-1 </s>\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    flags = [f"--data={tmp_path}", f"--lexicon={tmp_path / 'lexicon'}", f"--lm={tmp_path / 'lm'}"]
    lines = run_jasr("check", *flags, status=1).stdout.replace(f"{tmp_path}/", "").splitlines()
    expected = [
        "warning: text:5: z is not in wav.scp",
        "error: wav.scp:4: the id a is already on line 1",
        "error: wav.scp:5: d gives a command",
        "error: wav.scp:7: utt2spk has no line for f",
        "error: lexicon:2: the word EMPTY has no phones",
        "error: lexicon:4: the word NONE has no phones",
        "error: lm:4: the file stops",
        "error: e: it has no transcript. Give one for wav.scp:6",
        "error: text:1: the lexicon lacks XYZZY",
        "error: text:2: b: cannot read the audio gone.wav",
        "error: text:3: c: junk.wav is damaged",
        "error: text:6: f: it is too short",
        "5 utterances",
    ]
    assert [line[: len(start)] for line, start in zip(lines, expected, strict=True)] == expected
    summary = "12 utterances of 3 speakers, 0.1 minutes; 3 words in 4 phones"
    assert jasr.check_corpus(tones / "train", tones / "lexicon.txt") == ([], [], summary)


@pytest.mark.parametrize(
    ("name", "text", "comparison", "errors"),
    [
        ("ref", "a Go, now\nb\nc x\n", {}, 3),
        ("ref", "a Go-now!\nb\nc x\n", {"strip_punctuation": True}, 2),
        ("ref", "a Go now\nb\nc x\n", {"match_case": True}, 4),
        ("ref.trn", "go now (a)\n(b)\nx (c)\n", {}, 2),
        ("ref.tsv", "a\tgo now\nb\nc\tx\n", {}, 2),
        ("ref.tsv", "ID\tSentence\na\tgo now\nb\t\nc\tx\n", {}, 2),
        ("ref.csv", 'text;speaker;id\n"go; now";s;a\n;s;b\nx;s;c\n', {}, 3),
        (
            "ref.jsonl",
            '{"id": "a", "text": "go now"}\n{"id": "b", "text": ""}\n{"id": "c", "text": "x"}',
            {},
            2,
        ),
        ("ref.tsv", "path\tsentence\na.mp3\tgo now\nc.mp3\tx\n", {}, 1),
    ],
)
def test_score_reads_references_as_they_come(tmp_path, capsys, caplog, name, text, comparison, errors):
    (tmp_path / name).write_text(text)
    (tmp_path / "hyp").write_text("a GO NOW\nb UM\n")
    run_scoring(tmp_path / name, tmp_path / "hyp", **comparison)
    assert (
        capsys.readouterr().out.split()[-5:-3] == [str(errors), "3"] and "count as deleted: c" in caplog.text
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,go\n", "header such as `id,text`"),
        ("id,text\na,go\na,no\n", r"ref.csv:3: the id a is already at \S*ref.csv:2"),
        ("id,text\n,go\n", "ref.csv:2: this is no transcript"),
    ],
)
def test_score_names_the_faults_of_a_table(tmp_path, text, message):
    (path := tmp_path / "ref.csv").write_text(text)
    with pytest.raises(jasr.InputError, match=message):
        run_scoring(path, path, None)


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data + "\n"


def test_the_report_is_whole_and_users_text_stays_text(tones, tmp_path):
    word, speaker = '"><script>alert(1)</script>', "<b onclick='x'>{{1}}"
    corpus = shutil.copytree(tones, tmp_path / "corpus")
    for path in [corpus / "lexicon.txt", *corpus.rglob("*.lab")]:
        path.write_text(path.read_text().replace("CAD", word))
    (corpus / "test/s10").rename(corpus / "test" / speaker)
    (corpus / "test/s11/u110.lab").write_text(f"{word} " * 5)
    (corpus / "train/s00/<i>.wav").write_text("junk")
    jasr.train(tones_config(corpus), workdir=tmp_path / "run")
    page = Page(tmp_path / "run/report.html")
    assert not {tag for tag, _ in page.tags} & {"script", "b", "i", "link"}
    links = [
        attributes[name] for _, attributes in page.tags for name in ("src", "href") if name in attributes
    ]
    assert (
        all(link.startswith(("#", "data:image/png")) for link in links)
        and sum("png" in link for link in links) == 4
    )
    row = json.loads((tmp_path / "run/results.json").read_text())["results"][-1]
    assert "[{:.2f}, {:.2f}]".format(*row["interval"]) in page.text
    assert f"{word}\n(deleted)" in page.text and f"{speaker.replace(' ', '_')}\n0.0" in page.text
    assert "<i>\nit has no transcript" in page.text and word in [
        attributes.get("title") for _, attributes in page.tags
    ]

    write_alignments(
        jasr.load(tmp_path / "run").align_corpus(corpus / "test", unknown_words="skip"), tmp_path / "out"
    )
    assert word in [
        interval.label
        for interval in textgrid.openTextgrid(tmp_path / "out/u101.TextGrid", False).getTier("words").entries
    ]


def test_the_first_report_on_a_machine_adds_no_librarys_log(tones_workdir, tmp_path, run_jasr):
    workdir = shutil.copytree(tones_workdir, tmp_path / "workdir")
    flags = f"--config={workdir / 'config.json'}", f"--workdir={workdir}"
    log = run_jasr("train", *flags, MPLCONFIGDIR=str(tmp_path / "fonts")).stderr
    assert "report.html" in log and "font_manager" not in log and any((tmp_path / "fonts").iterdir())


def test_without_a_test_set_the_report_has_the_held_out_errors(tones, tmp_path):
    jasr.train(tones_config(tones, **{"data.test": ""}), workdir=tmp_path)
    assert "mono on held-out speech, by word" in Page(tmp_path / "report.html").text
