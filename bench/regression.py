"""A whole regression beside the normal equations and statsmodels. Every time includes all preparation."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import gpusketch as gs
from examples.flights import FACTORS, MEASUREMENTS, dummies_array, flights

from .harness import Table, dense_matrix, race, ratio, seconds, shape, timed


class Answer(NamedTuple):
    coefficients: Any
    errors: Any


def normal_equations(A: Any, b: Any, robust_for: list[int] | None = None) -> Answer:
    """With HC1 errors for some columns, or else classical ones for all. It fits no intercept."""
    (n, d), Q = A.shape, np.linalg.inv(A.T @ A)
    x = Q @ (A.T @ b)
    residuals = b - A @ x
    if robust_for is None:
        return Answer(
            x, np.sqrt(np.multiply.outer(Q.diagonal(), np.einsum("i...,i...", residuals, residuals)) / (n - d))
        )
    return Answer(x, np.sqrt(residuals**2 @ (A @ Q[:, robust_for]) ** 2 * n / (n - d)))


def _regress(X: Any, y: Any, **options: Any) -> Answer:
    fit = gs.regress(X, y, rng=0, backend="numba", **options)
    return Answer(np.asarray(fit.coefficients), np.asarray(fit.standard_errors.value))


def _statsmodels(A: Any, b: Any) -> Answer:
    import statsmodels.api as sm

    fit = sm.OLS(b, A).fit()
    return Answer(fit.params, fit.bse)


def _ridge(A: Any, b: Any) -> Any:
    from gpusketch.sklearn import SketchedRidge

    return SketchedRidge(backend="numba").fit(A, b)


def _problem(n: int, d: int, targets: tuple[int, ...] = ()) -> tuple[Any, Any]:
    A, rng = dense_matrix(n, d, freedom=5), np.random.default_rng(1)
    return A, A @ rng.standard_normal((d, *targets)) + rng.standard_normal((n, *targets))


def _gap(found: Answer, expected: Answer) -> str:
    return f"{np.abs((found.errors / expected.errors) ** 2 - 1).max():.0e}"


def run() -> None:
    header = ["call", "A", "the normal equations", "speed-up", "worst variance off by", "statsmodels' `OLS`"]
    table = Table("Beside the normal equations, in float64", header)

    def compare(A: Any, line: Callable[[], Answer], calls: dict[str, Callable[[], Any]], rival: str = "") -> None:
        base, *times = race(line, *calls.values(), rounds=2)
        for name, time in zip(calls, times, strict=True):
            # The line has no intercept, so the errors are compared without one.
            call = calls[name]
            gap = _gap(call(intercept=False), line()) if isinstance(call, partial) and call.func is _regress else ""
            table.row(
                name, shape(*A.shape), seconds(base), ratio(base, time), gap, rival if name == "`regress`" else ""
            )

    for n, d in ((2_000_000, 64), (1_000_000, 256), (250_000, 1024), (200_000, 2048)):
        A, b = _problem(n, d)
        calls: dict[str, Callable[[], Any]] = {}
        if d <= 1024:
            calls = {"`regress`": partial(_regress, A, b), "`lstsq`": partial(gs.lstsq, A, b, rng=0, backend="numba")}
        if d >= 1024:
            calls |= {f"`regress(tol={tol})`": partial(_regress, A, b, tol=tol) for tol in (0.001, 0.05)}
        rival = seconds(timed(partial(_statsmodels, A, b))[0]) if d <= 1024 else ""
        compare(A, partial(normal_equations, A, b), calls, rival)
    focused = partial(_regress, A, b, focus=[0, 1], errors="HC1")
    compare(A, partial(normal_equations, A, b, [0, 1]), {'`regress(focus=[0, 1], errors="HC1")`': focused})

    A, b = _problem(32_768, 768, (256,))
    calls = {"`lstsq`, 256 targets": partial(gs.lstsq, A, b, backend="numba"), "`SketchedRidge`": partial(_ridge, A, b)}
    compare(A, partial(normal_equations, A, b), calls)

    A, b = dummies_array(), flights()["arr_delay"].to_numpy()
    # Padding keeps the levels in the order of their numbers, so that both sides have the same columns.
    text = flights()[MEASUREMENTS].assign(**{name: flights()[name].astype(str).str.zfill(4) for name in FACTORS})
    line, ours = partial(normal_equations, A, b), partial(_regress, text, b)
    base, time = race(line, ours, rounds=2)
    rival = seconds(timed(partial(_statsmodels, A, b))[0])
    table.row(
        "`regress`, flights with text", shape(*A.shape), seconds(base), ratio(base, time), _gap(ours(), line()), rival
    )
