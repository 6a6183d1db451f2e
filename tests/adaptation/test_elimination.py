import numpy as np
from numpy.testing import assert_allclose

from jasr.adaptation.elimination import invert, invert_symmetric


def test_a_matrix_with_a_zero_diagonal_inverts_as_in_numpy():
    matrix = np.float32(np.random.default_rng(0).normal(size=(7, 7)) * (1 - np.eye(7)))
    inverse, log_determinant = invert(matrix)
    assert_allclose(inverse, np.linalg.inv(matrix), atol=1e-4)
    assert_allclose(log_determinant, np.linalg.slogdet(matrix)[1], atol=1e-5)


def test_symmetric_matrices_invert_as_in_numpy_and_show_their_definiteness():
    points = np.random.default_rng(0).normal(size=(3, 30, 6))
    matrices = np.float32(points.swapaxes(1, 2) @ points / 30)
    inverses, pivots = invert_symmetric(matrices)
    assert_allclose(inverses, np.linalg.inv(matrices), atol=1e-5)
    assert (pivots > 0).all() and not (invert_symmetric(matrices - np.eye(6))[1] > 0).all(-1).any()
