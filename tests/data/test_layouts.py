from pathlib import Path

import pytest

from jasr.data.corpora.layouts import read_corpus, utterances_from_files
from jasr.errors import InputError
from jasr.files.audio.samples import read_audio, sample_rate_of


def test_wrong_path_suggests_the_right_one(make):
    root = make({"c/train/wav.scp": "a a.wav", "other/notes": ""})
    with pytest.raises(InputError, match="c is not a corpus. Did you mean .*train"):
        read_corpus(root / "c")
    with pytest.raises(InputError, match="trian does not exist. Did you mean .*train"):
        read_corpus(root / "c/trian")
    with pytest.raises(InputError, match="Give a Kaldi directory"):
        read_corpus(root / "other")


def test_files_keep_their_order_and_get_unique_ids():
    paths = [Path(name) for name in ("z/my take.wav", "x/a.wav", "y/a.flac", "a-2.wav", "x/a.wav")]
    utterances = utterances_from_files(paths)
    assert [u.id for u in utterances] == ["my_take", "x-a", "y-a", "a-2", "x-a(2)"]
    assert [u.audio for u in utterances] == [path.absolute() for path in paths]
    assert all(u.speaker == u.id and u.words is None for u in utterances)


@pytest.mark.real_data
@pytest.mark.parametrize(
    "name, count, speakers, rate",
    [
        ("an4/etc/an4_train", 948, 74, 16000),
        ("an4/etc/an4_test", 130, 10, 16000),
        ("speechocean762/train", 2500, 125, 16000),
        ("fsdd/train", 2700, 6, 8000),
        ("fsdd/test", 300, 6, 8000),
    ],
)
def test_real_corpora(real_data, name, count, speakers, rate):
    utterances = read_corpus(real_data / name)
    assert (len(utterances), len({u.speaker for u in utterances})) == (count, speakers)
    assert all(u.words and u.audio.is_file() for u in utterances)
    assert sample_rate_of(utterances[0].audio) == rate
    assert 1000 < read_audio(utterances[0].audio, rate).max() <= 32768
