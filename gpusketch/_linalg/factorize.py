"""From A to its factor: in the lowest precision that will do, and at the rank that its entries can show.

`factor_from` works from one Gram matrix, and may refuse. `factorize` climbs from 8 and 16 bits through TF32, float32
and float64 to a second pass over A. A factor's rounding follows from the conditioning that it shows, and goes with it
into every bound.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from .._backends.algebra import HOST
from .._backends.costs import single_precision_pays
from .._backends.protocol import TF32_EPSILON, Gram, Precision
from .._base.device import to_host
from .._base.threads import small_algebra
from .._base.types import FLOAT32, FLOAT64, DType
from .._data.checked import CheckedMatrix
from .._data.passes import rows_at
from .._data.rows import Rows, RowSet, plain_rows
from .factor import (
    ONE_PASS_LIMIT,
    ONE_PASS_SQUARES,
    Factor,
    QueuedCholesky,
    cholesky_factor,
    deviations_of,
    queue_cholesky,
    require_room,
)
from .full_precision import FirstPass, after_second_pass, factor_of_few_rows, first_pass, if_only_dependent, trusted
from .gram import gram_of
from .noise import WhitenedNoise, noise_bound
from .rank import is_clear_of_noise, is_resolved, truncated, without_noise
from .weak_directions import GramError, mended, pass_rounding
from .widths import Allowance, promising_widths

# Of the columns' lengths: no product, no square of the whitener and no sum over 2**31 rows leaves the range.
_SAFE_RANGE = {FLOAT32: 1e10, FLOAT64: 1e100}


_TALL = 48  # rows for each column, from which float64 in the factorisation adds under 5% to the product


_ROUGH = 0.01  # a rounding that shows neither in scores to sample by nor in the effective dimension

_CHOLESKY_SUM = 64  # terms that a blocked factorisation adds one after another, or about as much rounding


# If the products in a sum are all equal, their roundings share a sign, and come to about this many eps for each.
_SYSTEMATIC_ROUNDING = 1 / 8


# In eps: about what the probes of `mended` report for normal rows with a geometric spectrum, at d = 384 and 1,024.
# These only choose a route.
_USUAL_OF_SUMS, _USUAL_OF_CHOLESKY = 3, 13

# Of the sample that tells whether TF32 is worth a try.
_TF32_SAMPLE_ROWS = 4  # for each column
_FEWEST_TF32_ROWS = 16  # for each column; with fewer, the sample's factor would cost what TF32 saves
# A sample's singular values spread over (1 ± √(d / rows)) times the true ones (Marchenko and Pastur).
_SAMPLE_SPREAD = (1 + math.sqrt(1 / _TF32_SAMPLE_ROWS)) / (1 - math.sqrt(1 / _TF32_SAMPLE_ROWS))


class Factored(NamedTuple):
    factor: Factor
    gram: Gram  # the last that was formed
    matrix: CheckedMatrix  # with any damping in its ridge


def factorize(
    matrix: CheckedMatrix,
    allowed: float = 0.0,
    *,
    allowance: Allowance | None = None,
    known: Gram | None = None,
    digest: bool = False,
    limit: float = ONE_PASS_LIMIT,
    finds_rank: bool = True,
) -> Factored:
    """With a rounding within `allowed`, or else to the limit of float64. The climb starts at a `known` Gram matrix.

    Only with an `allowance` are rows rounded at random.
    `limit` is the amplification up to which one float64 Gram matrix counts as that limit. Without `finds_rank` there is
    no costly search for a null space, and where there may be one, the rounding is infinite.
    """
    rows = matrix.rows
    require_room(rows.d, squares=ONE_PASS_SQUARES)
    if allowance is not None and (rounded := rounded_factor(matrix, allowed, allowance, known=known, digest=digest)):
        return rounded
    known = None if known is None or known.precision.bits else known
    for precision in _precisions(matrix, allowed, known):
        if known is None or known.precision is not precision:
            known = None  # Its memory goes before the next is formed.
            known = gram_of(rows, precision, digest=digest, reproducible=not (allowed or digest or matrix.is_casual))
        matrix = matrix.damped(known.matrix)
        if allowed and (found := factor_from(matrix, known, allowed)):
            return Factored(found, known, matrix)
    finest = cast(Gram, known)
    with small_algebra(rows.d):
        first = first_pass(matrix, finest.matrix)
        found = trusted(first, matrix, limit) or after_second_pass(first, matrix, limit, finds_rank)
    if finds_rank:
        found = without_noise(found, matrix.input_precision, matrix.ridge, matrix.labels.name)
    elif not is_clear_of_noise(found, matrix.input_precision, matrix.ridge):
        found = replace(found, known_rounding=math.inf)
    return Factored(found, finest, matrix)


def rounded_factor(
    matrix: CheckedMatrix, allowed: float, allowance: Allowance, *, known: Gram | None = None, digest: bool = False
) -> Factored | None:
    """The first two rungs of `factorize`. None if neither pays, or neither is fine enough."""
    rows = matrix.rows
    for width in promising_widths(matrix, allowance) if known is None else [known.precision] * bool(known.noise):
        found = known or gram_of(rows, width, digest=digest, key=allowance.key)
        damped = matrix.damped(found.matrix)
        with small_algebra(rows.d):
            factor = _of_rounded(damped, found, allowed)
            if factor and _is_within(factor, damped.ridge, allowance):
                return Factored(factor, found, damped)
        del found, factor
    return None


def _of_rounded(matrix: CheckedMatrix, known: Gram, allowed: float) -> Factor | None:
    """Its sums are exact, so float32 may do for the factorisation, and the matrix itself for mending that."""
    rows, algebra = matrix.rows, matrix.rows.algebra
    is_tall = not algebra.on_device and rows.n >= _TALL * rows.d
    for dtype in (FLOAT64,) if is_tall or allowed <= _usual_noise(FLOAT64, FLOAT32) else (FLOAT32, FLOAT64):
        found = _in_range(queue_cholesky(algebra, *algebra.unit_columns(known.matrix, matrix.ridge, 0.0, dtype)), dtype)
        if found is None or not is_resolved(found.amplification, rows, matrix.ridge):
            continue
        of_gram = worst_noise(rows, known, found.correlation) * found.amplification**2 + scaling_rounding(found)
        of_factor = GramError(gram_noise(dtype, _CHOLESKY_SUM, rows.d, found.correlation), _usual_noise(FLOAT64, dtype))
        found = replace(found, known_rounding=of_factor.worst * found.amplification**2)
        if found.rounding > allowed - of_gram > 0 and dtype == FLOAT32:
            found = mended(found, rows, matrix.ridge, of_factor, allowed - of_gram, FLOAT64, known.matrix)
        if found and of_gram + found.rounding <= allowed:
            found = replace(_finished(found, of_gram + found.rounding, allowed), noise=known.noise)
            return found if is_clear_of_noise(found, matrix.input_precision, matrix.ridge) else None
    return None


def scaling_rounding(factor: Factor) -> float:
    """Entries pass through float32 on their way to integers, which counts twice in a square."""
    return 2 * float(np.finfo(FLOAT32).eps) * factor.amplification


def _is_within(factor: Factor, ridge: float, allowance: Allowance) -> bool:
    if factor.noise is None or allowance.error == math.inf:  # Without noise, the rows were multiplied as they are.
        return True
    room = allowance.error - (factor.rounding if allowance.counts_floating_point else 0.0)
    target, risk = allowance.target, allowance.risk
    sizes = WhitenedNoise.of(factor.noise, factor.algebra, factor.whitener, ridge)
    if sizes.of_any(target, len(factor.scale), risk) <= room:
        return True
    return (
        not target.spectral and noise_bound(factor.noise, factor.algebra, factor.whitener, ridge, target, risk) <= room
    )


def factor_from(
    matrix: CheckedMatrix, known: Gram, allowed: float = 0.0, *, limit: float = ONE_PASS_LIMIT
) -> Factor | None:
    """`factorize` with no further Gram matrix. None where this one does not give what is asked for."""
    with small_algebra(matrix.rows.d):
        if not allowed:
            found = trusted(first_pass(matrix, known.matrix), matrix, limit)
            return found and without_noise(found, matrix.input_precision, matrix.ridge, matrix.labels.name)
        found = _within(matrix, known, allowed)
    return found if found and is_clear_of_noise(found, matrix.input_precision, matrix.ridge) else None


def _precisions(matrix: CheckedMatrix, allowed: float, known: Gram | None) -> Iterator[Precision]:
    """Those worth a try, from coarse to fine."""
    rows = matrix.rows
    if known is not None and known.precision is not Precision.FLOAT64:
        yield known.precision
    if known is None and _tf32_is_promising(matrix, allowed):
        yield Precision.TF32
    is_still_open = known is None or known.precision is Precision.TF32
    is_within_reach = allowed > _usual_noise(FLOAT32, FLOAT64)
    if is_still_open and is_within_reach and (single_precision_pays(rows) or has_quick_float32(rows)):
        yield Precision.FLOAT32
    yield Precision.FLOAT64


def _within(matrix: CheckedMatrix, known: Gram, allowed: float) -> Factor | None:
    rows, ridge, dtype = matrix.rows, matrix.ridge, known.precision.dtype
    is_tf32 = known.precision is Precision.TF32
    shift = 0.0
    first = _in_range(queued_factor(matrix, known), dtype)
    is_weak = first is None or worst_noise(rows, known) * first.amplification**2 > 1
    may_lack_rank = is_weak and matrix.pinv and not ridge and known.precision is Precision.FLOAT32
    if may_lack_rank and (found := _beside_null_space(matrix, known, allowed)):
        return found
    if first is None and not is_tf32:  # The rounding may have made it indefinite, which a shift undoes.
        shift = worst_noise(rows, known)
        first = _in_range(queued_factor(matrix, known, shift), dtype)
    if first is None or not is_resolved(first.amplification, rows, ridge):
        return None
    worst = worst_noise(rows, known, first.correlation) + shift
    rounding = worst * first.amplification**2 + (first.tf32_rounding if is_tf32 else 0.0)
    if rounding <= allowed:
        return _finished(first, rounding, allowed)
    if is_tf32:
        return None

    # One more pass mends the weakest directions, and shows how far the others really are from the worst case.
    # Products with A itself round in proportion to the amplification, and not to its square.
    suffices = pass_rounding(first, dtype) <= allowed / 2
    usual = _usual_noise(dtype, _cholesky_dtype(rows, known)) * rows.cancellation**2 + shift
    found = mended(first, rows, ridge, GramError(worst, usual), allowed, dtype if suffices else FLOAT64)
    if found is None and dtype == FLOAT32 and has_quick_float32(rows):
        found = _whitened_again(first, matrix, allowed)
    return found and _finished(found, found.rounding, allowed)


def _beside_null_space(matrix: CheckedMatrix, known: Gram, allowed: float) -> Factor | None:
    """A float32 Gram matrix serves the other directions, if a few columns are exactly dependent."""
    rows = matrix.rows
    gram = to_host(known.matrix).astype(FLOAT64)
    squares, limit = gram.diagonal(), _SAFE_RANGE[FLOAT32] ** 2
    if not ((1 / limit < squares) & (squares < limit)).all():
        return None
    unit_gram, scale = HOST.unit_columns(gram, 0.0, 0.0, FLOAT64)
    noise = worst_noise(rows, known, math.sqrt(HOST.squared_norms(unit_gram).max()))
    found = if_only_dependent(FirstPass(unit_gram, scale, None), rows, noise)
    if found is None or (rounding := noise * found.amplification**2) > allowed:
        return None
    return replace(found, known_rounding=rounding)


def _whitened_again(first: Factor, matrix: CheckedMatrix, allowed: float) -> Factor | None:
    """A second Gram matrix in float32, in the coordinates of the first, where the columns are nearly orthonormal."""
    rows, algebra = matrix.rows, matrix.rows.algebra
    # Each whitened row errs by itself, so that these errors average out as those of a Wigner matrix do.
    of_whitening = pass_rounding(first, FLOAT32) * 2 * math.sqrt(rows.d / max(rows.n, 4 * rows.d))
    if of_whitening > allowed:
        return None
    whitener = first.whitener.astype(FLOAT32, copy=False)
    known = gram_of(rows, Precision.FLOAT32, basis=whitener)
    gram = known.matrix + algebra.outer(math.sqrt(matrix.ridge) * whitener.T) if matrix.ridge else known.matrix
    second = cholesky_factor(algebra, *algebra.unit_columns(gram, 0.0, 0.0, FLOAT32))
    if second is None:
        return None
    both = algebra.product(whitener, second.whitener)
    of_product = float(np.finfo(FLOAT32).eps) * first.amplification * first.stretch
    rounding = worst_noise(rows, known, second.correlation) * second.amplification**2 + of_whitening + of_product
    amplification = first.amplification * second.amplification / float(second.scale.min())
    if not (rounding <= allowed and is_resolved(amplification, rows, matrix.ridge)):
        return None
    return replace(
        first,
        root=algebra.product(second.root, first.root),
        whitener=both,
        deviations=to_host(deviations_of(algebra, both, first.scale)),
        amplification=amplification,
        known_rounding=rounding,
    )


def queued_factor(matrix: CheckedMatrix, known: Gram, shift: float = 0.0) -> QueuedCholesky:
    algebra = matrix.rows.algebra
    dtype = _cholesky_dtype(matrix.rows, known)
    return queue_cholesky(algebra, *algebra.unit_columns(known.matrix, matrix.ridge, shift, dtype))


def _cholesky_dtype(rows: RowSet[object], known: Gram) -> DType:
    """A factorisation in float32 usually adds several times the rounding of the sums."""
    is_cheap = not rows.algebra.on_device and rows.n >= _TALL * rows.d
    return FLOAT64 if is_cheap else known.precision.dtype


def _in_range(queued: QueuedCholesky, dtype: DType) -> Factor | None:
    with np.errstate(all="ignore"):
        found = queued.checked()
    limit = _SAFE_RANGE[dtype]
    return found if found is not None and found.scale.min() > 1 / limit and found.scale.max() < limit else None


def _finished(factor: Factor, rounding: float, allowed: float) -> Factor:
    """The whitener stays in float32 if what is left of `allowed` covers the products that will be made of it."""
    if factor.whitener.dtype == FLOAT32 and rounding + factor.float32_rounding <= allowed:
        return replace(factor, known_rounding=rounding + factor.float32_rounding)
    return replace(factor, whitener=factor.whitener.astype(FLOAT64, copy=False), known_rounding=rounding)


def has_quick_float32(rows: RowSet[object]) -> bool:
    """Whether d×d work is worth keeping in float32. Most GPUs do float64 at a thirtieth of the speed or less."""
    return rows.algebra.on_device and rows.dtype == FLOAT32 and not rows.sparse


def as_coordinates(matrix: CheckedMatrix, known: Gram, queued: QueuedCholesky | None = None) -> Factor | None:
    """A factor to sample and to whiten by, so that its own rounding is no part of any result."""
    found = _in_range(queued or queued_factor(matrix, known), known.precision.dtype)
    if found is None or worst_noise(matrix.rows, known) * found.amplification**2 > _ROUGH:
        return None
    return found if is_clear_of_noise(found, matrix.input_precision, matrix.ridge) else None


def _tf32_is_promising(matrix: CheckedMatrix, allowed: float) -> bool:
    """As a few rows tell. The factor that is made in TF32 shows the true conditioning, and has the last word."""
    rows = matrix.rows
    if allowed <= TF32_EPSILON or not isinstance(rows, Rows) or not has_quick_float32(rows):
        return False
    # Half precision is multiplied as it is, which is both faster and exact.
    if rows.backend.with_tf32() is None or rows.n < _FEWEST_TF32_ROWS * rows.d or rows.data.dtype != FLOAT32:
        return False
    count = _TF32_SAMPLE_ROWS * rows.d
    xp = rows.backend.xp
    values = rows_at(rows, np.arange(count) * rows.n // count)
    # A long row would stand for many in so small a sample, so none counts for more than the mean.
    lengths = rows.backend.squared_norms(values)
    roots = xp.sqrt(xp.minimum(lengths.mean() / lengths, 1.0))
    sample = CheckedMatrix(plain_rows(rows.backend, values * roots[:, None], FLOAT32), matrix.ridge * count / rows.n)
    found = as_coordinates(sample, gram_of(sample.rows, Precision.FLOAT32))
    return found is not None and found.tf32_rounding / _SAMPLE_SPREAD <= allowed


def worst_noise(rows: RowSet[object], known: Gram, correlation: float = 1.0) -> float:
    return gram_noise(known.precision.dtype, known.longest_sum, rows.d, correlation) * rows.cancellation**2


def gram_noise(dtype: DType, longest_sum: float, d: int, correlation: float) -> float:
    """The most that rounding moves a Gram matrix of unit columns, whose longest row is `correlation`, in norm.

    Equal products make each entry err in proportion to itself. The signs differ from entry to entry, so the norm of
    those errors goes with the longest row. Other roundings are independent, and a d×d matrix of them has a norm of
    about 2·√d.
    """
    systematic = _SYSTEMATIC_ROUNDING * longest_sum * correlation
    return float(np.finfo(dtype).eps) * (systematic + 2 * math.sqrt(d))


def _usual_noise(sum_dtype: DType, cholesky_dtype: DType) -> float:
    of_sums = _USUAL_OF_SUMS * float(np.finfo(sum_dtype).eps)
    return of_sums + _USUAL_OF_CHOLESKY * float(np.finfo(cholesky_dtype).eps)


def wide_factor(matrix: CheckedMatrix) -> Factor | None:
    """Of a matrix with far fewer rows than columns, without its ridge and with no d×d work. None for any other."""
    rows = matrix.rows
    if 2 * rows.n >= rows.d or rows.algebra.on_device:
        return None
    A = to_host(rows_at(matrix.require_finite().promoted(), np.arange(rows.n)))
    peaks = abs(A).max(axis=0)
    if not 1 / _SAFE_RANGE[FLOAT64] < peaks[peaks > 0].min(initial=1.0) <= peaks.max() < _SAFE_RANGE[FLOAT64]:
        return None
    with small_algebra(rows.n):
        factor = factor_of_few_rows(A, rows, 0.0)[0]
    return without_noise(factor, matrix.input_precision, matrix.ridge, matrix.labels.name)


def exact_factor(matrix: CheckedMatrix) -> Factor:
    """For a matrix that must have an inverse, unless the pseudo-inverse will do."""
    found = factorize(matrix).factor
    if not matrix.pinv:
        found.require_full_rank(matrix.labels, matrix.ridge)
    return truncated(found, matrix.threshold) if matrix.threshold else found
