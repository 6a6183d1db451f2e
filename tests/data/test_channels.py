"""`each` makes every channel a speaker, wherever a channel can be chosen."""

import copy
import json

import numpy as np
import pytest
import soundfile
from absl import flags
from jasr.experiments.support.binary import define_reading_flags
from ml_collections import ConfigDict

import jasr
from jasr.errors import InputError
from jasr.runs import override
from jasr.runs.config_checks import check_values
from jasr.runs.corpus_list import read_selected

RATE = 8000
STEREO = np.random.default_rng(0).integers(-3000, 3000, (RATE, 2), np.int16)


@pytest.fixture
def root(tmp_path):
    soundfile.write(tmp_path / "call.wav", STEREO, RATE)
    soundfile.write(tmp_path / "mono.wav", STEREO[:, 0], RATE)
    return tmp_path


def rows(corpus):
    return [(said.id, said.speaker, said.channel) for said in corpus]


def test_each_channel_of_a_folder_of_files_and_of_an_array(root, caplog):
    expected = [("call-ch0", "call-ch0", 0), ("call-ch1", "call-ch1", 1), ("mono", "mono", -1)]
    arrays = [jasr.Utterance("call", STEREO, sample_rate=RATE), jasr.Utterance("mono", root / "mono.wav")]
    for given in (root, [root / "call.wav", root / "mono.wav"], arrays):
        corpus = jasr.read_corpus(given, channel="each")
        assert rows(corpus) == rows(jasr.read_corpus(corpus, channel="each")) == expected
        np.testing.assert_array_equal(np.stack([said.samples(RATE) for said in corpus[:2]], 1), STEREO)
    assert not caplog.messages


def test_a_corpuss_own_channel_and_a_missing_file_stay(root, make, caplog):
    make({"m.csv": "id,path,speaker,channel,text\na,call.wav,s,,go\nb,call.wav,t,1,go\nc,gone.wav,s,,go"})
    expected = [("a-ch0", "s-ch0", 0), ("a-ch1", "s-ch1", 1), ("b", "t", 1), ("c", "s", -1)]
    assert rows(jasr.read_corpus(root / "m.csv", channel="each")) == expected
    assert "every channel of a gets the same transcript" in caplog.text


def test_bad_channels_and_clashing_ids_are_refused(root):
    with pytest.raises(InputError, match="channel cannot be 'left'.* each"):
        jasr.read_corpus(root, channel="left")
    with pytest.raises(InputError, match="use jasr.read_corpus"):
        jasr.Utterance("a", root / "call.wav", channel="each")
    (root / "mono.wav").rename(root / "call-ch1.wav")
    with pytest.raises(InputError, match="would get the id call-ch1"):
        jasr.read_corpus(root, channel="each")


def test_check_counts_channels_as_speakers(root):
    _, warnings, summary = jasr.check_corpus([root / "call.wav"], channel="each")
    assert summary.startswith("2 utterances of 2 speakers") and not warnings


def test_the_flag_takes_each_and_integers(monkeypatch):
    values = flags.FlagValues()
    for name in ("DEFINE_string", "DEFINE_bool"):
        define = getattr(flags, name)
        monkeypatch.setattr(flags, name, lambda *a, define=define, **k: define(*a, flag_values=values, **k))
    options = define_reading_flags()
    values(["jasr"])
    assert options()["channel"] == -1
    for text, channel in (("each", "each"), ("1", 1), ("-1", -1)):
        values(["jasr", f"--channel={text}"])
        assert options()["channel"] == channel
    for text in ("left", "-2"):
        with pytest.raises(flags.Error, match="or each"):
            values(["jasr", f"--channel={text}"])


def test_a_config_takes_each_and_integers(tmp_path):
    (tmp_path / "c.py").write_text(
        "import jasr\ndef get_config():\n    config = jasr.get_config('custom')\n"
        "    config.data.channel = 'each'\n    return config"
    )
    config = copy.deepcopy(jasr.get_config(str(tmp_path / "c.py")))
    override(config, "data.others.x.channel", "each")
    override(config, "sweep.data.channel", "0,each")
    (tmp_path / "config.json").write_text(json.dumps(config.to_dict()))
    config = jasr.get_config(str(tmp_path / "config.json"))
    check_values(config)
    assert config.data.channel == config.data.others.x.channel == "each"
    assert config.sweep.data.channel == (0, "each")
    override(config, "data.channel", "1")
    config.data.others.x.channel = 0
    assert (config.data.channel, config.data.others.x.channel) == (1, 0)
    with pytest.raises(InputError, match="config.data.channel cannot be 'left'"):
        override(config, "data.channel", "left")
    for channel in ("left", -2, 0.5):
        config.data.channel = channel
        with pytest.raises(InputError, match="config.data.channel cannot be"):
            check_values(config)
    with pytest.raises(TypeError):
        config.data.most_speakers = "each"
    config.data.update(jasr.get_config("custom").data)
    assert config.data.channel == -1


def test_a_plain_section_still_equals_and_replaces_the_data():
    config = jasr.get_config("custom")
    plain = ConfigDict(config.data.to_dict()).lock()
    assert config.data == plain
    config.data = plain
    assert config.data is plain


def test_speakers_are_selected_by_the_corpuss_names(root, make):
    make({"wav.scp": "a call.wav\nb mono.wav", "utt2spk": "a s\nb t", "spk2age": "s 30\nt 9"})
    data = jasr.get_config("custom").data
    data.update(train=str(root), select="spk2age>=18", channel="each")
    assert rows(read_selected(data, "train")) == [("a-ch0", "s-ch0", 0), ("a-ch1", "s-ch1", 1)]
