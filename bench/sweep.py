"""Every public call on every kind of ordinary input, beside the plain way to an equally accurate answer."""

import importlib
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import gpusketch as gs

from .harness import Table, sparse_matrix, timed

_TURN_SECONDS = 0.2
_K = 10  # singular values


class Data(NamedTuple):
    A: Any
    lacks_rank: bool = False
    is_ill_conditioned: bool = False  # The plain way then needs a QR factorisation, and not AᵀA.

    @property
    def dense(self) -> Any:
        return self.A.toarray() if scipy.sparse.issparse(self.A) else self.A.astype(float, copy=False)

    @property
    def is_wide(self) -> bool:
        return bool(self.A.shape[0] < self.A.shape[1])


def _normal(n: int, d: int, dtype: Any = float) -> Any:
    return np.random.default_rng(0).standard_normal((n, d), dtype)


def _with_a_repeated_column(A: Any) -> Any:
    A[:, 0] = A[:, 1]
    return A


INPUTS: dict[str, Callable[[], Data]] = {
    "200×5": lambda: Data(_normal(200, 5)),
    "5,000×50": lambda: Data(_normal(5000, 50)),
    "60,000×200": lambda: Data(_normal(60_000, 200)),
    "float32": lambda: Data(_normal(60_000, 200, np.float32)),
    "a repeated column": lambda: Data(_with_a_repeated_column(_normal(60_000, 200)), lacks_rank=True),
    "a mean of 1,000": lambda: Data(_normal(60_000, 200) + 1000, is_ill_conditioned=True),
    "600×600": lambda: Data(_normal(600, 600), is_ill_conditioned=True),
    "100×2,000": lambda: Data(_normal(100, 2000), lacks_rank=True),
    "sparse 100,000×500": lambda: Data(sparse_matrix(100_000, 500, 0.01)),
}


def _gram(A: Any) -> Any:
    A = A.astype(float, copy=False)
    return (A.T @ A).toarray() if scipy.sparse.issparse(A) else A.T @ A


def _inverse(data: Data) -> Any:
    if data.is_wide:
        root = np.linalg.pinv(data.dense)
    elif data.is_ill_conditioned:
        root = np.linalg.inv(np.linalg.qr(data.dense, mode="r"))
    else:
        return np.linalg.pinv(_gram(data.A), hermitian=True) if data.lacks_rank else np.linalg.inv(_gram(data.A))
    return root @ root.T


def _scores(data: Data) -> Any:
    if data.is_wide or data.is_ill_conditioned:
        return (np.linalg.qr(data.dense)[0] ** 2).sum(axis=1)
    images = data.A @ _inverse(data)
    return (
        data.A.multiply(images).sum(axis=1) if scipy.sparse.issparse(data.A) else np.einsum("ij,ij->i", images, data.A)
    )


def _solution(data: Data, y: Any) -> Any:
    if scipy.sparse.issparse(data.A):
        return scipy.sparse.linalg.lsmr(data.A, y, atol=1e-14, btol=1e-14)[0]
    if data.lacks_rank or data.is_ill_conditioned:
        return scipy.linalg.lstsq(data.dense, y, lapack_driver="gelsy")[0]
    A = data.dense
    return np.linalg.solve(A.T @ A, A.T @ y)


def _triplets(data: Data, k: int) -> Any:
    A = data.A.T if data.is_wide else data.A
    return A @ np.linalg.eigh(_gram(A))[1][:, -k:]


def _streamed(data: Data, add: Callable[[Any], object]) -> None:
    for at in range(0, data.A.shape[0], 256):
        add(data.A[at : at + 256])


def _plain_stream(data: Data) -> None:
    total = np.zeros((data.A.shape[1],) * 2)
    _streamed(data, lambda batch: np.add(total, _gram(batch), out=total))


Pair = tuple[Callable[[], object], Callable[[], object]]


