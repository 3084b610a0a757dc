"""The numerical rank: which directions of a factor are no more than rounding.

Two things limit it. The arithmetic here resolves singular values down to `RANK_TOLERANCE`, or to `noise_floor`. And the
entries of A were rounded before they came, each in proportion to its size before any centring. A direction is such
noise if A is hardly longer along it than the rounding would be, and a gap sets it apart from all other directions.
"""

import math
from dataclasses import replace

import numpy as np

from .._base.device import fetch, to_host
from .._base.errors import warn
from .._base.threads import small_algebra
from .._base.types import FLOAT32, FLOAT64, HostArray
from .._data.checked import EXACT_ENTRIES, InputPrecision
from .._data.rows import RowSet
from .factor import Factor, deviations_of
from .gram import gram_of

RANK_TOLERANCE = 1e-13  # of the largest singular value, with columns scaled to unit length
_MARGIN = 10  # on an amplification that power iteration has estimated, before it may stand in for an SVD
_FLOAT32_FLOOR = 1e-7  # a combination of unit columns shorter than this is lost in float32 sums
_ONE_ROUNDING = 0.21  # its root mean square in epsilons, over mantissas that follow Benford's law
# A dependence among k columns has been through a sum of up to k terms, or a common factor, and so about √k roundings.
_ROUNDINGS_PER_ROOT = 4
_HALF_ROUNDINGS = 3  # half precision is computed in float32, and rounded once or twice at the end
_HALF_EPSILON = 1e-4  # anything coarser is half precision
_GAP = 4  # between the shortest direction that counts and the longest that is noise, in units of their rounding
_TOO_SHORT = 4  # times shorter than one rounding; independent roundings do not cancel that well
_MOSTLY_NOISE = 0.5  # of a direction's length; rounding then makes up a quarter of its variance


def noise_floor(rows: RowSet[object], ridge: float) -> float:
    """A combination of unit columns that is shorter than this is lost in the arithmetic on these rows."""
    return _FLOAT32_FLOOR if rows.dtype == FLOAT32 and not ridge else RANK_TOLERANCE * (rows.cancellation - 1)


def numerical_rank(lengths: HostArray, rows: RowSet[object], ridge: float) -> int:
    """How many of the unit columns' singular values the arithmetic resolves."""
    return int((lengths > max(RANK_TOLERANCE * lengths.max(), noise_floor(rows, ridge))).sum())


def is_resolved(amplification: float, rows: RowSet[object], ridge: float, largest: float = 0.0) -> bool:
    """Whether that is surely all of them. `largest` is the first."""
    return _MARGIN * amplification * max(RANK_TOLERANCE * largest, noise_floor(rows, ridge)) < 1


def _noise_lengths(factor: Factor, input_precision: InputPrecision) -> HostArray:
    """Of the rounding in each column. Where there are fewer directions than columns, as in a wide A, they share it."""
    crowding = math.sqrt(max(np.count_nonzero(factor.deviations) / max(factor.rank, 1), 1.0))
    return crowding * _ONE_ROUNDING * input_precision.epsilons * np.hypot(factor.scale, input_precision.mean_lengths)


def _is_half(input_precision: InputPrecision) -> bool:
    return bool(input_precision.epsilons.max() > _HALF_EPSILON)


def _most_roundings(input_precision: InputPrecision, columns: HostArray | int) -> HostArray:
    """How many times one rounding a null direction may be, if that many columns take part in it."""
    return (
        np.full(np.shape(columns), _HALF_ROUNDINGS)
        if _is_half(input_precision)
        else _ROUNDINGS_PER_ROOT * np.sqrt(columns)
    )


