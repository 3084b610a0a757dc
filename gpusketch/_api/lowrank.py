"""`svd`, `project` and `select_columns`."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, cast

from .._backends.choice import within_device_memory
from .._backends.costs import product_cost, sparse_sign_cost
from .._base.checks import check_flag, check_integer, check_number, check_optional_integer
from .._base.device import on_device, to_host
from .._base.errors import listing
from .._base.random import seeding_from
from .._base.types import Array, Seed
from .._data.checked import CheckedMatrix, check_matrix, check_vectors
from .._data.foreign import is_dask_array, is_pandas
from .._data.forms import common_form, converted, form_of
from .._data.inputs import Residence, as_stored_array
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
    """The k largest singular values of A, and their vectors, in float64. A may be tall or wide, and of any rank.

    Parameters
    ----------
    tol : float, optional
        The relative error allowed in each singular value. By default they have about 10 digits.
    center : bool
        Take out the column means first, as PCA does. A sparse A stays sparse.
    k : int
        The number of singular values.

    Returns
    -------
    U : array, (n, k)
        The left vectors. For Dask input it is a lazy dask.array.
    s : array, (k,)
        The values, falling.
    Vt : array, (k, d)
        The right vectors. The largest entry of each is positive.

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
    batch, backend and later release.

    Parameters
    ----------
    X : array_like, (..., d), or a dict or tuple of arrays
        The arrays of a dict or a tuple, such as gradients for each example, share their first dimension. They stand
        for their flattened concatenation, in their own order, which is never made. A tuple whose arrays all have one
        shape is a single array, as it is for NumPy, so pass those as a dict.
    method : {"sparse_sign", "countsketch", "gaussian", "rademacher"} or such a family
        The first two cost a few additions for each entry of X, and the others k multiply-adds.
    k : int
        The length of each result.

    Returns
    -------
    array, (..., k)
        Dense, and the same kind of array as X.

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

    def projected(matrix: CheckedMatrix, first_column: int = 0, total_work: float = 0.0) -> Array:
        matrix = matrix.suited_to(total_work or projection_work(matrix.rows, family, k))
        work = partial(projection_of, family=family, k=k, key=key, labels=matrix.labels, first_column=first_column)
        return matrix.rows.tabulate(work, k, matrix.rows.dtype)

    if parts := _named_parts(X):
        total, first_column = None, 0
        for name, part in parts.items():
            matrix = check_matrix(_as_rows(part, name), backend=backend, name=name)
            work = len(parts) * projection_work(matrix.rows, family, k)
            values = projected(matrix, first_column, work)
            values = values if is_dask_array(values) else matrix.residence.deliver(values)
            total = values if total is None else total + Residence(on_device(total)).deliver(values)
            first_column += matrix.rows.d
        forms = [form_of(part, name) for name, part in parts.items() if not is_dask_array(part)]
        return cast(Array, total) if len(forms) < len(parts) else converted(cast(Array, total), common_form(forms))
    vectors = check_vectors(X, "X", backend)
    values = projected(vectors.matrix).reshape((*vectors.shape, k))
    if is_pandas(X, "DataFrame"):
        return type(X)(to_host(values), X.index)
    return values if is_dask_array(values) else converted(values, form_of(X, "X"))


def _leaves(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if not isinstance(value, Mapping | tuple):
        yield name, value
        return
    for label, item in value.items() if isinstance(value, Mapping) else enumerate(value):
        yield from _leaves(item, f"{name}[{label!r}]")


def _has_parts(X: Any) -> bool:
    """A tuple of numbers, or of arrays of one shape, is a single array, as it is for NumPy."""
    if not isinstance(X, tuple):
        return isinstance(X, Mapping)
    shapes = {tuple(x.shape) for x in X if hasattr(x, "shape")}
    return any(isinstance(x, Mapping) for x in X) or (len(shapes) > 1 and max(map(len, shapes)) > 1)


def _named_parts(X: Any) -> dict[str, Any]:
    """The arrays of a dict or a tuple, at any depth."""
    if not _has_parts(X):
        return {}
    parts = {name: x if hasattr(x, "shape") else as_stored_array(x, name) for name, x in _leaves(X, "X")}
    leading = {name: tuple(part.shape[:1]) for name, part in parts.items()}
    if len(set(leading.values())) > 1 or () in leading.values():
        shapes = listing([f"{name} {tuple(part.shape)}" for name, part in list(parts.items())[:5]], len(parts))
        raise ValueError(
            f"the arrays in X must share their first dimension, which counts the examples, got {shapes}; "
            "for one example, add that dimension by x[None]"
        )
    if not (filled := {name: part for name, part in parts.items() if math.prod(part.shape)}):
        raise ValueError("X is empty; pass at least one array with entries")
    return filled


def _as_rows(part: Any, name: str) -> Any:
    if len(part.shape) == 2:
        return part
    return (part if is_dask_array(part) else as_stored_array(part, name)).reshape(part.shape[0], -1)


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
    """The positions of k columns that span A well, in the order of a pivoted QR.

    Each is the column that is longest, to within the sketch's error, once the earlier ones are projected out. So scale
    the columns alike first, if their units differ. A k above the rank gives a warning, and only that many.

    Parameters
    ----------
    k : int, optional
        The number of columns. By default it is A's rank.

    Returns
    -------
    array of int
        Positions, the most useful first.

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
