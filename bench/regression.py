"""A whole regression beside the normal equations, statsmodels and pyfixest. Every time includes all preparation."""

import importlib.util
import multiprocessing
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import gpusketch as gs
from examples.flights import FACTORS, MEASUREMENTS, dummies_array, flights

from .harness import Table, dense_matrix, race, ratio, seconds, shape, timed
from .leverage import fixed_effects

_RIVAL_SECONDS = 300.0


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
            calls["`regress(tol=0.05)`"] = partial(_regress, A, b, tol=0.05)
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


def _panel(moves: float) -> Any:
    """The workers and firms of the `columns` benchmark, with two regressors that go with their effects."""
    n, workers = 1_000_000, 90_000
    worker, firm = fixed_effects(n, workers, 10_000, moves).indices.reshape(n, 2).T
    rng = np.random.default_rng(1)
    effects = rng.standard_normal(100_000)
    first, second = (rng.standard_normal(n) + effects[group] for group in (worker, firm))
    wage = first - second / 2 + effects[worker] + effects[firm] + rng.standard_normal(n)
    return pd.DataFrame({"first": first, "second": second, "worker": worker, "firm": firm, "wage": wage})


def _absorbing(panel: Any) -> Answer:
    X = panel.drop(columns="wage").astype({"worker": "category", "firm": "category"})
    found = _regress(X, panel["wage"], focus=["first", "second"], cluster=panel["firm"])
    return Answer(found.coefficients[1:3], found.errors)


def _time_pyfixest(moves: float, pipe: Any) -> None:
    """Its first call compiles. Where its demeaning gives up, it gets more iterations."""
    pyfixest, panel = importlib.import_module("pyfixest"), _panel(moves)
    warnings.simplefilter("ignore")
    call = partial(pyfixest.feols, "wage ~ first + second | worker + firm", vcov={"CRV1": "firm"}, fixef_maxiter=10**6)
    call(data=panel[:20_000], fixef_tol=1e-2)
    time, fit = timed(partial(call, data=panel))
    pipe.send((min(time, timed(partial(call, data=panel))[0]) if time < 20 else time, fit.coef().to_numpy()))


def run_fixed_effects() -> None:
    header = ["rows away from the home firm", "`pyfixest.feols`", "`regress`", "ratio", "coefficients differ by"]
    table = Table("1,000,000 rows, 90,000 workers and 10,000 firms; two regressors, clustered by firm", header)
    for moves in (0.2, 0.02):
        ours = partial(_absorbing, _panel(moves))
        (time,) = race(ours)
        if importlib.util.find_spec("pyfixest") is None:
            table.row(f"{moves:.0%}", "not installed", seconds(time), "", "")
            continue
        context = multiprocessing.get_context("spawn")
        receiver, sender = context.Pipe(duplex=False)
        (process := context.Process(target=_time_pyfixest, args=(moves, sender))).start()
        sender.close()
        if receiver.poll(_RIVAL_SECONDS):
            base, coefficients = receiver.recv()
            gap = np.abs(coefficients - ours().coefficients).max()
            table.row(f"{moves:.0%}", seconds(base), seconds(time), ratio(base, time), f"{gap:.0e}")
        else:
            table.row(f"{moves:.0%}", f"stopped at {seconds(_RIVAL_SECONDS)}", seconds(time), "", "")
        process.kill()
        process.join()
