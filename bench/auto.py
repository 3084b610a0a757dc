"""`method="auto"` beside the exact line in the data's own precision, on real matrices and made-up ones."""

import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import gpusketch as gs
from examples.flights import dummies_array, dummies_frame, fourier_features

from .harness import Table, dense_matrix, race, ratio, seconds, shape
from .real_data import repeated_activations, spline_basis
from .whole_call import true_error

_DIAGONAL = {"tol": 0.05, "target": "diagonal"}


class Case(NamedTuple):
    name: str
    make: Callable[[], Any]
    damping: float = 0.0  # the ridge, as a share of the mean diagonal
    center: bool = False


def _t_rows(n: int, d: int, dtype: Any, order: str = "C") -> Callable[[], Any]:
    return lambda: np.asarray(dense_matrix(n, d, dtype, freedom=5), order=order)  # type: ignore[call-overload]


def _standardised_dummies() -> Any:
    A = dummies_array()[:, 1:]
    return (A - A.mean(axis=0)) / A.std(axis=0)


_REAL = [
    Case("activations, 1% damping", repeated_activations, damping=0.01),
    Case("activations", repeated_activations),
    Case("flights with dummies", dummies_array),
    Case("the same as a DataFrame with booleans", dummies_frame),
    Case("the same standardised, so without zeros", _standardised_dummies),
    Case("random Fourier features", fourier_features),
    Case("tensor-product splines", spline_basis),
]
_MADE_UP = [
    Case("t rows", _t_rows(250_000, 1024, np.float32)),
    Case("t rows", _t_rows(150_000, 4096, np.float32)),
    Case("t rows", _t_rows(250_000, 1024, np.float64)),
    Case("t rows in Fortran order", _t_rows(250_000, 1024, np.float64, "F")),
    Case("t rows, `center=True`", _t_rows(1_000_000, 256, np.float64), center=True),
]
_UNSKETCHED = [
    Case("t rows", _t_rows(2_000_000, 16, np.float32)),
    Case("t rows", _t_rows(2_000_000, 64, np.float32)),
    Case("t rows", _t_rows(1_000_000, 256, np.float32)),
    Case("t rows in Fortran order", _t_rows(1_000_000, 256, np.float32, "F")),
    Case("t rows", _t_rows(100_000, 1024, np.float32)),
    Case("t rows", _t_rows(20_000, 64, np.float32)),
    Case("activations, 1% damping", repeated_activations, damping=0.01),
    Case("activations", repeated_activations),
    Case("random Fourier features, 1% damping", fourier_features, damping=0.01),
    Case("random Fourier features", fourier_features),
]


def _line(A: Any, ridge: float) -> Any:
    A = A if isinstance(A, np.ndarray) else A.to_numpy(np.float64)
    gram = A.T @ A
    gram[np.diag_indices_from(gram)] += ridge
    return np.linalg.inv(gram)


def _float64_gram(A: Any, center: bool) -> Any:
    mean = np.mean(A, axis=0, dtype=np.float64) if center else 0.0
    blocks = (np.asarray(A[at : at + 8192], np.float64) - mean for at in range(0, len(A), 8192))
    return sum(block.T @ block for block in blocks)


def _call(A: Any, **options: Any) -> Any:
    estimate = gs.inverse_covariance(A, method="auto", rng=0, backend="numba", **options)
    return estimate, estimate.matrix


def _error(Q: Any, exact: Any, target: str) -> str:
    error = true_error(np.asarray(Q + Q.T, np.float64) / 2, exact, target)
    return f"{error:.3f}" if error >= 1e-3 else f"{error:.0e}"


def _compare(title: str, cases: list[Case], request: dict[str, Any]) -> None:
    header = ["data", "A", "dtype", "the line", "its error", "speed-up", "error", "route", "memory above A"]
    table = Table(title, header)
    for case in cases:
        A = case.make()
        gram = _float64_gram(A, case.center)
        ridge = case.damping * float(gram.diagonal().mean())
        exact = np.linalg.inv(gram + ridge * np.eye(len(gram)))
        ours, lines = partial(_call, A, ridge=ridge, center=case.center, **request), list[Any]()

        tracemalloc.start()
        estimate, Q = ours()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        base, time = race(partial(_keep, lines, partial(_line, A, ridge)), ours)
        table.row(
            case.name,
            shape(*A.shape),
            estimate.settings["dtype"],
            seconds(base),
            "" if case.center else _error(lines[0], exact, request["target"]),
            ratio(base, time),
            _error(Q, exact, request["target"]),
            f"{estimate.m * estimate.q:,} rows" if estimate.q else "exact",
            f"{peak / 1e6:.0f} MB",
        )
        del A, ours


def _keep(results: list[Any], call: Callable[[], Any]) -> None:
    results[:] = [call()]


def run_real() -> None:
    _call(dense_matrix(200_000, 256, np.float32), **_DIAGONAL)  # so that no compile counts as memory
    _compare('`method="auto", tol=0.05, target="diagonal"` on real data', _REAL, _DIAGONAL)


def run_made_up() -> None:
    _compare('`method="auto", tol=0.05, target="diagonal"` on made-up rows', _MADE_UP, _DIAGONAL)


def run_unsketched() -> None:
    _compare('`method="auto", tol=0.02`, where no sketch pays', _UNSKETCHED, {"tol": 0.02, "target": "spectral"})
