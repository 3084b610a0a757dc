"""A stack gives each problem the answer that it gets alone, whichever step settles it."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpusketch as gs


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def reference(A, weights=None, center=False, ridge=0.0, damp=0.0):
    """By an SVD of each problem's own rows."""
    A = A.astype(float)
    w = np.ones(A.shape[:2]) if weights is None else np.broadcast_to(weights, A.shape[:2])
    A = (A - center * (w[:, None] @ A) / w.sum(axis=1)[:, None, None]) * np.sqrt(w)[:, :, None]
    ridges = ridge + damp * (A**2).sum(axis=(1, 2)) / A.shape[2]
    roots = np.linalg.pinv(np.concatenate([A, np.sqrt(ridges)[:, None, None] * np.eye(A.shape[2])], axis=1), 1e-11)
    return roots @ roots.mT


def assert_close(found, expected, tolerance=1e-9):
    assert (abs(found - expected).max(axis=(1, 2)) <= tolerance * abs(expected).max(axis=(1, 2))).all()


OPTIONS = [{}, {"center": True}, {"ridge": 2.0}, {"damp": 0.01, "center": True}]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize(
    ("shape", "dtype"), [((9, 12, 3), "f8"), ((5, 90, 7), "f4"), ((3, 70, 30), "f2"), ((4, 20, 1), "i4")]
)
def test_each_problem_gets_its_own_inverse(backend, shape, dtype, options):
    A = (5 * normal(*shape) + 3).astype(dtype)
    for weights in (None, normal(*shape[:2], seed=1) ** 2, np.arange(shape[1])):
        found = gs.inverse_gram(A, weights=weights, backend=backend, **options)
        assert_close(found.matrix, reference(A, weights, **options))
        assert_array_equal(found.matrix, found.matrix.mT)


@pytest.mark.parametrize("d", [24, 25, 128, 129])
def test_both_sides_of_each_kernels_limit(d):
    A = normal(3, 2 * d, d)
    assert_close(gs.inverse_gram(A, backend="numba").matrix, reference(A))


def test_tall_problems_are_read_in_blocks(backend, monkeypatch):
    monkeypatch.setattr("gpusketch._data.stacks._TALLEST_BLOCK", 16)
    A, weights = normal(3, 70, 4) + 1e6, normal(3, 70) ** 2
    assert_close(
        gs.inverse_gram(A, weights=weights, center=True, backend=backend).matrix, reference(A, weights, True), 1e-8
    )
    assert_allclose(gs.gram(A, backend=backend), A.mT @ A)


def awkward():
    A = normal(10, 40, 4)
    A[1] += 1e4  # a second pass
    A[2] += 1e8  # and more than that can resolve
    A[3, :, 0] = A[3, :, 1] - A[3, :, 2]
    A[4, :, 3] = 0
    A[5] = 0
    A[6] *= [1e130, 1, 1, 1e-130]
    A[7, :, 0] = 1e7 * A[7, :, 1]
    A[8, 2:] = 0
    return A


@pytest.mark.filterwarnings("ignore::gpusketch.SketchWarning")
@pytest.mark.parametrize(
    "options", [{"pinv": True}, {"pinv": True, "center": True}, {"pinv": 1e-3}, {"ridge": 1e-6}], ids=str
)
def test_hard_problems_get_what_they_get_alone(backend, options):
    A = np.delete(awkward(), [6, 7] * ("ridge" in options) + [6] * (options.get("pinv") == 1e-3), axis=0)
    found = gs.inverse_gram(A, backend=backend, **options)
    for k, alone in enumerate(gs.inverse_gram(rows, **options) for rows in A):
        sizes = np.sqrt(alone.diagonal())
        assert (abs(found.matrix[k] - alone.matrix) <= 1e-6 * np.outer(sizes, sizes)).all()
        assert (found.rank[k], found[k].rank) == (alone.rank, alone.rank)
        assert_allclose(found.logdet()[k], alone.logdet(), atol=1e-5)


