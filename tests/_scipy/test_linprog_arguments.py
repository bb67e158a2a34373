"""`linprog` reads its arguments as SciPy's does."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import flowopt as fo


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize(
    "bounds", [[[1], [2]], np.array([[1], [2]]), [[1, 2]], [[-1], [None]], [[]], np.array([])]
)
def test_one_pair_of_bounds_or_none(bounds, size):
    ours, theirs = (f(np.ones(size), bounds=bounds) for f in (fo.linprog, scipy.optimize.linprog))
    assert_allclose(ours.x, theirs.x, atol=1e-7)


@pytest.mark.parametrize("bounds", [1, [[0], [1], [2]], [[0, 0, 0], [1, 1, 1]]])
def test_bounds_that_scipy_refuses(bounds):
    for front in (fo.linprog, scipy.optimize.linprog):
        with pytest.raises(ValueError, match="bounds"):
            front(np.ones(3), bounds=bounds)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"A_ub": [[1], [2]], "b_ub": [1]}, "`A_ub`.*Transpose it"),
        ({"c": np.array([1j, 1])}, "`c` holds complex"),
        ({"A_eq": scipy.sparse.csr_array([[1j, 1]]), "b_eq": [1]}, "`A_eq` holds complex"),
        ({"A_ub": [[1, 1]], "b_ub": np.array([1j])}, "`b_ub` holds complex"),
        ({"bounds": np.array([1j, 2])}, "`bounds` holds complex"),
    ],
)
def test_misuse(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fo.linprog(**{"c": [1, 1]} | options)
