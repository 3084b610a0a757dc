"""The solvers beside NumPy, SciPy, scikit-learn and glum. Every time includes all preparation."""

import importlib.util
import multiprocessing
import warnings
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import gpusketch as gs

from .harness import Table, figure, ratio, seconds, shape, sparse_matrix, timed

_LOGISTIC_C, _LOGISTIC_GAP = 1000.0, 1e-8


def _conditioned(n: int, d: int, condition: float) -> Any:
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((d, d)))[0] for _ in range(2))
    mixing = left * np.geomspace(1, 1 / condition, d) @ right
    A = rng.standard_normal((n, d))
    for at in range(0, n, 8192):
        A[at : at + 8192] = A[at : at + 8192] @ mixing
    return A


def _normal_equations(A: Any, b: Any) -> Any:
    gram = A.T @ A
    return np.linalg.solve(gram.toarray() if scipy.sparse.issparse(gram) else gram, A.T @ b)


def _best(work: Any) -> tuple[float, Any]:
    work()  # warm
    return min((timed(work) for _ in range(2)), key=lambda outcome: outcome[0])


def _least_squares(table: Table, label: str, A: Any, name: str, baseline: Any) -> None:
    """The residual is made orthogonal to A, so the solution is known, and is 1e-6 of the fit."""
    rng = np.random.default_rng(1)
    x, noise = rng.standard_normal(A.shape[1]), rng.standard_normal(A.shape[0])
    for _ in range(2):
        noise -= A @ gs.lstsq(A, noise, rng=1).x
    b = A @ x + noise * (1e-6 * np.linalg.norm(A @ x) / np.linalg.norm(noise))
    outcomes = timed(partial(baseline, A, b)), _best(lambda: gs.lstsq(A, b, rng=0, backend="numba").x)
    cells = [
        f"{seconds(time)}, {np.linalg.norm(found - x) / np.linalg.norm(x):.0e}"
        for time, found in (*outcomes, timed(partial(_normal_equations, A, b)))
    ]
    table.row(label, name, *cells[:2], ratio(outcomes[0][0], outcomes[1][0]), cells[2])


def _numpy_lstsq(A: Any, b: Any) -> Any:
    return np.linalg.lstsq(A, b, rcond=1e-14)[0]


def _lsmr(A: Any, b: Any) -> Any:
    lengths = np.sqrt(np.bincount(A.indices, A.data**2, A.shape[1]))
    scaled = scipy.sparse.csr_array((A.data / lengths[A.indices], A.indices, A.indptr), shape=A.shape)
    return scipy.sparse.linalg.lsmr(scaled, b, atol=1e-14, btol=1e-14, conlim=0)[0] / lengths


def run() -> None:
    header = ["work", "beside", "its time, error", "tuned: time, error", "ratio", "normal equations"]
    table = Table("Least squares: relative forward error", header)
    for n, d in ((400_000, 256), (200_000, 1024)):
        _least_squares(table, f"{shape(n, d)}, κ=10⁸", _conditioned(n, d, 1e8), "`np.linalg.lstsq`", _numpy_lstsq)
    A = sparse_matrix(1_000_000, 256) @ scipy.sparse.diags_array(np.geomspace(1, 1e-4, 256))
    A.sort_indices()
    _least_squares(table, "CSR 1,000,000×256, κ=10⁴", A, "`lsmr` on unit columns", _lsmr)


def _logistic_data() -> tuple[Any, Any]:
    X, rng = _conditioned(300_000, 256, 1e3), np.random.default_rng(1)
    return X, rng.logistic(size=len(X)) < X @ rng.standard_normal(256)


def _gap(X: Any, y: Any, x: Any, best: float) -> float:
    return float(np.logaddexp(0, (1 - 2 * y) * (X @ x)).mean() + x @ x / (2 * _LOGISTIC_C * len(y)) - best)