def test_the_error_names_all_singular_problems(backend):
    with pytest.raises(gs.RankDeficientError, match=r"5 of the 10 problems.*3, 4, 5, 7, 8\. A\[3\] has rank 3") as told:
        gs.inverse_gram(awkward(), backend=backend)
    assert (told.value.problems, told.value.columns) == ((3, 4, 5, 7, 8), (0, 1, 2))


def test_dependent_problems_are_not_taken_one_by_one(monkeypatch):
    A = normal(300, 3, 5)
    monkeypatch.setattr("gpusketch._estimate.stacks.exact_record", None)
    assert_close(
        gs.inverse_gram(A[abs(np.linalg.cond(A)) < 20], pinv=True).matrix, reference(A[np.linalg.cond(A) < 20])
    )


def test_a_tolerance_allows_float32_where_it_holds(backend):
    A = normal(6, 300, 8).astype("f4")
    A[2] += 100
    found = gs.inverse_gram(A, 0.01, backend=backend)
    errors = [gs.spectral_error(est, rows) for est, rows in zip(found, A, strict=True)]
    assert (errors <= found.error_of() + 1e-10).all() and found.error.max() <= 0.01
    assert errors[0] > 1e-9 > errors[2]


def test_the_methods_have_a_leading_axis(backend):
    A, X = normal(5, 30, 4) + 2, normal(5, 2, 6, 4, seed=1)
    found, Q = gs.inverse_gram(A, center=True, backend=backend), reference(A, center=True)
    centred = X - A.mean(axis=1)[:, None, None]
    orders = np.argsort(normal(5, 4))
    assert_allclose(found.diagonal(), np.einsum("gii->gi", Q))
    assert_allclose(found.trace(), np.einsum("gii->g", Q))
    assert_allclose(found.logdet(), np.linalg.slogdet(Q)[1])
    assert_allclose(found.solve(X[:, 0, 0]), np.einsum("gij,gj->gi", Q, X[:, 0, 0]))
    assert_allclose(found.solve(X[:, 0].mT), Q @ X[:, 0].mT)
    assert_allclose(found.solve(np.ones(4)), Q.sum(axis=2))
    assert_allclose(found.cholesky(upper=True), np.linalg.cholesky(Q).mT, atol=1e-14)
    reordered = [q[order][:, order] for q, order in zip(Q, orders, strict=True)]
    assert_allclose(found.cholesky(order=orders), np.linalg.cholesky(reordered), atol=1e-14)
    assert_allclose(found[1].cholesky(order=orders[1]), np.linalg.cholesky(reordered[1]), atol=1e-14)
    assert_allclose(found.quadratic_form(X), np.einsum("gabi,gij,gabj->gab", X, Q, X))
    assert_allclose(found.mahalanobis(X), 30 * np.einsum("gabi,gij,gabj->gab", centred, Q, centred))
    assert_allclose((found.whiten(X) ** 2).sum(axis=3), found.mahalanobis(X))
    assert_allclose(found[-1].mahalanobis(X[-1]), found.mahalanobis(X)[-1])
    assert_allclose(found[1::2].matrix, Q[1::2])


def test_results_stay_on_the_device(cupy):
    A = normal(4, 20, 3)
    found = gs.inverse_gram(cupy.asarray(A), center=True)
    arrays = (
        found.matrix,
        found.logdet(),
        found.cholesky(order=[2, 0, 1]),
        found.whiten(cupy.asarray(A)),
        found[0].matrix,
    )
    assert all(isinstance(array, cupy.ndarray) for array in arrays)
    assert_close(found.matrix.get(), reference(A, center=True))


def test_launches_do_not_grow_with_the_stack(emulated):
    import cupy

    def launches(g):
        A = cupy.asarray(normal(g, 20, 4))
        before = len(emulated.launches)
        gs.inverse_gram(A, center=True, damp=0.01).matrix.get()
        gs.Accumulator(stack=g).update(A).update(A).estimate().matrix.get()
        return len(emulated.launches) - before

    launches(3)
    assert launches(300) == launches(3) > 0


