"""Awkward input works; bad input gets an error that names the cause."""

import decimal

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import gpusketch as gs
from gpusketch._backends import numpy_backend

from ..helpers import assert_close, gaussian, noise_level, true_error

COUNTS = np.random.default_rng(0).integers(0, 9, (120, 5))


class DLPackOnly:
    def __init__(self, array):
        self.array = array

    def __dlpack__(self, **options):
        return self.array.__dlpack__(**options)

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()


def read_only(A):
    A = A.astype(float)
    A.flags.writeable = False
    return A


def unsorted_with_repeats(A):
    columns = np.tile(np.arange(A.shape[1])[::-1], 2)
    halves = np.hstack([A[:, ::-1], A[:, ::-1]]) / 2
    return scipy.sparse.csr_matrix((halves.ravel(), np.tile(columns, len(A)), np.arange(len(A) + 1) * len(columns)))


FORMS = {
    "list": lambda A: A.tolist(),
    "int8": lambda A: A.astype(np.int8),
    "fortran": lambda A: np.asfortranarray(A, float),
    "strided": lambda A: np.repeat(A[::-1].astype(float), 2, axis=1)[::-1, ::2],
    "read-only": read_only,
    "byte-swapped": lambda A: A.astype(">f8"),
    "unaligned": lambda A: np.frombuffer(b"\0" + A.astype(float).tobytes(), offset=1).reshape(A.shape),
    "long double": lambda A: A.astype(np.longdouble),
    "objects": lambda A: np.vectorize(decimal.Decimal, otypes=[object])(A.astype(float)),
    "unmasked": lambda A: np.ma.array(A, mask=False),
    "dlpack": DLPackOnly,
    "frame": pd.DataFrame,
    "frame with odd names": lambda A: pd.DataFrame(A, columns=["column_names", "columns", "shape", "T", "index"]),
    "mixed frame": lambda A: pd.DataFrame(A).astype({0: "Int64", 1: "float32", 2: "Float64", 3: object}),
    "arrow frame": lambda A: pd.DataFrame(A).astype({0: "int64[pyarrow]", 1: pd.SparseDtype(float, 0)}),
    "sparse integers": scipy.sparse.coo_array,
    "repeated indices": unsorted_with_repeats,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_every_form_gives_the_same_estimate(backend, form):
    expected = gs.inverse_covariance(COUNTS.astype(float), 30, 3, rng=0, backend="numpy").matrix
    assert_close(gs.inverse_covariance(FORMS[form](COUNTS), 30, 3, rng=0, backend=backend).matrix, expected)


@pytest.mark.parametrize("form", ["int8", "fortran", "strided", "byte-swapped", "unaligned"])
@pytest.mark.parametrize("name", ["numpy", "numba"])
@pytest.mark.slow
def test_large_matrices_are_read_in_place(name, form, monkeypatch):
    monkeypatch.setattr(numpy_backend, "_COPY_LIMIT", 0)
    monkeypatch.setattr(numpy_backend, "_PIECE_BYTES", 20_000)
    counts, method = np.tile(COUNTS, (20, 1)), gs.LESS(leverage="sketch")
    A = FORMS[form](counts)
    sk = gs.Sketcher(A, method, rng=0, backend=name)
    assert np.shares_memory(sk._stages.source.rows.data, A)
    assert_close(sk.sketch(300, 2), gs.sketch(counts.astype(float), 300, 2, method=method, rng=0))


def test_the_input_is_not_modified(backend):
    A = unsorted_with_repeats(COUNTS)
    before = A.data.copy(), A.indices.copy()
    gs.inverse_covariance(A, 30, 2, weights=np.arange(120), backend=backend)
    assert np.array_equal(A.data, before[0]) and np.array_equal(A.indices, before[1])


@pytest.mark.parametrize(
    ("A", "ridge"),
    [
        (COUNTS > 4, 0),
        (pd.DataFrame(COUNTS > 4).astype("boolean"), 0),
        (np.vstack([np.zeros((50, 3)), gaussian(50, 3), np.zeros((50, 3))]), 0),
        (gaussian(40, 1), 0),
        (np.array([[3.0]]), 0),
        (gaussian(100, 3) * 1e100, 0),
        (gaussian(100, 3) * 1e-100, 0),
        (gaussian(100, 3) * [1e100, 1, 1e-100], 0),
        ((gaussian(100, 3) * [1e30, 1, 1e-30]).astype(np.float32), 0),
        (gaussian(100, 3).astype(np.float16), 0),
        (gaussian(4, 7), 0.5),
        (np.hstack([COUNTS, COUNTS]), 1e-3),
        (np.zeros((9, 3)), 2.0),
    ],
)
@pytest.mark.slow
def test_awkward_matrices_reach_the_noise_level(backend, A, ridge):
    est = gs.inverse_covariance(A, 64, 40, ridge=ridge, rng=0, backend=backend)
    assert true_error(est, np.asarray(A, float), ridge) < 1.5 * noise_level(A.shape[1], 64, 40)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, np.float32])
