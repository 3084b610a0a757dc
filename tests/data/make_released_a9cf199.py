"""Writes the files in released-a9cf199/. It must run against that commit:

git worktree add ../released a9cf199 && PYTHONPATH=../released python tests/data/make_released_a9cf199.py
"""

import pickle
from pathlib import Path

import numpy as np

import gpusketch as gs

if __package__:
    from .make_released import integers, objects, readings, small
else:
    from make_released import integers, objects, readings, small

FOLDER = Path(__file__).parent / "released-a9cf199"
ONE_SKETCH = {"method": "less_ic", "tol": 0.2, "target": "diagonal"}
AUTO = {"method": "auto", "tol": 0.3, "target": "diagonal", "backend": "numba"}


def tall():
    """Large enough that `method="auto"` takes one sketch of it."""
    return np.tile(integers(100_000, 128), (5, 1))


def heavy():
    """With rows of leverage 1, for which a first sketch without scores falls short."""
    A = integers(6000, 8)
    A[:, :4] = np.eye(6000, 4)
    return A


def table():
    X, y = small()
    return X.set_axis(["a", "b", "c"], axis=1).assign(kind=np.array(["p", "q", "r"])[np.arange(200) % 3]), y


def accumulators():
    X = small()[0]
    return {
        "exact accumulator": gs.Accumulator(center=True).update(X),
        "float32 accumulator": gs.Accumulator(precision="float32").update(X),
        "sketching accumulator": gs.Accumulator("sparse_sign", 32, 6, center=True, rng=2).update(X),
    }


def estimates():
    X = small()[0]
    return {
        "one sketch estimate": gs.inverse_covariance(integers(5000, 3), rng=7, **ONE_SKETCH),
        "rescored estimate": gs.inverse_covariance(heavy(), rng=7, **ONE_SKETCH),
        "tol estimate": gs.inverse_covariance(X, tol=0.1, damp=0.1, center=True, rng=4),
        "auto estimate": gs.inverse_covariance(X, method="auto", tol=0.1),
        "pseudo-inverse estimate": gs.inverse_covariance(X.assign(twice=2 * X["a"]), method="exact", pinv=True),
        "float32 estimate": gs.inverse_covariance(X, method="exact").like(np.zeros(1, np.float32)),
    }


def fits():
    X, y = table()
    return {
        "linear fit": gs.regress(X, y, errors="HC3"),
        "logistic fit": gs.regress(X, y, family="logistic", focus=["b", "kind"]),
        "poisson fit": gs.regress(X, y, family="poisson", cluster=np.arange(200) % 11),
    }


def transformers():
    from gpusketch.sklearn import SketchedPCA, SketchedProjection

    X = small()[0].to_numpy()
    return {
        "pca": SketchedPCA(2, random_state=0).fit(X),
        "projection": SketchedProjection(8, random_state=0).fit(X),
    }


def main():
    FOLDER.mkdir(exist_ok=True)
    stored = objects() | accumulators() | estimates() | fits() | transformers()
    (FOLDER / "objects.pickle").write_bytes(pickle.dumps(stored, protocol=4))
    found = {name: item for name, item in stored.items() if name.endswith("estimate")}
    found |= {name: stored[name].estimate() for name in accumulators()}
    values = {f"{name} {field}": value for name, item in found.items() for field, value in readings(item).items()}
    values |= {f"{name} bound": item.error_of("diagonal") for name, item in found.items()}
    for name in fits():
        values[f"{name} summary"] = stored[name].summary().to_numpy()
        values[f"{name} predictions"] = stored[name].predict(table()[0]).to_numpy()
    values |= {f"{name} output": stored[name].transform(small()[0].to_numpy()) for name in transformers()}

    stored["float32 accumulator"].save(FOLDER / "accumulator-float32.npz")
    gs.inverse_covariance(heavy(), rng=7, checkpoint=FOLDER / "checkpoint-rescored.npz", **ONE_SKETCH)
    automatic = gs.inverse_covariance(tall(), rng=11, checkpoint=FOLDER / "checkpoint-auto.npz", **AUTO)
    np.savez(FOLDER / "values.npz", **values, **{"auto diagonal": automatic.diagonal()})


if __name__ == "__main__":
    main()
