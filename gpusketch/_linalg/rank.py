"""The numerical rank: which directions of a factor are no more than rounding.

Two things limit it. The arithmetic here resolves singular values down to `RANK_TOLERANCE`, or to `noise_floor`. And the
entries of A were rounded before they came, each in proportion to its size before any centring. A direction is such
noise if A is hardly longer along it than the rounding would be, and a gap sets it apart from all other directions.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.linalg

from .._base.device import fetch, to_host
from .._base.errors import counted, listing, warn
from .._base.threads import small_algebra
from .._base.types import FLOAT32, FLOAT64, HostArray
from .._data.checked import EXACT_ENTRIES, CheckedMatrix, InputPrecision
from .._data.inputs import Labels
from .._data.rows import RowSet
from .factor import EPSILON, Factor, deviations_of, factor_from_axes
from .gram import gram_of

RANK_TOLERANCE = 1e-13  # of the largest singular value, with columns scaled to unit length
_MARGIN = 10  # on an amplification that power iteration has estimated, before it may stand in for an SVD
FLOAT32_FLOOR = 1e-7  # a combination of unit columns shorter than this is lost in float32 sums
_ONE_ROUNDING = 0.21  # its root mean square in epsilons, over mantissas that follow Benford's law
# A dependence among k columns has been through a sum of up to k terms, or a common factor, and so about √k roundings.
_ROUNDINGS_PER_ROOT = 4
_HALF_ROUNDINGS = 3  # half precision is computed in float32, and rounded once or twice at the end
_HALF_EPSILON = 1e-4  # anything coarser is half precision
_GAP = 4  # between the shortest direction that counts and the longest that is noise, in units of their rounding
_TOO_SHORT = 4  # times shorter than one rounding; independent roundings do not cancel that well
_DOUBTFUL_GAP = 30  # between two singular values. Those of powers or of real activations fall by far less
_DOUBTFUL_COLUMN = 10  # epsilons of the median column's length, below which a sum with it would have lost the column
_MOSTLY_NOISE = 0.5  # of a direction's length; rounding then makes up a quarter of its variance


def noise_floor(rows: RowSet[object], ridge: float) -> float:
    """A combination of unit columns that is shorter than this is lost in the arithmetic on these rows."""
    return FLOAT32_FLOOR if rows.dtype == FLOAT32 and not ridge else RANK_TOLERANCE * (rows.cancellation - 1)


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


def are_clear_of_noise(squares: HostArray, variances: HostArray, epsilon: float) -> HostArray:
    """The first test of `is_clear_of_noise`, for a stack. `squares` are the columns' before any centring."""
    roundings = _most_roundings(replace(EXACT_ENTRIES, epsilons=np.array(epsilon)), squares.shape[1])
    return np.asarray(_ONE_ROUNDING * epsilon * roundings * np.sqrt(np.einsum("ij,ij->i", squares, variances)) < 1)


def rounding_along(directions: HostArray, lengths: HostArray, matrix: CheckedMatrix) -> HostArray:
    """The most that mere rounding makes of A's length along each unit row. `lengths` are the columns' own."""
    precision, rows = matrix.input_precision, matrix.rows
    own = precision.epsilons * ~precision.whole_columns * np.hypot(lengths, precision.mean_lengths)
    roundings = _most_roundings(precision, 1) * _ONE_ROUNDING * own + noise_floor(rows, 0.0) * lengths
    return np.asarray(np.linalg.norm(directions * roundings, axis=1) * math.sqrt(max(rows.d / rows.n, 1.0)))


def _doubtful_lengths(scale: HostArray, epsilons: HostArray | float) -> tuple[HostArray, HostArray]:
    """Of a column; and of a combination of unit columns, which a Gram matrix in the input's dtype would then lose."""
    epsilons = np.minimum(epsilons, np.finfo(FLOAT32).eps)  # Half precision is computed in float32.
    return _DOUBTFUL_COLUMN * epsilons * np.median(scale, axis=-1, keepdims=True), np.sqrt(np.max(epsilons))


def are_beyond_doubt(scales: HostArray, amplifications: HostArray, epsilon: float) -> HostArray:
    """For a stack: where `warn_if_in_doubt` would have nothing to say."""
    column, combination = _doubtful_lengths(scales, epsilon)
    return np.asarray((scales >= column).all(axis=1) & (amplifications * combination < 1))


def warn_if_in_doubt(factor: Factor, input_precision: InputPrecision, labels: Labels) -> None:
    """A pseudo-inverse keeps all that lies above the rounding of A's entries, and cannot see an earlier rounding.

    What a cancellation has left shows as a tiny column, or as a short direction that a gap sets apart.
    """
    is_used = factor.deviations > 0
    if not is_used.any():
        return
    epsilons = np.broadcast_to(input_precision.epsilons, is_used.shape)[is_used]
    column, combination = _doubtful_lengths(factor.scale[is_used], epsilons)
    tiny = np.flatnonzero(is_used)[factor.scale[is_used] < column]
    if not len(tiny) and factor.amplification * combination < 1:
        return
    root = to_host(factor.root).astype(FLOAT64)
    with small_algebra(len(is_used)):
        lengths = scipy.linalg.svdvals(root / factor.scale)
        short = (
            len(lengths)
            - 1
            - np.flatnonzero((lengths[1:] < combination) & (lengths[:-1] > _DOUBTFUL_GAP * lengths[1:]))
        )
        if (not len(tiny) and not len(short)) or np.all(input_precision.whole_columns):
            return
        values = scipy.linalg.svdvals(root)
    count = min(len(tiny) + int(short.max(initial=0)), len(values) - 1)
    largest_doubtful = max(values[-count], RANK_TOLERANCE * values[0])
    threshold = math.sqrt(largest_doubtful * values[-count - 1]) / values[0]
    named = listing([repr(labels.column(j)) for j in tiny[:5]], len(tiny))
    warn(
        f"pinv=True has kept {counted(count, 'direction')} of {labels.name} so short that earlier rounding may be all "
        f"there is{f' (see the columns {named})' if len(tiny) else ''}; pass pinv={threshold:.0e} to leave that out, "
        "or rescale the columns if it is signal"
    )


def truncated(factor: Factor, threshold: float) -> Factor:
    """The factor of A's singular directions above that share of the largest, with the columns as they are."""
    algebra = factor.algebra
    if not factor.rank:
        return factor
    with small_algebra(len(factor.scale)):
        values, axes = algebra.singular_pairs(factor.root.astype(FLOAT64))
    values = to_host(values)
    rank = int((values > threshold * values[0]).sum())
    if rank == factor.rank:
        return factor
    # With one length for all columns, the amplification is A's own condition number.
    scale = np.full(len(factor.scale), values[0])
    null = np.linalg.qr(to_host(axes[:rank].T), mode="complete")[0][:, rank:]
    cut = factor_from_axes(algebra, axes[:rank].T, values[:rank] / values[0], null, scale)
    return replace(cut, known_rounding=factor.rounding + EPSILON * cut.amplification, is_projected=True)