def _rival(solver: str, tol: float, n: int) -> Any:
    if solver == "glum":
        from glum import GeneralizedLinearRegressor

        penalty = {"alpha": 1 / (_LOGISTIC_C * n), "l1_ratio": 0}
        return GeneralizedLinearRegressor(family="binomial", fit_intercept=False, gradient_tol=tol, **penalty)
    from sklearn.linear_model import LogisticRegression

    return LogisticRegression(C=_LOGISTIC_C, solver=solver, tol=tol, fit_intercept=False, max_iter=10**5)


def _fit_rival(solver: str, best: float, pipe: Any) -> None:
    """Tighten the tolerance until the objective is close enough, and time only the fit that gets there."""
    X, y = _logistic_data()
    warnings.simplefilter("ignore")
    for tol in 10.0 ** -np.arange(3, 12):
        pipe.send(None)
        model = _rival(solver, tol, len(y))
        time, _ = timed(partial(model.fit, X, 1.0 * y))
        if (gap := _gap(X, y, model.coef_.ravel(), best)) < _LOGISTIC_GAP:
            break
    pipe.send((time, gap))


def run_logistic() -> None:
    X, y = _logistic_data()
    solve = partial(gs.newton_sketch, X, y, ridge=1 / (_LOGISTIC_C * len(y)), rng=0, backend="numba")
    best = solve().objective
    ours, fit = _best(partial(solve, tol=_LOGISTIC_GAP))
    table = Table("Logistic regression, 300,000×256, κ=10³, C=1000", ["solver", "time", "objective gap", "ratio"])
    table.row(f"`newton_sketch`, {fit.n_iter} steps", seconds(ours), f"{_gap(X, y, fit.x, best):.0e}", "")
    context, cap = multiprocessing.get_context("spawn"), 120.0
    if not (has_glum := importlib.util.find_spec("glum") is not None):
        table.row("`glum`", "not installed", "", "")
    for solver in (*["glum"] * has_glum, "newton-cholesky", "newton-cg", "lbfgs", "liblinear", "sag", "saga"):
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(target=_fit_rival, args=(solver, best, sender))
        process.start()
        sender.close()
        outcome = receiver.recv()
        while outcome is None and receiver.poll(cap):
            outcome = receiver.recv()
        process.kill()
        process.join()
        if outcome is None:
            table.row(f"`{solver}`", f"stopped at {seconds(cap)}", "not reached", "")
        else:
            table.row(f"`{solver}`", seconds(outcome[0]), f"{outcome[1]:.0e}", ratio(outcome[0], ours))
            cap = cap if solver == "glum" else min(cap, 1.5 * outcome[0])  # only scikit-learn's fastest matters


def newton_rate(X: Any, y: Any, *, steps: int = 4, **options: Any) -> float:
    """The factor by which a step shrinks the error, near the solution."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gs.SketchWarning)
        history = gs.newton_sketch(X, y, tol=1e-22, rng=0, **options).history
    gaps = [step.gap for step in history[-steps - 1 :]]
    return float((gaps[-1] / gaps[0]) ** (0.5 / (len(gaps) - 1)))


def run_rates() -> None:
    X, rng = gs.datasets.heavy_tailed(5000, 16, rng=0), np.random.default_rng(1)
    y = rng.logistic(size=5000) < X @ rng.standard_normal(16) / 16
    counts = 4 ** np.arange(7)
    variants: dict[str, dict[str, Any]] = {
        "LESS": {},
        "LESS, uncorrected": {"correction": "none"},
        "leverage sampling": {"method": "leverage"},
        "uniform sampling": {"method": "uniform"},
    }
    with figure("newton") as (ax,):
        for label, options in variants.items():
            ax.loglog(counts, [newton_rate(X, y, m=64, q=int(q), **options) for q in counts], "o-", label=label)
        ax.loglog(counts, np.sqrt(16 / (counts * 48)), "k:", label="sqrt(d / (q·(m−d)))")
        ax.set(xlabel="sketches a step, q", ylabel="error ratio a step", title="Logistic, heavy-tailed 5,000×16, m=64")
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small")
