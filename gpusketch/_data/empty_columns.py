"""A sparse matrix without the columns that it never uses, as hashed features leave most."""

from typing import Any, cast

import numpy as np
import scipy.sparse

from .._base.device import is_sparse, on_device, to_host
from .._base.types import known_sparse
from .inputs import as_input

_MANY_COLUMNS = 4096  # with fewer, d×d work takes about a second even with the empty ones


def without_empty_columns(A: Any, least: int) -> Any:
    """At least `least` columns stay. A itself if there is little to gain, or an entry whose column must be named."""
    if not is_sparse(A) or A.shape[-1] <= max(least, _MANY_COLUMNS):
        return A
    csr = known_sparse(as_input(A).data)
    indices = to_host(csr.indices)
    used = np.zeros(A.shape[1], bool)
    used[indices] = True
    width = max(int(used.sum()), least)
    if 2 * width > A.shape[1] or not np.isfinite(to_host(csr.data)).all():
        return csr
    renumbered = (np.cumsum(used, dtype=indices.dtype) - 1)[indices]
    narrow = scipy.sparse.csr_array((to_host(csr.data), renumbered, to_host(csr.indptr)), (A.shape[0], width))
    return cast(Any, type(csr))(narrow) if on_device(csr) else narrow
