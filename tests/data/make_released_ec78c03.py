"""Writes the files in released-ec78c03/. It must run against that commit:

git worktree add ../released ec78c03 && PYTHONPATH=../released python tests/data/make_released_ec78c03.py
"""

import pickle
from pathlib import Path

import numpy as np

import gpusketch as gs

if __package__:
    from .make_released import integers, objects, readings, small
else:
    from make_released import integers, objects, readings, small

FOLDER = Path(__file__).parent / "released-ec78c03"
AUTO = {"method": "auto", "tol": 0.1, "target": "diagonal", "backend": "numba"}
RIDGE = {"ridge": 300.0, "tol": 0.1}


def tall():
    """Large enough that `method="auto"` sketches it."""
    return integers(500_000, 128).astype(np.float32)


def accumulators():
    X = small()[0]
    return {
        "exact accumulator": gs.Accumulator(center=True).update(X),
        "sketching accumulator": gs.Accumulator("countsketch", 32, 6, rng=2).update(X),
    }


def main():
    FOLDER.mkdir(exist_ok=True)
    stored = objects() | accumulators() | {"tol estimate": gs.inverse_covariance(small()[0], rng=4, **RIDGE)}
    (FOLDER / "objects.pickle").write_bytes(pickle.dumps(stored, protocol=4))
    estimates = {name: item for name, item in stored.items() if name.endswith("estimate")}
    estimates |= {name: stored[name].estimate() for name in accumulators()}
    values = {f"{name} {field}": value for name, item in estimates.items() for field, value in readings(item).items()}

    A = tall()
    whole = gs.inverse_covariance(A, rng=11, **AUTO)
    part = gs.LESS(whole.settings["nnz_per_row"])  # the same run, as a kill after 2 sketches leaves it
    gs.inverse_covariance(A, whole.m, 2, method=part, rng=11).save(FOLDER / "checkpoint-auto.npz")
    np.savez(FOLDER / "values.npz", **values, **{"auto q": whole.q, "auto diagonal": whole.diagonal()})


if __name__ == "__main__":
    main()
