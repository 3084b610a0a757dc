"""Saving, loading and merging."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import gpusketch as gs

from ..helpers import ROOT, assert_close, dense, gaussian, heavy_tailed, sparse, true_error

FIXTURE = ROOT / "tests" / "fixtures" / "format-1.npz"


def fixture_matrix():
    """Small integers, so that it is the same on every platform."""
    return pd.DataFrame((np.arange(120).reshape(40, 3) ** 2 % 17) - 8, columns=["a", "b", "c"])


def fixture_run(q, **options):
    return gs.inverse_covariance(fixture_matrix(), 16, q, ridge=0.5, weights=np.arange(40), start=3, **options)


def test_a_version_1_file_loads_merges_and_continues(tmp_path):
    old = gs.load(FIXTURE)
    assert (old.m, old.q, old.n_rejected, old.columns, old.backend) == (16, 10, 0, ("a", "b", "c"), "numpy")
    assert [(run.seed, run.start, run.stop, run.stream_version) for run in old.runs] == [(7, 3, 13, 1)]
    assert_close(old.matrix, fixture_run(10, rng=7).matrix)
    assert old.error == pytest.approx(fixture_run(10, rng=7).error)
    assert gs.merge([old, fixture_run(5, rng=8)]).q == 15
    (tmp_path / "old.npz").write_bytes(FIXTURE.read_bytes())
    assert_close(fixture_run(25, checkpoint=tmp_path / "old.npz").matrix, fixture_run(25, rng=7).matrix)


def test_the_documented_formula_reads_a_file_without_the_library():
    with np.load(FIXTURE, allow_pickle=False) as file:
        matrix = file["whitener"] @ file["inverses"] @ file["whitener"].T / 10
    assert_close(matrix, gs.load(FIXTURE).matrix)


@pytest.mark.parametrize("method", ["less", "exact", gs.LESS(leverage=np.ones(60)), "sparse_sign"], ids=str)
def test_round_trip(tmp_path, backend, method):
    frame = pd.DataFrame(gaussian(60, 3), columns=pd.MultiIndex.from_tuples([("x", 1), ("x", 2), ("ÿ", 3)]))
    est = gs.inverse_covariance(frame, 20, 4, method=method, backend=backend)
    est.save(tmp_path / "result")
    for back in (gs.load(str(tmp_path / "result")), pickle.loads(pickle.dumps(est))):
        assert np.array_equal(back.matrix, est.matrix)
        for name in ("error", "bias", "m", "q", "n_rejected", "backend", "columns", "settings", "runs"):
            assert getattr(back, name) == getattr(est, name)
    assert [path.name for path in tmp_path.iterdir()] == ["result"]


def test_an_unseeded_run_records_a_seed_that_repeats_it():
    A = gaussian(50, 2)
    est = gs.inverse_covariance(A)
    assert np.array_equal(gs.inverse_covariance(A, rng=est.runs[0].seed).matrix, est.matrix)


def test_truncation_or_a_flipped_bit_never_gives_another_number(tmp_path):
    whole, path, expected = FIXTURE.read_bytes(), tmp_path / "broken.npz", gs.load(FIXTURE)
    for length in range(0, len(whole), 97):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            gs.load(path)
    for place in range(0, len(whole), 5):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            loaded = gs.load(path)
        except ValueError as error:
            assert "broken.npz" in str(error)
        else:
            assert np.array_equal(loaded.matrix, expected.matrix) and loaded.runs == expected.runs


def test_foreign_and_newer_files(tmp_path):
    path = tmp_path / "other.npz"
    with np.load(FIXTURE) as file:
        arrays = dict(file)
    for write, message in [
        (lambda: path.write_bytes(pickle.dumps([1])), "not a gpusketch result"),
        (lambda: np.savez(path, x=np.ones(3)), "some other .npz"),
        (lambda: np.savez(path, **arrays | {"gpusketch_format": 5}), "version 5.*upgrade"),
        (lambda: np.savez(path, **arrays | {"header": np.array({}, object)}), "damaged"),
        (lambda: np.savez(path, **arrays | {"grams": np.ones(2)}), "grams is not"),
    ]:
        write()
        with pytest.raises(ValueError, match=message):
            gs.load(path)


def test_merging_ranges_gives_the_whole_run(tmp_path, backend):
    A = heavy_tailed(200, 5)
    whole = gs.inverse_covariance(A, 30, 12, rng=1)
    gs.inverse_covariance(A, 30, 7, start=5, rng=1, backend=backend).save(tmp_path / "late.npz")
    merged = gs.merge([tmp_path / "late.npz", *(gs.inverse_covariance(A, 30, 1, start=k, rng=1) for k in range(5))])
    assert_close(merged.matrix, whole.matrix)
    assert (merged.q, merged.runs) == (12, whole.runs)
    assert (merged.error, merged.bias) == pytest.approx((whole.error, whole.bias))


def test_merging_seeds_with_different_whiteners():
    A = heavy_tailed(3000, 30) * np.geomspace(1e-30, 1e30, 30)
    parts = [gs.inverse_covariance(A, 150, 30, method=gs.LESS(leverage="sketch"), rng=seed) for seed in range(9)]
    merged = gs.merge(parts)
    np.testing.assert_allclose(merged.matrix, np.mean([part.matrix for part in parts], axis=0), rtol=1e-8)
    assert merged.error == pytest.approx(true_error(merged, A), rel=0.3)
    assert merged.error == pytest.approx(parts[0].error / 3, rel=0.25)


def test_the_fingerprint_ignores_layout_and_sees_any_change(backend):
    def fingerprint(A):
        return gs.inverse_covariance(A, method="exact", backend=backend).settings["fingerprint"]

    A = dense(sparse(50, 4)).astype(np.float32).astype(float)
    forms = A, np.asfortranarray(A), scipy.sparse.coo_array(A), np.where(A == 0, -0.0, A), A.astype(np.float32)
    assert set(map(fingerprint, forms)) == {gs.inverse_covariance(A, backend="numpy").settings["fingerprint"]}
    nudged = A.copy()
    nudged[49, 3] = np.nextafter(nudged[49, 3], 9)
    assert len(set(map(fingerprint, (A, nudged, -A, A[::-1], A[:, ::-1], A * [1, -1, -1, 1])))) == 6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": gaussian(50, 3, 1)}, "data's fingerprint"),
        ({"m": 21}, "m is 20 against 21"),
        ({"ridge": 1.0}, "ridge"),
        ({"weights": np.arange(50)}, "weights"),
        ({"method": gs.LESS(2)}, "nnz_per_row is 3 against 2"),
        ({"correction": "none"}, "correction"),
        ({"method": "exact"}, "is exact"),
        ({"rng": 0, "start": 9}, "overlap: sketches 9 to 9"),
    ],
)
def test_merge_refuses(changes, message):
    base = {"A": gaussian(50, 3), "m": 20, "q": 10}
    with pytest.raises(ValueError, match=message):
        gs.merge([gs.inverse_covariance(**base, rng=0), gs.inverse_covariance(**base | {"rng": 1} | changes)])


def test_merge_remembers_what_went_in():
    parts = [gs.inverse_covariance(gaussian(50, 3), 20, 5, rng=seed) for seed in range(2)]
    with pytest.raises(ValueError, match="counted twice"):
        gs.merge([gs.merge(parts), parts[1]])
    with pytest.raises(ValueError, match="empty"):
        gs.merge([])


def test_a_version_2_file_keeps_its_bounds():
    old, again = gs.load(FIXTURE.with_name("format-2.npz")), fixture_run(10, rng=7)
    assert old.error_of("diagonal") == pytest.approx(again.error_of("diagonal"))
    assert gs.load(FIXTURE).error_of("diagonal") == gs.load(FIXTURE).error_of("spectral") > old.error_of("diagonal")


def test_bounds_survive_saving_merging_and_resuming(tmp_path):
    A, path = heavy_tailed(500, 12), tmp_path / "run.npz"
    whole = gs.inverse_covariance(A, 100, 30, rng=1)
    gs.inverse_covariance(A, 100, 4, rng=1, checkpoint=path)
    merged = gs.merge([gs.inverse_covariance(A, 100, 26, start=4, rng=1), path])
    resumed = gs.inverse_covariance(A, 100, 30, checkpoint=path)
    for est in (merged, resumed, gs.load(path), pickle.loads(pickle.dumps(whole))):
        for target in ("diagonal", "trace", A[:7]):
            assert est.error_of(target) == pytest.approx(whole.error_of(target))


def test_tol_runs_of_different_seeds_merge_into_a_smaller_error(coarse_scores):
    A = heavy_tailed(3000, 20)
    parts = [gs.inverse_covariance(A, tol=0.1, target="diagonal", rng=seed) for seed in range(9)]
    assert gs.merge(parts).error_of("diagonal") == pytest.approx(0.1 / 3, rel=0.25)
    assert gs.merge(parts[::-1]).error_of("diagonal") == pytest.approx(gs.merge(parts).error_of("diagonal"))
