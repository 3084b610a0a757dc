"""An orthonormal basis of a few long columns."""

from typing import NamedTuple

import numpy as np

from .._base.device import to_host
from .._base.types import Array, HostArray
from .rank import RANK_TOLERANCE

_NEARLY_ORTHOGONAL = 0.5  # the least eigenvalue of unit columns' Gram matrix at which its factor loses no digit


class Orthonormalised(NamedTuple):
    """basis·whitener has orthonormal columns, and basis·whitener·root is the given matrix."""

    basis: Array
    whitener: HostArray
    root: HostArray


def orthonormalised(images: Array, gram: HostArray | None = None) -> Orthonormalised:
    """`images` is a NumPy, CuPy or Dask array. NumPy hands its work on to the library that owns it."""
    gram = np.asarray(to_host(images.T @ images)) if gram is None else gram
    lengths = np.sqrt(gram.diagonal())
    if lengths.min() > RANK_TOLERANCE * lengths.max():
        unit_gram = gram / lengths / lengths[:, None]
        if np.linalg.eigvalsh(unit_gram)[0] > _NEARLY_ORTHOGONAL:
            upper = np.linalg.cholesky(unit_gram).T
            return Orthonormalised(images, np.linalg.inv(upper) / lengths[:, None], upper * lengths)
    # Beyond A's rank the images are rounding or zero. Householder's method still completes the basis.
    basis, root = np.linalg.qr(images)
    return Orthonormalised(basis, np.eye(len(gram)), np.asarray(to_host(root)))
