from jasr.data.corpora.layouts import read_corpus
from jasr.data.utterance import Utterance


def test_official_split(make):
    names = ["0_ann_4.wav", "9_bob_5.flac", "._0_ann_4.wav", "notes.txt"]
    root = make({f"recordings/{name}": "" for name in names})
    test = [Utterance("0_ann_4", root / "recordings/0_ann_4.wav", ("ZERO",), "ann")]
    train = [Utterance("9_bob_5", root / "recordings/9_bob_5.flac", ("NINE",), "bob")]
    assert read_corpus(root / "test") == test
    assert read_corpus(root / "train") == train
    assert read_corpus(root) == read_corpus(root / "recordings") == test + train