def is_clear_of_noise(factor: Factor, input_precision: InputPrecision, ridge: float) -> bool:
    """Whether no direction comes near the entries' rounding. Under a ridge the entries count as exact."""
    if ridge or not factor.rank or input_precision is EXACT_ENTRIES:
        return True
    noise = _noise_lengths(factor, input_precision)
    limit = 1 / _most_roundings(input_precision, len(factor.scale))
    with np.errstate(over="ignore", invalid="ignore"):
        by_rows = np.linalg.norm(noise * factor.deviations)
        if min(by_rows, (noise / factor.scale).max() * factor.amplification) < limit:
            return True
    scaled = factor.whitener * factor.algebra.put(noise * ~input_precision.whole_columns)[:, None]
    return bool(input_precision.whole_columns.all() or float(factor.algebra.spectral_norms(scaled)[0]) < limit)


def without_noise(factor: Factor, input_precision: InputPrecision, ridge: float, name: str) -> Factor:
    """With the directions that are only rounding moved to the null space. Where that cannot be told, it warns."""
    if is_clear_of_noise(factor, input_precision, ridge):
        return factor
    algebra, xp, rank = factor.algebra, factor.algebra.xp, factor.rank
    whitener = factor.whitener.astype(FLOAT64, copy=False)
    scaled = whitener * algebra.put(_noise_lengths(factor, input_precision) * ~input_precision.whole_columns)[:, None]

    # Each singular value of `scaled` is the share that one rounding has in A's length along a direction.
    with small_algebra(len(whitener)):
        squares, axes = algebra.eigenpairs(algebra.outer(scaled.T))
        spreads = abs(algebra.product(scaled, axes)).sum(axis=0)
    squares, spreads = (values[::-1] for values in fetch(squares, spreads))
    shares = np.sqrt(squares.clip(1e-300))
    may_be_noise = shares * _most_roundings(input_precision, np.clip((spreads / shares) ** 2, 1, len(whitener))) >= 1
    count = int(np.flatnonzero(may_be_noise).max(initial=-1)) + 1
    has_gap = 0 < count < rank and shares[count - 1] >= _GAP * shares[count]
    if not has_gap or (_is_half(input_precision) and shares[count - 1] > _TOO_SHORT):
        if shares[0] >= _MOSTLY_NOISE:
            warn(
                f"{name} is as short as the rounding of its entries in {int((shares >= _MOSTLY_NOISE).sum())} "
                "directions that cannot be told from signal, so the result may rest on noise; "
                "pass damp= or ridge=, or data of a wider dtype"
            )
        return factor

    kept = axes[:, : rank - count]
    lost = axes[:, rank - count :]
    scale = algebra.put(factor.scale)[:, None]
    with small_algebra(len(whitener)):
        rest = algebra.product(whitener, kept)
        root = algebra.product(kept.T, factor.root)
        null = xp.linalg.qr(xp.hstack([algebra.put(factor.null), whitener @ lost]) * scale)[0] / scale
        amplification = algebra.spectral_norms(rest * scale)[0]
    null, deviations, amplification = fetch(null, deviations_of(algebra, rest, factor.scale), amplification)
    return replace(
        factor,
        root=root,
        whitener=rest,
        null=null,
        deviations=deviations,
        amplification=float(amplification),
        known_rounding=factor.rounding,
        null_error=float(shares[count] / shares[count - 1]),
    )


def vanishes_on(rows: RowSet[object], factor: Factor, input_precision: InputPrecision, ridge: float) -> bool:
    """Whether the null space of a sketch's factor is one of the rows themselves. It takes a pass."""
    if not factor.null.size:
        return True
    squares = to_host(gram_of(rows, basis=factor.null).matrix.diagonal())
    floor = max(RANK_TOLERANCE / math.sqrt(len(squares)), noise_floor(rows, ridge))
    if (squares <= floor**2).all():
        return True
    noise = np.linalg.norm(
        factor.null * (_noise_lengths(factor, input_precision) * ~input_precision.whole_columns)[:, None], axis=0
    )
    allowed = 0.0 if ridge else noise * _most_roundings(input_precision, len(factor.scale))
    return bool((squares <= np.maximum(allowed, floor) ** 2).all())
