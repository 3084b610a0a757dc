"""What the release e4c137e stored opens whole, and its seeds draw the same sketches."""

import pickle
import pickletools
import shutil

import numpy as np
import pytest

import gpusketch as gs

from ..data import make_released as released
from ..helpers import assert_close

VALUES = dict(np.load(released.FOLDER / "values.npz"))
ESTIMATES = ["estimate", "used estimate", "exact estimate", "merged estimate"]


@pytest.fixture(params=["as stored", "pickled again"])
def stored(request):
    objects = pickle.loads((released.FOLDER / "objects.pickle").read_bytes())
    return objects if request.param == "as stored" else pickle.loads(pickle.dumps(objects))


@pytest.mark.parametrize("name", ESTIMATES)
def test_estimates(stored, name, tmp_path):
    estimate = stored[name]
    assert type(estimate) is gs.Estimate and estimate.columns == tuple(released.small()[0].columns)
    estimate.save(tmp_path / "again.npz")
    for copy in (estimate, gs.load(tmp_path / "again.npz")):
        for field, value in released.readings(copy).items():
            np.testing.assert_allclose(value, VALUES[f"{name} {field}"], rtol=1e-9)


def test_the_oldest_pickle_protocol():
    estimate = pickle.loads((released.FOLDER / "estimate-protocol-0.pickle").read_bytes())
    assert_close(estimate.matrix, VALUES["estimate matrix"])


def test_an_old_estimate_merges_with_a_new_one(stored):
    X = released.small()[0]
    merged = gs.merge([stored["estimate"], gs.inverse_covariance(X, 24, 10, start=20, rng=1)])
    assert_close(merged.matrix, gs.inverse_covariance(X, 24, 30, rng=1).matrix)


def test_other_results_and_values(stored):
    fresh, X = released.objects(), released.small()[0].to_numpy()
    assert [type(item) for item in stored.values()] == [type(item) for item in fresh.values()]
    assert stored["families"] == fresh["families"] and stored["run"].key == fresh["run"].key
    assert stored["error"].columns == fresh["error"].columns and stored["statistic"].error == 0.25
    assert_close(stored["lstsq"].x, fresh["lstsq"].x)
    assert_close(stored["newton"].x, fresh["newton"].x, 1e-6)
    assert [row.method for row in stored["study"].rows] == [row.method for row in fresh["study"].rows]
    assert all(repr(item) for item in stored.values())
    for name in ("ridge", "poisson"):
        assert_close(stored[name].predict(X), VALUES[f"{name} predictions"])
    assert_close(stored["logistic"].predict_proba(X), VALUES["logistic predictions"])


def test_new_pickles_name_nothing_private():
    content = pickle.dumps([*released.objects().values(), gs.SketchWarning("x"), gs.BackendUnavailableError("x")])
    names = {argument for _, argument, _ in pickletools.genops(content) if isinstance(argument, str)}
    assert {name for name in names if name.startswith("gpusketch")} == {
        "gpusketch",
        "gpusketch.sklearn",
        "gpusketch.stats",
    }


def test_seeds_give_the_same_numbers():
    for name, value in released.numbers().items():
        assert_close(value, VALUES[name], 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "call"), [("m-q", {"m": 800, "q": 10}), ("tol", {"tol": 0.1})])
def test_a_checkpoint_goes_on_under_other_scores(name, call, tmp_path):
    A, path = released.large(), shutil.copy(released.FOLDER / f"checkpoint-{name}.npz", tmp_path)
    old = gs.load(path)
    for _ in range(2):
        est = gs.inverse_covariance(A, checkpoint=path, **call)
        assert [(run.start, run.stop, run.stream_version) for run in est.runs] == [(0, 6, 1), (6, est.q, 2)]
    method = gs.LESS(old.settings["nnz_per_row"])
    rest = gs.inverse_covariance(A, old.m, est.q - 6, method=method, start=6, rng=11)
    assert_close(est.matrix, (6 * old.matrix + rest.q * rest.matrix) / est.q)
    assert_close(gs.merge([old, rest]).matrix, est.matrix)
    assert gs.spectral_error(est, A) < est.error_of() == est.error_of("diagonal") <= call.get("tol", 1)


def test_a_released_tol_checkpoint_keeps_its_sizes_for_another_target(tmp_path):
    path = shutil.copy(released.FOLDER / "checkpoint-tol.npz", tmp_path)
    settings = gs.load(path).settings
    assert gs.inverse_covariance(released.large(), tol=0.15, target="diagonal", checkpoint=path).settings == settings