@pytest.mark.parametrize("method", ["less", "exact", gs.LESS(leverage="sketch")])
def test_non_finite_entries_are_found_in_rows_never_sampled(backend, value, form, method):
    A, weights = gaussian(2100, 3), np.ones(2100)
    A[1777, 2], weights[1777] = value, 0
    with pytest.raises(ValueError, match=r"A holds (NaN|infinity).* in row 1777, column 2"):
        gs.inverse_covariance(form(A), method=method, weights=weights, backend=backend)


def broken_csr():
    A = scipy.sparse.csr_array(COUNTS.astype(float))
    A.indices[3] = 99
    return A


@pytest.mark.parametrize(
    ("A", "error", "message"),
    [
        (COUNTS + 1j, TypeError, "complex"),
        (scipy.sparse.csr_array(COUNTS + 1j), TypeError, "complex"),
        (np.ma.masked_equal([[1, 2], [3, 4], [5, 0]], 0), ValueError, "masked entries, the first in row 2"),
        (COUNTS.astype(str), TypeError, "not numeric"),
        (COUNTS.astype("datetime64[D]"), TypeError, "not numeric"),
        ([[1, 2], [3, None]], TypeError, "None, row 1, column 1"),
        (None, TypeError, "not numeric"),
        ([[1, 2], [3]], ValueError, "not rectangular"),
        (pd.DataFrame({"x": [1, 2], "city": ["1", "2"]}), TypeError, "column 'city' of A is not numeric"),
        (pd.DataFrame({"x": [1, 2], "c": pd.Categorical([1, 2])}), TypeError, "column 'c' of A is not numeric"),
        (pd.DataFrame({"x": [1, 2], "z": [1j, 2]}), TypeError, "column 'z' of A is complex"),
        (pd.DataFrame({"x": [1, 2], "n": pd.array([1, None])}), ValueError, "missing value.* row 1, column 'n'"),
        (np.ones(5), ValueError, r"two-dimensional.*reshape"),
        (np.ones((5, 2, 2)), ValueError, "two-dimensional"),
        (np.ones((0, 3)), ValueError, "empty"),
        (pd.DataFrame(index=range(3)), ValueError, "empty"),
        (gaussian(3, 5), ValueError, "wide.*ridge="),
        (broken_csr(), ValueError, "not a valid sparse matrix"),
        (gaussian(50, 2) * [1, 1e200], ValueError, r"outside the range of float64.*\(1, 1\)"),
        (np.zeros((5, 2)), gs.RankDeficientError, "rank 0"),
    ],
)
def test_bad_matrices(A, error, message):
    with pytest.raises(error, match=message):
        gs.inverse_covariance(A)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"m": 6}, ValueError, "m=6 is too small for d=5 columns.*at least 7"),
        ({"m": 4, "correction": "none"}, ValueError, "at least 5"),
        ({"m": 4, "ridge": 1e-3}, ValueError, "effective dimension of 5.0"),
        ({"m": 30.0}, TypeError, "m must be an integer, got m=30.0"),
        ({"m": 10**12}, ValueError, "m must be from"),
        ({"q": 0}, ValueError, "q must be at least 1, got q=0"),
        ({"q": True}, TypeError, "q must be an integer"),
        ({"start": -1}, ValueError, "start"),
        ({"tol": 0}, ValueError, "tol must be finite and positive"),
        ({"tol": 1e-12}, ValueError, "method='exact'"),
        ({"tol": 1e-200}, ValueError, "method='exact'"),
        ({"ridge": -1}, ValueError, "ridge=-1"),
        ({"ridge": np.nan}, ValueError, "ridge=nan"),
        ({"weights": -np.arange(120)}, ValueError, r"non-negative, got weights\[119\]=-119"),
        ({"weights": np.ones(7)}, ValueError, "one entry for each row of A"),
        ({"weights": np.full(120, np.inf)}, ValueError, "weights holds infinity in row 0"),
        ({"correction": "best"}, ValueError, "correction='best'"),
        ({"correction": 0}, ValueError, "correction=0"),
        ({"method": "lass"}, ValueError, "one of 'less'"),
        ({"method": gs.LESS}, TypeError, r"LESS\(\)"),
        ({"method": gs.LESS(leverage=np.ones(3))}, ValueError, "3 scores, but A has 120 rows"),
        ({"method": gs.LESS(leverage=np.arange(120) != 8)}, ValueError, r"leverage\[8\]=0"),
        ({"method": gs.LESS(leverage=np.r_[1e-200, np.ones(119)])}, ValueError, r"leverage\[0\]=1e-200"),
        ({"backend": "gpu"}, ValueError, "backend='gpu'"),
        ({"rng": "seed"}, TypeError, "rng='seed'"),
        ({"progress": "yes"}, TypeError, "progress"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        gs.inverse_covariance(COUNTS, **options)


@pytest.mark.parametrize(
    "options",
    [{"nnz_per_row": 0}, {"entries": "signs"}, {"leverage": "fast"}, {"leverage": [1, -1]}, {"leverage": [0]}],
)
def test_bad_family_parameters(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        gs.LESS(**options)


def test_zero_scores_are_fine_for_rows_that_do_not_matter(backend):
    weights = np.arange(120) % 2
    est = gs.inverse_covariance(
        COUNTS, 64, 40, method=gs.LESS(leverage=weights), weights=weights, rng=0, backend=backend
    )
    assert true_error(est, COUNTS, weights=weights) < 1.5 * noise_level(5, 64, 40)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("method", ["less", "exact", gs.LESS(leverage="sketch")])
def test_dependent_columns_are_named(backend, dtype, method):
    frame = pd.get_dummies(pd.DataFrame({"one": 1, "x": gaussian(2100, 1)[:, 0], "c": np.resize(list("abc"), 2100)}))
    with pytest.raises(gs.RankDeficientError, match=r"'one', 'c_a', 'c_b', 'c_c' are linearly dep.*ridge=") as caught:
        gs.inverse_covariance(frame.astype(dtype), method=method, backend=backend)
    assert isinstance(caught.value, np.linalg.LinAlgError)
    assert caught.value.columns == ("one", "c_a", "c_b", "c_c")


def test_a_sum_of_columns_rounded_to_float32_is_still_dependent():
    A = gaussian(500, 3).astype(np.float32)
    with pytest.raises(gs.RankDeficientError, match="columns 0, 1, 3"):
        gs.inverse_covariance(np.column_stack([A, A[:, 0] + A[:, 1]]))


@pytest.mark.parametrize("function", [gs.sketch, gs.inverse_estimates])
def test_a_result_too_large_for_memory(function):
    with pytest.raises(MemoryError, match=r"would take .* TB of memory.*lower q"):
        function(COUNTS, 100, 10**12)
