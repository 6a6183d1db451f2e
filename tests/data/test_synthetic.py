import os
import re
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import espeakng_loader
import numpy as np
import pytest

import jasr
from jasr.data.corpora.layouts import read_corpus
from jasr.data.synthetic import characters
from jasr.data.synthetic import corpus as synthetic
from jasr.data.synthetic.vocabularies import ENGLISH, MANDARIN
from jasr.errors import InputError
from jasr.files.audio.samples import read_audio, sample_rate_of
from jasr.files.text import read_table


def write(directory, language=ENGLISH, seed=0):
    synthetic.write_synthetic_corpus(
        directory,
        language,
        seed=seed,
        train_voices=["m1", "linda"],
        test_voices=["f1"],
        utterances_per_voice=2,
    )
    return {path.relative_to(directory): path.read_bytes() for path in directory.rglob("[!.]*.*")}


def test_english_corpus_can_be_moved_and_read(tmp_path):
    write(tmp_path / "old")
    root = (tmp_path / "old").rename(tmp_path / "new")
    lexicon = read_table(root / "lexicon.txt")
    assert len(lexicon) == 30 and lexicon["SEVEN"] == "S EH V AH N"
    utterances = read_corpus(root / "train") + read_corpus(root / "test")
    assert [u.speaker for u in utterances] == ["linda", "linda", "m1", "m1", "f1", "f1"]
    for u in utterances:
        assert 3 <= len(u.words) <= 7 and set(u.words) <= set(lexicon)
        assert sample_rate_of(u.audio) == 16000
        samples = read_audio(u.audio, 16000)
        assert 5 < samples[:2000].std() < 25 and 5 < samples[-2000:].std() < 25
        assert 7000 < abs(samples).max() < 21000


def test_mandarin_is_unspaced_and_splits_one_way(tmp_path):
    write(tmp_path, MANDARIN)
    lexicon = read_table(tmp_path / "lexicon.txt")
    assert lexicon["你好"] == "n i2 h ao3"
    assert len(set("".join(lexicon))) == sum(len(set(word)) for word in lexicon)
    for u in read_corpus(tmp_path / "train"):
        [sentence] = u.words
        assert re.fullmatch(f"({'|'.join(lexicon)}){{3,7}}", sentence)


def test_the_seed_decides_every_byte(tmp_path):
    first = write(tmp_path / "a")
    assert write(tmp_path / "b", seed=1) != first
    assert write(tmp_path / "b") == first


def test_interrupted_corpus_is_made_again(tmp_path):
    expected = write(tmp_path)
    interrupt = mock.patch.object(synthetic, "write_kaldi_directory", side_effect=KeyboardInterrupt)
    with interrupt, pytest.raises(KeyboardInterrupt):
        write(tmp_path, seed=1)
    assert write(tmp_path) == expected


def test_two_writers_generate_once(tmp_path):
    with mock.patch.object(synthetic, "speak", wraps=synthetic.speak) as speak, ThreadPoolExecutor(2) as pool:
        first, second = pool.map(write, [tmp_path] * 2)
    assert first == second and speak.call_count == 2  # Once for each split.


def test_unwritable_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="JASR_CACHE"):
        write(tmp_path / "file" / "corpus")


def test_voices_exist_and_are_not_shared():
    # eSpeak silently ignores a variant that it does not have.
    installed = set(os.listdir(os.path.join(espeakng_loader.get_data_path(), "voices", "!v")))
    voices = synthetic.TRAIN_VOICES + synthetic.TEST_VOICES
    assert len(set(voices) & installed) == len(voices) == 38


def test_mandarin_of_many_characters_has_no_lexicon_and_about_the_length_asked_for(tmp_path):
    characters.write_character_corpus(tmp_path, 0.4)
    corpus = jasr.read_corpus(tmp_path / "train")
    assert 16 < sum(len(said.samples(16000)) for said in corpus) / 16000 < 36
    assert all(len(said.words) == 1 for said in corpus) and not list(tmp_path.rglob("lexicon*"))
    # An hour says about 4,300 words.
    words = characters._invented_mandarin(np.random.default_rng(0)).words[:4300]
    assert len({character for word in words for character in word.written}) > 1000
    with pytest.raises(InputError, match="positive"):
        characters.write_character_corpus(tmp_path, 0)
