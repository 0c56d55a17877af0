"""Column compression against the singular value decomposition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qbt import ConvergenceError
from qbt.linalg._compression import TAU, WHOLE, ColumnSum, compress, square_root

# Each of the two Gram matrices, both below and above the size at which it is projected first.
SHAPES = [(60, 20), (20, 60), (220, 180), (180, 220)]
SINGULAR_VALUES = 10.0 ** -np.arange(8)


def graded_factor(shape):
    """Return a matrix with the singular values 1, 0.1, 0.01 and so on."""
    generator = np.random.default_rng(0)
    U, _ = np.linalg.qr(generator.standard_normal((shape[0], len(SINGULAR_VALUES))))
    V, _ = np.linalg.qr(generator.standard_normal((shape[1], len(SINGULAR_VALUES))))
    return U * SINGULAR_VALUES @ V.T


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("rank", "kept"), [(None, 5), (3, 3)])
def test_compression_is_the_truncated_svd(shape, rank, kept):
    Z = graded_factor(shape)
    Y = compress(Z, 1e-9, rank)
    U, values, _ = np.linalg.svd(Z, full_matrices=False)
    truncated = U[:, :kept] * values[:kept]
    assert_allclose(np.linalg.norm(Y, axis=0), values[:kept], rtol=1e-3)
    assert_allclose(Y @ Y.T, truncated @ truncated.T, atol=1e-11)


@pytest.mark.parametrize("columns", [12, 50])
def test_a_block_of_small_rows_keeps_its_digits(columns):
    Z = np.random.default_rng(0).standard_normal((20, columns))
    small = slice(4, None)
    Z[small] *= 1e-12
    Y = compress(Z, TAU, blocks=(slice(0, 4), small))
    assert_allclose(Y[small] @ Y[small].T, Z[small] @ Z[small].T, atol=1e-34)


@pytest.mark.parametrize("shape", [(5, 2), (2, 5)])
def test_an_overflow_is_refused(shape):
    with pytest.raises(ConvergenceError, match="overflows"):
        compress(np.full(shape, 1e200), TAU)


@pytest.mark.parametrize("rank", [None, 8])
def test_a_sum_of_more_columns_than_its_buffer_holds(rank):
    Z = graded_factor((20, 3 * ColumnSum.width(20, rank)))
    total = ColumnSum(20, TAU, rank, WHOLE)
    for part in np.array_split(Z, 7, axis=1):
        total.add(part)
    Y = total.factor()
    assert_allclose(Y @ Y.T, Z @ Z.T, atol=1e-13)


def test_the_square_root_of_a_badly_scaled_semidefinite_matrix():
    scale = np.geomspace(1, 1e-5, 10)[:, None]
    unscaled = np.random.default_rng(0).standard_normal((10, 4))
    Z = scale * unscaled
    Y = square_root(Z @ Z.T) / scale
    assert_allclose(Y @ Y.T, unscaled @ unscaled.T, atol=1e-12)
