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


def read_entry(tmp_path, entry):
    (tmp_path / "feats.scp").write_text(f"u {entry}\n")
    [utterance] = read_corpus(tmp_path)
    assert utterance.is_features
    return read_matrix(utterance.audio, utterance.offset)


@pytest.mark.parametrize("options", [{}, {"text": True}, {"compression_method": 2}])
@pytest.mark.parametrize(
    ("span", "part"),
    [
        ("3:7", np.s_[3:8]),
        ("3:3,1:2", np.s_[3:4, 1:3]),
        (":,0:1", np.s_[:, :2]),
        (",0:1", np.s_[:, :2]),
        ("15:22", np.s_[15:]),
    ],
)
def test_ranges_include_their_ends(tmp_path, options, span, part):
    kaldiio.save_ark(str(tmp_path / "a.ark"), MATRICES, **options)
    matrix = read_entry(tmp_path, f"a.ark:2[{span}]")
    np.testing.assert_allclose(matrix, MATRICES["a"][part], atol=0.03)
    np.testing.assert_allclose(matrix, kaldiio.load_mat(f"{tmp_path}/a.ark:2[{span}]"), atol=1e-6)


def test_files_of_one_matrix(tmp_path):
    kaldiio.save_mat(str(tmp_path / "a.mat"), MATRICES["a"])
    np.testing.assert_allclose(read_entry(tmp_path, "a.mat"), MATRICES["a"], atol=1e-6)
    np.testing.assert_allclose(read_entry(tmp_path, "a.mat[1:2]"), MATRICES["a"][1:3], atol=1e-6)
    for matrix in MATRICES.values():
        np.save(tmp_path / "a.npy", matrix)
        np.testing.assert_allclose(read_entry(tmp_path, "a.npy[1:2]"), matrix[1:3], atol=1e-6)


@pytest.mark.parametrize(
    ("span", "message"),
    [
        *((span, "feats.scp:1: u has the range") for span in ("7:3", "-1:3", "x", "0:1,0:1,0:1")),
        *((span, "a.ark holds a matrix of 20 rows and 3 columns") for span in ("0:23", "20:21", ":,0:3")),
    ],
)
def test_bad_ranges_are_refused(tmp_path, span, message):
    kaldiio.save_ark(str(tmp_path / "a.ark"), MATRICES)
    with pytest.raises(InputError, match=message):
        read_entry(tmp_path, f"a.ark:2[{span}]")
