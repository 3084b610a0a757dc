"""Writes the files in released-e4c137e/. It must run against that commit:

git worktree add ../released e4c137e && PYTHONPATH=../released python tests/data/make_released.py
"""

import datetime
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import gpusketch as gs

FOLDER = Path(__file__).parent / "released-e4c137e"
FAMILIES = (
    "LESS", "LESSBernoulli", "LESSUniform", "LESSRHT", "Gaussian", "Rademacher", "Haar",
    "Uniform", "Leverage", "SRHT", "CountSketch", "SparseSign", "SparseIID",
)  # fmt: skip


def integers(n, d):
    """Small integers from a fixed formula, so that they are the same on every platform."""
    x = np.arange(1, n * d + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for _ in range(2):
        x = (x ^ (x >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return ((x >> np.uint64(60)).astype(float) - 7).reshape(n, d)


def small():
    X = pd.DataFrame(integers(200, 3), columns=["a", "b", datetime.date(2020, 1, 1)])
    return X, (integers(200, 5)[:, 4] + X["a"] > 0).to_numpy(int)


def large():
    """Large enough for its scores to be approximate."""
    return integers(210_000, 100)


def objects():
    from gpusketch.sklearn import SketchedLogisticRegression, SketchedPoissonRegressor, SketchedRidge

    X, y = small()
    used = gs.inverse_covariance(X, 24, 20, ridge=0.5, rng=3)
    statistic = gs.stats.standard_errors(used, 2.0)
    options = {"method": gs.LESS(2), "random_state": 0}
    return {
        "estimate": gs.inverse_covariance(X, 24, 20, rng=1),
        "used estimate": used,  # with what it has cached
        "exact estimate": gs.inverse_covariance(X, method="exact"),
        "merged estimate": gs.merge([gs.inverse_covariance(X, 24, 5, rng=seed) for seed in range(2)]),
        "run": used.runs[0],
        "statistic": gs.stats.Statistic(statistic.value.to_numpy(), 0.25, (1.0, 2.0)),
        "lstsq": gs.lstsq(X, y),
        "newton": gs.newton_sketch(X, y, rng=0),
        "study": gs.bias_study(X, ["less", "uniform"], 24, 8, rng=0),
        "families": [getattr(gs, name)() for name in FAMILIES] + [gs.LESS(3, "gaussian", [1.0, 2.0]), gs.SparseSign(3)],
        "error": gs.RankDeficientError("dependent", ["a"]),
        "ridge": SketchedRidge(**options).fit(X.to_numpy(), y),
        "logistic": SketchedLogisticRegression(**options).fit(X.to_numpy(), y),
        "poisson": SketchedPoissonRegressor(**options).fit(X.to_numpy(), y),
    }


def numbers():
    """What a seed gives, for every family."""
    X, found = small()[0], {}
    for name in FAMILIES:
        family = getattr(gs, name)()
        found[f"{name} sketch"] = gs.sketch(X, 6, method=family, start=2, rng=5)
        found[f"{name} estimate"] = gs.inverse_covariance(X, 30, 4, method=family, ridge=2.0, rng=5).matrix
    return found | {"scores": gs.leverage_scores(integers(2500, 4), method="sketch", rng=5)[:50]}


def readings(estimate):
    return {"matrix": np.array(estimate.matrix), "error": estimate.error, "bias": estimate.bias, "q": estimate.q}


def main():
    FOLDER.mkdir(exist_ok=True)
    stored = objects()
    (FOLDER / "objects.pickle").write_bytes(pickle.dumps(stored, protocol=4))
    (FOLDER / "estimate-protocol-0.pickle").write_bytes(pickle.dumps(stored["estimate"], protocol=0))
    values = {
        f"{name} {field}": value
        for name, item in stored.items()
        if name.endswith("estimate")
        for field, value in readings(item).items()
    }
    values |= {f"{name} predictions": stored[name].predict(small()[0].to_numpy()) for name in ("ridge", "poisson")}
    values["logistic predictions"] = stored["logistic"].predict_proba(small()[0].to_numpy())
    np.savez(FOLDER / "values.npz", **values, **numbers())

    A = large()
    gs.inverse_covariance(A, 800, 6, rng=11).save(FOLDER / "checkpoint-m-q.npz")
    whole = gs.inverse_covariance(A, tol=0.1, rng=11)
    part = gs.LESS(whole.settings["nnz_per_row"])  # the same run, as a kill after 6 sketches leaves it
    gs.inverse_covariance(A, whole.m, 6, method=part, rng=11).save(FOLDER / "checkpoint-tol.npz")


if __name__ == "__main__":
    main()