def _calls(data: Data) -> dict[str, Pair | None]:
    """Ours and the plain way. None where the call does not apply."""
    A, (n, d) = data.A, data.A.shape
    linear, decomposition, statsmodels, ours = map(
        importlib.import_module,
        ("sklearn.linear_model", "sklearn.decomposition", "statsmodels.api", "gpusketch.sklearn"),
    )
    rng = np.random.default_rng(1)
    y = rng.standard_normal(n)
    k, is_tall = min(_K, d - 1), n >= 2 * d
    est = gs.inverse_gram(A, pinv=data.lacks_rank)
    root = est.cholesky()
    logistic = linear.LogisticRegression(solver="newton-cholesky", tol=1e-8)
    return {
        "`inverse_gram`": (lambda: gs.inverse_gram(A, pinv=data.lacks_rank).matrix, lambda: _inverse(data)),
        "`gram`": (lambda: gs.gram(A), lambda: _gram(A)),
        "`Accumulator`, by 256 rows": (lambda: _streamed(data, gs.Accumulator().update), lambda: _plain_stream(data)),
        "`mahalanobis`": (lambda: est.mahalanobis(A), lambda: ((A @ root) ** 2).sum(axis=1)),
        "`leverage_scores`": (lambda: gs.leverage_scores(A), lambda: _scores(data)),
        "`lstsq`": (lambda: gs.lstsq(A, y), lambda: _solution(data, y)),
        "`regress`": (lambda: gs.regress(A, y), lambda: statsmodels.OLS(y, data.dense).fit().bse) if is_tall else None,
        "`SketchedRidge`": (
            lambda: ours.SketchedRidge().fit(A, y),
            lambda: linear.Ridge(tol=1e-10).fit(A.astype(float, copy=False), y),
        ),
        "`SketchedLogisticRegression`": (
            lambda: ours.SketchedLogisticRegression().fit(A, y > 0),
            lambda: logistic.fit(A.astype(float, copy=False), y > 0),
        ),
        "`svd`": (lambda: gs.svd(A, k, rng=0), lambda: _triplets(data, k)),
        "`SketchedPCA`": (
            lambda: ours.SketchedPCA(k).fit_transform(A),
            lambda: decomposition.PCA(k).fit_transform(A.astype(float, copy=False)),
        ),
        "`select_columns`": (
            lambda: gs.select_columns(A, rng=0),
            lambda: scipy.linalg.qr(data.dense, mode="r", pivoting=True),
        ),
        "`project`": (lambda: gs.project(A, 64, rng=0), lambda: A @ rng.standard_normal((d, 64), A.dtype)),
        "`sketch`": (
            lambda: gs.sketch(A, 4 * min(n, d), method="countsketch", rng=0),
            lambda: scipy.linalg.clarkson_woodruff_transform(A, 4 * min(n, d)),
        )
        if is_tall
        else None,
    }


def _best(call: Callable[[], object]) -> float:
    """Warm, and after the other side's threads have gone to sleep."""
    time.sleep(0.1)
    end = time.perf_counter() + _TURN_SECONDS
    times = [timed(call)[0], timed(call)[0]]
    while time.perf_counter() < end:
        times.append(timed(call)[0])
    return min(times)


def _cell(pair: Pair | None) -> str:
    if pair is None:
        return ""
    ours, plain = map(_best, pair)
    figure = f"{ours / plain:.2g}" if ours < 10 * plain else f"{ours / plain:.0f}"
    if ours < 1e-3:
        return f"({figure})"
    return f"**{figure}**" if ours > 2 * plain else figure


def run() -> None:
    columns = {}
    for name, make in INPUTS.items():
        calls = _calls(make())
        with warnings.catch_warnings(action="ignore"):
            columns[name] = {call: _cell(pair) for call, pair in calls.items()}
    table = Table("Our time over the plain way's; in brackets where ours is under a millisecond", ["call", *columns])
    for call in columns["200×5"]:
        table.row(call, *(column[call] for column in columns.values()))
