"""What the releases e4c137e, ec78c03 and a9cf199 stored opens whole, and their seeds draw the same sketches."""

import pickle
import pickletools
import shutil

import numpy as np
import pandas as pd
import pytest

import gpusketch as gs

from ..fixtures import make_released as released
from ..fixtures import make_released_a9cf199 as third
from ..fixtures import make_released_ec78c03 as second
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


@pytest.mark.parametrize("again", [False, True])
def test_what_ec78c03_stored_opens_whole(again):
    values = np.load(second.FOLDER / "values.npz")
    objects = pickle.loads((second.FOLDER / "objects.pickle").read_bytes())
    objects = pickle.loads(pickle.dumps(objects)) if again else objects
    estimates = {name: objects[name] for name in [*ESTIMATES, "tol estimate"]}
    estimates |= {name: objects[name].estimate() for name in second.accumulators()}
    for name, estimate in estimates.items():
        for field, value in released.readings(estimate).items():
            np.testing.assert_allclose(value, values[f"{name} {field}"], rtol=1e-9, atol=1e-14)
    X, old = released.small()[0], objects["tol estimate"]
    assert gs.spectral_error(old, X, ridge=300.0) < old.error_of() < 0.15
    assert gs.merge([old, gs.inverse_covariance(X, rng=5, **second.RIDGE)]).error_of() < old.error_of()
    assert_close(objects["ridge"].predict(X.to_numpy()), VALUES["ridge predictions"], 1e-9)


@pytest.mark.slow
def test_a_checkpoint_that_ec78c03_made_under_auto_goes_on(tmp_path):
    A, path = second.tall(), shutil.copy(second.FOLDER / "checkpoint-auto.npz", tmp_path)
    old, est = gs.load(path), gs.inverse_covariance(A, checkpoint=path, **second.AUTO)
    assert est.settings == old.settings and est.q > old.q and est.error_of("diagonal") <= 0.1
    rest = gs.inverse_covariance(A, old.m, est.q - 2, method=gs.LESS(old.settings["nnz_per_row"]), start=2, rng=11)
    assert_close(est.matrix, (2 * old.matrix + rest.q * rest.matrix) / est.q, 1e-5)
    fresh = gs.inverse_covariance(A, rng=12, **second.AUTO)
    assert not fresh.q and gs.merge([old, fresh]) is fresh  # the float32 product has become the faster route


def test_a_version_3_file():
    est = gs.load(released.FOLDER.parent / "format-3.npz")
    again = gs.inverse_covariance(released.integers(5000, 3), method="less_ic", tol=0.2, target="diagonal", rng=7)
    assert (est.settings, est.q, est.runs[0].key) == (again.settings, 1, again.runs[0].key)
    assert_close(est.matrix, again.matrix)
    assert est.error_of("diagonal") == pytest.approx(again.error_of("diagonal"))


THIRD_VALUES = dict(np.load(third.FOLDER / "values.npz"))


def third_objects(origin):
    if origin == "made again":
        return released.objects() | third.accumulators() | third.estimates() | third.fits() | third.transformers()
    objects = pickle.loads((third.FOLDER / "objects.pickle").read_bytes())
    return objects if origin == "as stored" else pickle.loads(pickle.dumps(objects))


# The stored fits hold objects of pandas 3, which an older pandas cannot unpickle.
THIRD_ORIGINS = ["made again"] + ["as stored", "pickled again"] * (not pd.__version__.startswith("2."))


@pytest.mark.parametrize("origin", THIRD_ORIGINS)
def test_what_a9cf199_stored_opens_whole_and_its_calls_give_the_same(origin):
    objects = third_objects(origin)
    estimates = {name: item for name, item in objects.items() if name.endswith("estimate")}
    estimates |= {name: objects[name].estimate() for name in third.accumulators()}
    for name, estimate in estimates.items():
        tolerance = 1e-5 if "float32" in name else 1e-9
        for field, value in released.readings(estimate).items():
            rtol = 1e-4 if np.ndim(value) == 0 else tolerance  # A bound is a root, which is found to five digits.
            np.testing.assert_allclose(value, THIRD_VALUES[f"{name} {field}"], rtol=rtol, atol=1e-12)
        # That release's bounds after LESS-IC were too narrow for rare dummies, so they are now a little wider.
        assert estimate.error_of("diagonal") == pytest.approx(THIRD_VALUES[f"{name} bound"], rel=0.03, abs=1e-10)
    for name in third.fits():
        assert_close(objects[name].summary(), THIRD_VALUES[f"{name} summary"], 1e-8)
        assert_close(objects[name].predict(third.table()[0]), THIRD_VALUES[f"{name} predictions"], 1e-8)
    for name in third.transformers():
        assert_close(objects[name].transform(released.small()[0].to_numpy()), THIRD_VALUES[f"{name} output"], 1e-8)


def test_an_accumulator_that_a9cf199_saved_goes_on():
    X = released.small()[0]
    accumulator = gs.Accumulator.load(third.FOLDER / "accumulator-float32.npz").update(X)
    assert_close(accumulator.gram(), 2 * X.to_numpy().T @ X.to_numpy())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "make", "call"), [("rescored", third.heavy, third.ONE_SKETCH), ("auto", third.tall, third.AUTO)]
)
def test_a_single_sketch_that_a9cf199_checkpointed_is_taken_up(name, make, call, tmp_path):
    A, path = make(), shutil.copy(third.FOLDER / f"checkpoint-{name}.npz", tmp_path)
    old = gs.load(path)
    assert old.q == 1 and np.array_equal(gs.inverse_covariance(A, checkpoint=path, **call).matrix, old.matrix)
    finer = gs.inverse_covariance(A, checkpoint=path, **call | {"tol": 0.1})
    ratios = finer.diagonal() / np.linalg.inv(A.T.astype(float) @ A).diagonal()
    assert max(ratios.max() - 1, 1 / ratios.min() - 1) <= finer.error_of("diagonal", confidence=0.999) < 0.15
