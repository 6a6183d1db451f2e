import shlex

import pytest

from jasr.data import catalog
from jasr.data.synthetic.vocabularies import ENGLISH, MANDARIN
from jasr.errors import InputError
from jasr.files import write_text


def test_default_is_the_data_folder_here(make, monkeypatch):
    root = make({"data/mine/wav.scp": ""})
    monkeypatch.chdir(root)
    monkeypatch.delenv("JASR_DATA", raising=False)
    assert catalog.locate("mine") == root / "data/mine"
    with pytest.raises(InputError, match="put yours there"):
        catalog.locate("yours")


def test_missing_corpus_gives_a_command_to_paste(tmp_path, monkeypatch):
    monkeypatch.setenv("JASR_DATA", str(tmp_path / "Ann's data"))
    with pytest.raises(InputError) as caught:
        catalog.locate("an4")
    command = shlex.split(str(caught.value).splitlines()[-1])
    assert command[:2] == ["git", "clone"]
    assert command[-2:] == ["https://github.com/cmusphinx/an4", str(tmp_path / "Ann's data/an4")]


@pytest.mark.parametrize("name, language", [("synthetic", ENGLISH), ("synthetic-mandarin", MANDARIN)])
def test_synthetic_corpora_go_in_the_cache(tmp_path, monkeypatch, name, language):
    calls = []
    monkeypatch.setenv("JASR_CACHE", str(tmp_path))

    def write(folder, language):
        calls.append(language)
        write_text(folder / "train/text", "u A")

    monkeypatch.setattr(catalog, "write_synthetic_corpus", write)
    folder = catalog.locate(name)
    assert folder.parent == tmp_path / name and (folder / "train/text").read_text() == "u A"
    assert catalog.locate(name) == folder and calls == [language]
