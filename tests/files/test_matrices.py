import kaldiio
import numpy as np
import pytest

from jasr.data.corpora.layouts import read_corpus
from jasr.errors import InputError
from jasr.files.matrices import read_matrix

MATRICES = {key: np.random.default_rng(size).normal(size=(size, 3)) for key, size in (("a", 20), ("é", 9))}


@pytest.mark.parametrize(
    "options", [{}, {"text": True}, {"compression_method": 2}, {"compression_method": 3}]
)
@pytest.mark.parametrize("name", ["feats.ark", "feats.scp", "."])
def test_archives_in_each_of_kaldis_forms(tmp_path, options, name):
    kaldiio.save_ark(str(tmp_path / "feats.ark"), MATRICES, str(tmp_path / "feats.scp"), **options)
    utterances = read_corpus(tmp_path / name)
    assert [utterance.id for utterance in utterances] == list(MATRICES)
    for utterance in utterances:
        np.testing.assert_allclose(
            read_matrix(utterance.audio, utterance.offset), MATRICES[utterance.id], atol=0.03
        )


def test_damage_and_pickles_are_refused(tmp_path):
    kaldiio.save_ark(str(tmp_path / "cut.ark"), MATRICES)
    (tmp_path / "cut.ark").write_bytes((tmp_path / "cut.ark").read_bytes()[:-5])
    kaldiio.save_ark(str(tmp_path / "pickle.ark"), MATRICES, write_function="pickle")
    for name in ("cut.ark", "pickle.ark"):
        with pytest.raises(InputError, match=f"{name} is truncated, or holds no matrices"):
            read_corpus(tmp_path / name)
    for array in (np.array([[None]]), np.ones(3), np.full((2, 2), np.nan), np.ones((0, 3))):
        np.save(tmp_path / "a.npy", array)
        with pytest.raises(InputError, match="a.npy"):
            read_matrix(tmp_path / "a.npy")
