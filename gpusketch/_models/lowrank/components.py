"""What PCA needs beside the triplets: how many to take, which are signal, and what they leave."""

import math
from collections.abc import Callable

import numpy as np

from ..._base.device import to_host
from ..._base.types import FLOAT64, Array, HostArray
from ..._data.checked import CheckedMatrix
from ..._data.passes import column_squares_of
from ..._data.rows import Rows
from ..._linalg.rank import RANK_TOLERANCE, rounding_along
from .svd import Triplets

_FIRST_COUNT = 16  # of triplets; fewer cost about the same
_CANCELLED = 1e-5  # A smaller share of the total, found as a difference, has under five of `svd`'s ten digits.
_SURELY_SIGNAL = 100  # epsilons of A's whole length, which is far above any rounding


def triplets_for_share(matrix: CheckedMatrix, share: float, find: Callable[[int], Triplets]) -> Triplets:
    """The fewest that hold more than that share of A's squared length."""
    most, wanted = min(matrix.rows.n, matrix.rows.d), share * matrix.squared_length
    count = min(_FIRST_COUNT, most)
    while True:
        found = find(count)
        sums = np.cumsum(found.values**2)
        if sums[-1] > wanted or count == most or not found.values[-1]:
            k = min(int(np.searchsorted(sums, wanted, side="right")) + 1, count)
            return Triplets(found.left[:, :k], found.values[:k], found.right[:k])
        # No later value is larger than the last, so at least this many are missing.
        missing = min((wanted - sums[-1]) / found.values[-1] ** 2, most)
        count = min(2 * (count + math.ceil(missing)), most)


def weighted_squares_of(rows: Rows[object], directions: HostArray, weights: HostArray, elsewhere: float) -> Array:
    """Each row's weighted squares along orthonormal directions, plus `elsewhere` times its square beside them."""
    backend = rows.backend
    right, placed_weights = backend.asarray(directions), backend.asarray(weights)
    out = backend.xp.empty(rows.n)

    def work(span: range) -> None:
        block = rows.dense_block(span, FLOAT64)
        along = backend.matmul(block, right.T)
        beside = backend.squared_norms(block - backend.matmul(along, right)) if elsewhere else 0.0
        out[span.start : span.stop] = (along * along * placed_weights).sum(axis=1) + elsewhere * beside

    backend.run(work, range(rows.n), max(backend.block_bytes // (8 * rows.d), 1))
    return out


def squared_remainder(matrix: CheckedMatrix, triplets: Triplets) -> float:
    """‖A - U·S·Vᵀ‖². Where the difference of the two sums has cancelled, it takes a pass."""
    total = matrix.squared_length
    difference = total - float(triplets.values @ triplets.values)
    if difference >= _CANCELLED * total:
        return difference
    return float(matrix.rows.collect(weighted_squares_of, triplets.right, 0 * triplets.values, 1.0).sum())


def are_signal(matrix: CheckedMatrix, triplets: Triplets) -> HostArray:
    """Which values stand above the rounding of A's entries, and of the arithmetic on them."""
    values, precision = triplets.values, matrix.input_precision
    is_resolved = values > RANK_TOLERANCE * values[0]
    length = math.hypot(math.sqrt(matrix.squared_length), float(np.linalg.norm(precision.mean_lengths)))
    crowding = math.sqrt(max(matrix.rows.d / matrix.rows.n, 1.0))
    if values[-1] > _SURELY_SIGNAL * precision.epsilons.max() * length * crowding:
        return np.asarray(is_resolved)
    lengths = np.sqrt(to_host(matrix.rows.sum(column_squares_of)).clip(0))
    return np.asarray(is_resolved & (values > rounding_along(triplets.right, lengths, matrix)))
