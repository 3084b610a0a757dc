"""`inverse_gram` beside the exact line in the data's own precision, on real matrices and made-up ones."""

import os
import subprocess
import sys
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import gpusketch as gs
from examples.flights import dummies_array, dummies_frame, fourier_features

from .harness import Table, dense_matrix, race, ratio, seconds, shape
from .real_data import MODELS, repeated_activations, spline_basis
from .whole_call import true_error


class Call(NamedTuple):
    tol: float | None
    target: str = "spectral"


_DIAGONAL = Call(0.05, "diagonal")


class Case(NamedTuple):
    name: str
    make: Callable[[], Any]
    calls: tuple[Call, ...] = (Call(0.02), _DIAGONAL)
    damp: float = 0.0
    center: bool = False


def _t_rows(n: int, d: int, dtype: Any, order: str = "C") -> Callable[[], Any]:
    return lambda: np.asarray(dense_matrix(n, d, dtype, freedom=5), order=order)  # type: ignore[call-overload]


def _standardised_dummies() -> Any:
    A = dummies_array()[:, 1:]
    return (A - A.mean(axis=0)) / A.std(axis=0)


_ACTIVATIONS = [
    Case(f"{model}, `damp=0.01`", partial(repeated_activations, model), (Call(0.02), Call(0.001), _DIAGONAL), 0.01)
    for model in MODELS
]
_REAL = [
    Case("distilgpt2", repeated_activations),
    Case("flights with dummies", dummies_array, (Call(0.02),)),
    Case("the same as a DataFrame with booleans", dummies_frame, (Call(0.02),)),
    Case("the same standardised, so without zeros", _standardised_dummies),
    Case("random Fourier features, `damp=0.01`", fourier_features, damp=0.01),
    Case("random Fourier features", fourier_features),
    Case("tensor-product splines", spline_basis, (Call(0.02),)),
]
_MADE_UP = [
    Case("t rows", _t_rows(250_000, 1024, np.float64), (Call(None), Call(0.01), _DIAGONAL)),
    Case("t rows in Fortran order", _t_rows(250_000, 1024, np.float64, "F")),
    Case("t rows", _t_rows(250_000, 1024, np.float32)),
    Case("t rows", _t_rows(150_000, 4096, np.float32)),
    Case("t rows, `center=True`", _t_rows(1_000_000, 256, np.float64), (Call(0.02),), center=True),
]
_NARROW = [
    Case("t rows", _t_rows(1_000_000, 256, np.float32), (Call(0.02),)),
    Case("t rows", _t_rows(2_000_000, 128, np.float32), (Call(0.02),)),
    Case("t rows", _t_rows(2_000_000, 64, np.float32), (Call(0.02),)),
    Case("t rows", _t_rows(2_000_000, 16, np.float32), (Call(0.02),)),
    Case("t rows", _t_rows(20_000, 64, np.float64), (Call(None),)),
]
# These hold Numba and OpenBLAS to AVX2. Both read them as they load.
_AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+f16c,+bmi,+bmi2",
    "OPENBLAS_CORETYPE": "Haswell",
}


def plain_line(A: Any, damp: float) -> Any:
    A = A if isinstance(A, np.ndarray) else A.to_numpy(np.float64)
    gram = A.T @ A
    if damp:
        gram[np.diag_indices_from(gram)] += damp * gram.diagonal().mean()
    return np.linalg.inv(gram)


def _float64_gram(A: Any, center: bool) -> Any:
    mean = np.mean(A, axis=0, dtype=np.float64) if center else 0.0
    blocks = (np.asarray(A[at : at + 8192], np.float64) - mean for at in range(0, len(A), 8192))
    return sum(block.T @ block for block in blocks)


def _ours(A: Any, case: Case, call: Call) -> Any:
    return gs.inverse_gram(A, call.tol, target=call.target, damp=case.damp, center=case.center, rng=0).matrix


def _short(error: float) -> str:
    return f"{error:.3f}" if error >= 1e-3 else f"{error:.0e}"


def _error(Q: Any, exact: Any, target: str) -> str:
    return _short(true_error(np.asarray(Q + Q.T, np.float64) / 2, exact, target))


def _compare(title: str, cases: list[Case]) -> None:
    header = ["data", "A", "the line", "`tol`, `target`", "its error", "speed-up", "error", "bound", "route", "memory"]
    table = Table(title, header)
    for case in cases:
        A = case.make()
        gram = _float64_gram(A, case.center)
        exact = np.linalg.inv(gram + case.damp * gram.diagonal().mean() * np.eye(len(gram)))
        base, *times = race(partial(plain_line, A, case.damp), *(partial(_ours, A, case, call) for call in case.calls))
        line = plain_line(A, case.damp)
        for call, time in zip(case.calls, times, strict=True):
            tracemalloc.start()
            estimate = gs.inverse_gram(A, call.tol, target=call.target, damp=case.damp, center=case.center, rng=0)
            Q = estimate.matrix
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            data = [case.name, f"{shape(*A.shape)} {estimate.settings['dtype']}", seconds(base)]
            table.row(
                *(data if call is case.calls[0] else [""] * len(data)),
                f"{call.tol}" + (", diagonal" if call.target == "diagonal" else ""),
                "" if case.center else _error(line, exact, call.target),
                ratio(base, time),
                _error(Q, exact, call.target),
                _short(estimate.error_of(call.target)),
                estimate.route,
                f"{peak / 1e6:.0f} MB",
            )
        del A


def run_activations() -> None:
    _compare("`inverse_gram` on three models' activations", _ACTIVATIONS)


def run_real() -> None:
    _compare("`inverse_gram` on other real data", _REAL)


def run_made_up() -> None:
    _compare("`inverse_gram` on made-up rows", _MADE_UP)


def run_narrow() -> None:
    _compare("`inverse_gram` with few columns, on both sides of the switch to rounding", _NARROW)


def run_avx2() -> None:
    if os.environ.get("NUMBA_CPU_NAME") == _AVX2["NUMBA_CPU_NAME"]:
        _compare("`inverse_gram` with both sides held to AVX2", [_ACTIVATIONS[0], _MADE_UP[0]])
    else:
        subprocess.run([sys.executable, "-m", "bench", "avx2"], env=os.environ | _AVX2, check=True)