def test_tensors_come_and_go():
    import torch

    A = torch.from_numpy(normal(4, 50, 3)).to(torch.bfloat16)
    found = gs.inverse_gram(A)
    assert_close(found.matrix, reference(A.double().numpy()))
    assert found.like(A).cholesky().dtype == found.whiten(A).dtype == torch.bfloat16


def test_a_stack_is_stored_whole(tmp_path):
    A = normal(4, 20, 3) + 1
    A[2, :, 0] = 5
    found = gs.inverse_gram(A, center=True, pinv=True)
    found.save(tmp_path / "stack")
    for again in (gs.load(tmp_path / "stack"), pickle.loads(pickle.dumps(found))):
        assert_array_equal(again.mahalanobis(A), found.mahalanobis(A))
        assert again.rank.tolist() == [3, 3, 2, 3]
    with pytest.raises(ValueError, match="is a stack, which cannot be merged"):
        gs.merge([tmp_path / "stack"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A: gs.inverse_gram(np.where(A[2, 5, 1] == A, np.nan, A)), r"A\[2\] holds NaN.* row 5, column 1"),
        (lambda A: gs.gram(np.where(A[2, 5, 1] == A, np.inf, A), center=True), r"A\[2\] holds infinity"),
        (lambda A: gs.inverse_gram(A[None]), "reshape"),
        (lambda A: gs.inverse_gram(A[:0]), "empty"),
        (lambda A: gs.inverse_gram(A, weights=np.ones(4)), r"shape \(4, 20\)"),
        (lambda A: gs.inverse_gram(A, weights=-np.ones(20)), "non-negative"),
        (lambda A: gs.inverse_covariance(A), "stack of them to inverse_gram"),
        (lambda A: gs.inverse_gram(A).solve(np.ones((3, 3))), r"shape \(4, 3\)"),
        (lambda A: gs.inverse_gram(A).mahalanobis(A * np.nan), "NaN"),
        (lambda A: gs.inverse_gram(A).cholesky(order=[0, 1, 1]), "permutation"),
        (lambda A: gs.Accumulator(stack=5).update(A), r"shape \(5, n, 3\)"),
        (lambda A: gs.Accumulator("gaussian", stack=4), "stack= is for"),
        (lambda A: gs.Accumulator(stack=4).merge(gs.Accumulator()), "only one"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(normal(4, 20, 3))


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("precision", [None, "float32", "8bit"])
def test_a_streamed_stack_equals_the_whole(backend, center, precision, tmp_path):
    A, weights, mask = normal(6, 60, 4) + 2, normal(6, 60, seed=1) ** 2, normal(6, 60, seed=2) > -0.5
    mask[0, :20] = False
    padded = np.where(mask[:, :, None], A, np.nan)
    first, second = (gs.Accumulator(stack=6, center=center, precision=precision, backend=backend) for _ in range(2))
    for acc, at in ((first, slice(20)), (first, slice(20, 20)), (first, slice(20, 45)), (second, slice(45, 60))):
        acc.update(padded[:, at], weights[:, at], mask=mask[:, at])
    with pytest.raises(ValueError, match=r"rows\[0\] holds NaN"):
        first.update(padded)
    second.save(tmp_path / "second")
    first.merge(gs.Accumulator.load(tmp_path / "second"))
    tolerance = 1e-9 if precision is None else 1e-3
    assert_close(first.estimate(damp=0.01).matrix, reference(A, weights * mask, center, damp=0.01), tolerance)
    assert_close(np.linalg.inv(first.gram()), reference(A, weights * mask, center), tolerance)
    assert first.n == mask.sum(axis=1).max()


def test_a_streamed_stack_knows_its_singular_problems():
    A = normal(5, 30, 3)
    A[1, :, 0], A[3] = 0.1, 0
    acc = gs.Accumulator(stack=5, center=True).update(A[:, :11]).update(A[:, 11:])
    with pytest.raises(gs.RankDeficientError) as told:
        acc.estimate()
    assert told.value.problems == (1, 3)
    assert_close(acc.estimate(pinv=True).matrix, reference(A, center=True))
