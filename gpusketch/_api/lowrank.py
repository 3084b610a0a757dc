"""`svd`, `project` and `select_columns`."""

from functools import partial
from typing import Any

from .._backends.choice import within_device_memory
from .._backends.costs import product_cost, sparse_sign_cost
from .._base.checks import check_flag, check_integer, check_number, check_optional_integer
from .._base.device import to_host
from .._base.random import seeding_from
from .._base.types import Array, Seed
from .._data.checked import CheckedMatrix, check_matrix, check_vectors
from .._data.foreign import is_dask_array, is_pandas
from .._data.forms import converted, form_of
from .._models.lowrank.columns import selected_columns
from .._models.lowrank.costs import projection_work
from .._models.lowrank.projection import projection_of
from .._models.lowrank.svd import FULL_TOL, singular_triplets
from .._sketch.families.base import Family, family_name, size_range
from .._sketch.families.registry import ONE_PASS, family_from

_USUAL_VECTORS = 200  # that a truncated SVD multiplies by A, at the least


@within_device_memory
def svd(
    A: Any,
    k: int,
    *,
    tol: float | None = None,
    center: bool = False,
    rng: Seed = None,
    backend: str = "auto",
    progress: bool | None = None,
) -> tuple[Array, Array, Array]:
    """The k largest singular values of A, falling, and their vectors: U (n, k), s (k,) and Vt (k, d), in float64.

    A may be tall or wide, and of any rank. For a dask.array, U is a lazy dask.array.

    Parameters
    ----------
    tol : float, optional
        The relative error allowed in each singular value. By default they have about 10 digits.
    center : bool
        Take out the column means first, as PCA does. A sparse A stays sparse.

    The other parameters are those of `inverse_covariance`.

    Examples
    --------
    >>> import gpusketch as gs
    >>> U, s, Vt = gs.svd([[3, 0, 0], [0, 0, 4], [0, 1, 0]], 2)
    >>> s.round(9).tolist(), Vt.argmax(axis=1).tolist()
    ([4.0, 3.0], [2, 0])
    """
    k = check_integer("k", k)
    progress = check_flag("progress", progress)
    key = seeding_from(rng).key
    matrix = matrix_for_svd(A, k, center, backend)
    triplets = singular_triplets(matrix, k, checked_tol(tol), key, progress)
    deliver = matrix.residence.deliver
    return deliver(triplets.left), deliver(triplets.values), deliver(triplets.right)


def checked_tol(tol: object) -> float:
    if tol is None:
        return FULL_TOL
    number = check_number("tol", tol)
    if number >= 1:
        raise ValueError(f"tol is a relative error and must be below 1, such as 0.02, got tol={tol}")
    return number


def matrix_for_svd(A: Any, k: int, center: bool, backend: str, name: str = "A") -> CheckedMatrix:
    matrix = check_matrix(A, center=center, backend=backend, name=name, skip_zeros=True)
    rows = matrix.rows
    if k > min(rows.n, rows.d):
        raise ValueError(f"k must be at most {min(rows.n, rows.d)} for {name} of shape {(rows.n, rows.d)}, got k={k}")
    return matrix.suited_to(product_cost(rows, _USUAL_VECTORS) if rows.sparse else 0.0)


@within_device_memory
def project(X: Any, k: int, *, method: str | Family = "sparse_sign", rng: Seed = None, backend: str = "auto") -> Array:
    """X·Sᵀ: each vector along X's last axis in k dimensions, with lengths and inner products kept to about 1/√k.

    S is never stored. It depends only on `rng`, `method` and k, so calls with the same integer seed agree for every
    batch, backend and later release. The result is dense, and the same kind of array as X.

    Parameters
    ----------
    method : {"sparse_sign", "countsketch", "gaussian", "rademacher"} or such a family
        The first two cost a few additions for each entry of X, and the others k multiply-adds.

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> X = np.eye(3, 1000)
    >>> Y = gs.project(X, 64, rng=0)
    >>> Y.shape, (Y**2).sum(axis=1).round(9).tolist()
    ((3, 64), [1.0, 1.0, 1.0])
    >>> bool((gs.project(X[2], 64, rng=0) == Y[2]).all())
    True
    """
    k = check_integer("k", k)
    family = projection_family(method, k)
    key = seeding_from(rng).key
    vectors = check_vectors(X, "X", backend)
    matrix = vectors.matrix.suited_to(projection_work(vectors.matrix.rows))
    work = partial(projection_of, family=family, k=k, key=key, labels=matrix.labels)
    values = matrix.rows.tabulate(work, k, matrix.rows.dtype).reshape((*vectors.shape, k))
    if is_pandas(X, "DataFrame"):
        return type(X)(to_host(values), X.index)
    return values if is_dask_array(X) else converted(values, form_of(X, "X"))


def projection_family(method: object, k: int) -> Family:
    family = family_from(method)
    if family is None or family_name(family) not in ONE_PASS:
        raise ValueError(
            f"a projection's S must not depend on X, so method must be one of {', '.join(map(repr, ONE_PASS))}, "
            f"got method={method!r}"
        )
    least, most = size_range(family, k)
    if not least <= k <= most:
        raise ValueError(f"k must be from {least} to {most} for {family!r}, got k={k}")
    return family


@within_device_memory
def select_columns(A: Any, k: int | None = None, *, rng: Seed = None, backend: str = "auto") -> Array:
    """The positions of k columns that span A well, in the order of a pivoted QR. By default, as many as A's rank.

    Each is the column that is longest, to within the sketch's error, once the earlier ones are projected out. So scale
    the columns alike first, if their units differ. A k above the rank gives a warning, and only that many.

    Examples
    --------
    >>> import gpusketch as gs
    >>> gs.select_columns([[1, 2, 0], [1, 2, 0], [0, 0, 1]]).tolist()
    [1, 2]
    """
    k = check_optional_integer("k", k)
    key = seeding_from(rng).key
    matrix = check_matrix(A, backend=backend, skip_zeros=True)
    if k is not None and k > matrix.rows.d:
        raise ValueError(f"k must be at most {matrix.rows.d}, the number of A's columns, got k={k}")
    matrix = matrix.suited_to(sparse_sign_cost(matrix.rows))
    return matrix.residence.deliver(selected_columns(matrix, k, key))
