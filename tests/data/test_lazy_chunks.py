"""No row of a lazy dask.array meets another row's target, weight or score."""

import itertools

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import gpusketch as gs

from ..helpers import assert_close, gaussian

X = gaussian(400, 3)
Y = X @ [1, 2, 3] + gaussian(400, 1, seed=5)[:, 0]
Z = np.c_[X, Y, 1 + Y**2]
SOLUTION = np.linalg.lstsq(X, Y)[0]
CALLS = {
    "lstsq": lambda D: gs.lstsq(D[:, :3], D[:, 3]),
    "regress": lambda D: gs.regress(D[:, :3], D[:, 3]),
    "newton": lambda D: gs.newton_sketch(D[:, :3], D[:, 3], loss="squared"),
    "weights": lambda D: gs.inverse_covariance(D[:, :3], weights=D[:, 4], method="exact"),
    "sketches": lambda D: gs.inverse_covariance(D, q=3),
    "scores": lambda D: gs.leverage_scores(D).compute(),
    "svd": lambda D: gs.svd(D, 2),
}


def changing(change, matrix=Z):
    """Each chunk goes through `change`, which is told how often that chunk has been computed before."""
    counts = [itertools.count() for _ in range(2)]
    chunked = da.from_array(matrix, (200, -1))
    return chunked.map_blocks(lambda block, block_id=None: change(block, next(counts[block_id[0]])), meta=matrix[:0])


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    "change",
    [
        lambda block, count: np.roll(block, count, axis=0),
        lambda block, count: block[[1, 0, *range(2, 200)]] if count % 2 else block,
        lambda block, count: block + 1e-6 * count,
    ],
    ids=["every order is new", "two rows swap", "values drift"],
)
def test_a_chunk_that_changes_is_refused(call, change):
    with pytest.raises(ValueError, match=r"changed between two passes.*persist\(\)"):
        CALLS[call](changing(change))


def test_the_fix_works_and_rounding_is_no_change():
    shuffled = changing(lambda block, count: np.roll(block, count + 1, axis=0)).persist()
    for D in (shuffled, changing(lambda block, count: block * (1 + 2e-16 * (count % 2)))):
        assert_close(CALLS["lstsq"](D).x, SOLUTION, 1e-9)


def test_one_pass_computes_each_chunk_once():
    counts = []
    D = changing(lambda block, count: counts.append(count) or block, X)
    assert_close(gs.gram(D), X.T @ X)
    assert counts == [0, 0]


@pytest.mark.parametrize("rows", [np.arange(400) % 3 > 0, np.random.default_rng(2).permutation(400)[:300]])
def test_indexing_is_not_taken_for_a_shuffle(rows):
    A, b = da.from_array(Z[:, [2, 1, 0]], (100, 3)), da.from_array(Z[:, 3], 70)
    expected = np.linalg.lstsq(Z[rows, :3], Z[rows, 3])[0]
    assert_close(gs.lstsq(A[rows][:, [2, 1, 0]], b[rows]).x, expected, 1e-9)


def test_a_lazily_merged_frame_gives_the_right_fit_or_says_so():
    left = dd.from_pandas(pd.DataFrame(Z[:, :4], columns=list("abcy")).assign(key=range(400)), npartitions=4)
    right = dd.from_pandas(pd.DataFrame({"key": np.random.default_rng(1).permutation(400)}), npartitions=4)
    with dask.config.set(scheduler="threads"):
        merged = left.merge(right, on="key")
        with pytest.raises(gs.SketchWarning, match="do not come from the same lazy merge"):
            gs.lstsq(merged[list("abc")].to_dask_array(lengths=True), merged["y"])
        held = merged.persist()
        assert_close(gs.lstsq(held[list("abc")].to_dask_array(lengths=True), held["y"]).x, SOLUTION, 1e-9)


@pytest.mark.parametrize("call", CALLS)
def test_chunks_of_another_height_are_refused(call):
    with pytest.raises(ValueError, match="declares.*compute_chunk_sizes"):
        CALLS[call](changing(lambda block, _: block[:-1]))


@pytest.mark.parametrize("chunks", [200, 150])
def test_so_are_those_of_a_vector(chunks):
    longer = da.from_array(Y, chunks).map_blocks(lambda block: np.r_[0, block], dtype=float)
    with pytest.raises(ValueError, match="chunk of b .* declares"):
        gs.lstsq(da.from_array(X, (200, 3)), longer)


@pytest.mark.parametrize("form", [np.asarray, da.from_array])
@pytest.mark.parametrize("argument", ["y", "weights", "offset", "cluster"])
def test_masks_are_kept(form, argument):
    masked = da.ma.masked_array(da.from_array(np.arange(400) % 7 + 1.0, 100), np.arange(400) == 250)
    with pytest.raises(ValueError, match=f"{argument} has (masked entries|a missing value)"):
        gs.regress(form(X), **{"y": Y, argument: masked})


def test_indexes_are_kept():
    series = pd.Series(Y)
    assert_close(gs.lstsq(pd.DataFrame(X), dd.from_pandas(series, npartitions=2)).x, SOLUTION, 1e-9)
    with pytest.raises(ValueError, match="different indexes"):
        gs.lstsq(pd.DataFrame(X), dd.from_pandas(series[::-1], npartitions=2, sort=False))


def test_a_frame_of_mixed_types():
    frame = pd.DataFrame(X).assign(flag=X[:, 0] > 0, count=np.arange(400) % 3)
    D, values = dd.from_pandas(frame, npartitions=3).to_dask_array(lengths=True), frame.to_numpy(float)
    assert_close(gs.gram(D), values.T @ values)
    with pytest.raises(TypeError, match="not numeric: it holds 'a'"):
        gs.gram(dd.from_pandas(frame.assign(text="a"), npartitions=3).to_dask_array(lengths=True))
