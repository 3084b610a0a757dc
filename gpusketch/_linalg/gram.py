"""The pass over A for its Gram matrix."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import iadd
from typing import Any, NamedTuple, cast

import numpy as np

from .._backends.algebra import HOST
from .._backends.digest import digest_keys
from .._backends.protocol import Digest, Gram, Precision
from .._backends.rounding import BLOCK_ROWS, Dither, Noise
from .._base.device import later
from .._base.threads import even_share
from .._base.types import FLOAT32, FLOAT64, Array, DType, HostArray, T
from .._data.centring import Centre, on_own_mean, weight_of
from .._data.constant import Bordered
from .._data.inputs import Labels
from .._data.passes import weighted_targets
from .._data.rows import Rows, RowSet, plain_rows
from .._data.transport import on_host
from .._data.zeros import part_without_zeros
from .rounded import RoundedSum

_LARGE_GRAM = 1024  # columns


_SINGLE_PRECISION_ROWS = 2**15  # the most that are added up in float32, which keeps a long sum's rounding small


def gram_of(
    rows: RowSet[Any],
    precision: Precision = Precision.FLOAT64,
    *,
    basis: Array | None = None,
    columns: HostArray | None = None,
    targets: bool = False,
    digest: bool = False,
    reproducible: bool = False,
    key: int = 0,
) -> Gram:
    """AᵀA from one read, on the rows' algebra. The same read can give Aᵀ times the rows' `targets`, or their `digest`.

    With a `basis` it is that of A·basis, and with `columns` too, that of A with those columns replaced by A·basis.
    Draws may depend on a `reproducible` one, so the CPU backends round it alike. `key` seeds a rounding at random.
    """
    precision = Precision.FLOAT64 if rows.sparse else precision
    task = _GramPass(
        precision=precision,
        sum_dtype=precision.dtype if rows.n <= _SINGLE_PRECISION_ROWS else FLOAT64,
        basis=basis,
        columns=columns,
        targets=targets,
        digest=digest,
        fastest=not reproducible,
        key=key,
        # A matrix in memory has been searched for zeros already.
        skips_zeros=not isinstance(rows, Rows) and not reproducible and basis is None,
    )
    if isinstance(rows, Rows):
        return _gram_of_part(rows, task)
    late = rows.late_centre if basis is None and not targets else None
    if late is None:
        return rows.accumulate(partial(_with_chunk, task, None), partial(_finished, task)).gram
    found = late.rows.accumulate(partial(_with_chunk, task, late.labels), partial(_finished, task))
    late.settle(found.centre)
    return cast(Gram, found.gram)


class _GramPass(NamedTuple):
    precision: Precision
    sum_dtype: DType
    basis: Array | None
    columns: HostArray | None
    targets: bool
    digest: bool
    fastest: bool
    key: int
    skips_zeros: bool


def _gram_of_part(rows: Rows[Any], task: _GramPass) -> Gram:
    if task.precision is Precision.TF32:
        rows = replace(rows, backend=rows.backend.with_tf32() or rows.backend)
    if task.basis is not None:
        total = _in_basis(rows, task, task.basis)
    elif task.precision.bits and is_multiplied_as_stored(rows):
        total = _with_plain_columns(rows, task._replace(precision=Precision.FLOAT32))
        # In units of float64's rounding, which is that of a rounded sum. 16·√d terms stand for independent roundings.
        terms = (total.longest_sum + 16 * math.sqrt(rows.d)) * np.finfo(FLOAT32).eps / np.finfo(FLOAT64).eps
        total = replace(total, longest_sum=math.ceil(terms))
    elif _is_rounded(rows, task):
        total = _rounded(rows, task)
    else:
        total = _with_plain_columns(rows, task)
    put = rows.algebra.put
    right = put(total.right) if task.targets else 0.0
    return Gram(put(total.matrix), task.precision, total.longest_sum, right, later(total.digest), total.noise)


def is_multiplied_as_stored(rows: Rows[object]) -> bool:
    """Tensor cores take half precision as it is, which is faster than rounding it."""
    return rows.is_plain and rows.root_weights is None and rows.backend.multiplies_halves(rows.data)


def _is_rounded(rows: Rows[object], task: _GramPass) -> bool:
    return bool(task.precision.bits) and task.basis is None and not rows.sparse and not is_multiplied_as_stored(rows)


def _with_rounded_rows(total: RoundedSum | None, rows: Rows[object], task: _GramPass) -> RoundedSum:
    total = total or RoundedSum.empty(rows.backend, rows.stored.d)
    return total.with_rows(rows.stored, task.precision.bits, Dither(task.key), in_place=True, digest=task.digest)


def _rounded(rows: Rows[object], task: _GramPass) -> Gram:
    backend, total = rows.backend, _with_rounded_rows(None, rows, task)
    matrix, noise = total.matrix(), total.noise.on_host()
    if isinstance(rows, Bordered):  # The constant column is exact, and meets the others as they were rounded.
        matrix = backend.xp.pad(matrix, (1, 0))
        matrix[0, 1:] = matrix[1:, 0] = rows.constant * total.sums
        matrix[0, 0] = rows.constant**2 * float(np.asarray(weight_of(rows))[0])
        noise = Noise(np.pad(noise.peaks, ((0, 0), (1, 0))), np.pad(noise.total, (1, 0)))
    return Gram(matrix, task.precision, -(-rows.n // BLOCK_ROWS), digest=total.digest, noise=noise)


def _with_plain_columns(rows: Rows[Any], task: _GramPass) -> Gram:
    backend = rows.backend
    dtype = FLOAT64 if rows.sparse else task.precision.dtype
    is_unweighted = rows.is_plain and rows.root_weights is None
    if task.digest and is_unweighted and (fused := backend.fused_gram_and_digest(rows, dtype)):
        return fused
    keys = backend.asarray(digest_keys(rows.stored.d)) if task.digest else None

    def work(span: range) -> Gram:
        right: Array | float = 0.0
        digest: Digest = 0
        if task.targets:
            matrix, right = rows.gram_and_product(span, weighted_targets(rows, span), fastest=True)
        elif keys is not None:
            # The digest takes the rows as they are: on a GPU, widening would flush subnormal values.
            part = rows.part(span)
            matrix = part.gram(range(len(span)), fastest=True, dtype=dtype)
            digest = backend.survey(part.stored, range(len(span)), keys)[0]
        else:
            matrix = rows.gram(span, fastest=task.fastest, dtype=dtype)
        matrix = matrix.astype(task.sum_dtype, copy=False)
        longest = backend.longest_sum(len(span), halves=dtype == FLOAT32 and is_multiplied_as_stored(rows))
        return Gram(matrix, task.precision, longest, right, digest)

    return _sum_of_blocks(rows, work, dtype)


def _in_basis(rows: Rows[object], task: _GramPass, basis: Array) -> Gram:
    backend = rows.backend
    right = backend.asarray(basis, task.precision.dtype)
    places = None if task.columns is None else backend.asarray(task.columns)

    def work(span: range) -> Gram:
        matrix = backend.gram(rows.times(span, right), None) if places is None else _replaced(rows, span, right, places)
        return Gram(matrix.astype(task.sum_dtype, copy=False), task.precision, backend.longest_sum(len(span)))

    size = rows.block_rows(basis.shape[1]) if places is None else _block_height(rows)
    return backend.sum(work, range(rows.n), size)


def _replaced(rows: Rows[object], span: range, basis: Array, places: Array) -> Array:
    if not rows.sparse:  # Dense rows are converted and centred once, for all three products.
        rows = plain_rows(rows.backend, rows.dense_block(span, FLOAT64), FLOAT64)
        span = range(len(span))
    replacements = rows.times(span, basis)
    matrix, cross = rows.gram_and_product(span, replacements, fastest=True)
    cross[places] = rows.backend.gram(replacements, None)
    matrix[:, places] = cross
    matrix[places] = cross.T
    return matrix


def _block_height(rows: Rows[object]) -> int:
    columns = rows.d
    if rows.algebra.on_device and not rows.sparse:  # there, memory is what limits a block
        return rows.block_rows(columns)
    # A block's d×d result has to be mirrored and added, which a taller block does less often.
    dense = max(
        rows.block_rows(columns),
        min(32 * columns, 2**23 // columns, max(rows.n // 16, min(rows.n + 1, 16 * columns) // 2)),
    )
    entries = max(rows.width, 1)
    most = max(dense, int(min(32 * (columns / entries) ** 2, max(2**19, columns**2) / entries, rows.n / 2)))
    return most if rows.n <= most else even_share(rows.n, rows.n / most)


def _sum_of_blocks(rows: Rows[object], work: Callable[[range], T], dtype: DType) -> T:
    backend = rows.backend
    if backend.gram_rows_in_place() > 1 and rows.is_read_in_place(dtype):
        return backend.sum(work, range(rows.n), backend.gram_rows_in_place())
    if dtype == FLOAT64 or rows.d <= _LARGE_GRAM or backend.algebra.on_device:
        return backend.sum(work, range(rows.n), _block_height(rows))
    # Here BLAS shares out one tall block well, and a d×d partial sum for each thread would be most of the memory.
    size = _SINGLE_PRECISION_ROWS if rows.is_read_in_place(dtype) else max(2**25 // rows.d, rows.d)
    spans = [range(at, min(at + size, rows.n)) for at in range(0, rows.n, size)]
    with np.errstate(over="ignore", invalid="ignore"):  # the caller finds a NaN, and says where it came from
        return reduce(iadd, (backend.sum(work, span, size) for span in spans))


@dataclass
class _Running:
    """Over the chunks that one worker reads in a row."""

    plain: Gram | None = None
    rounded: RoundedSum | None = None  # It stays in its backend's own triangles.
    blocks: int = 0  # in `rounded`
    centre: Centre | None = None
    between: list[HostArray] = field(default_factory=list)  # the rows that the distances of their means count as

    def add(self, part: Gram) -> None:
        part = on_host(part)
        with np.errstate(over="ignore", invalid="ignore"):
            self.plain = part if self.plain is None else iadd(self.plain, part)

    def settle(self, task: _GramPass) -> None:
        if (total := self.rounded) is not None:
            self.add(Gram(total.matrix(), task.precision, self.blocks, digest=later(total.digest), noise=total.noise))
        self.rounded, self.blocks = None, 0


@dataclass(frozen=True)
class _AboutCentre:
    gram: Gram
    centre: Centre | None

    def __add__(self, other: "_AboutCentre") -> "_AboutCentre":
        gram = self.gram + other.gram
        if self.centre is None or other.centre is None:
            return _AboutCentre(gram, None)
        row = self.centre.between(other.centre)
        gram.matrix[...] += np.outer(row, row)
        return _AboutCentre(gram, self.centre + other.centre)


def _with_chunk(task: _GramPass, centring: Labels | None, total: _Running | None, rows: Rows[Any]) -> _Running:
    """With `centring`, each chunk is taken about its own mean."""
    total = total or _Running()
    if centring is not None:
        rows, centre = on_own_mean(rows, centring)
        total.between += [] if total.centre is None else [total.centre.between(centre)]
        total.centre = centre if total.centre is None else total.centre + centre
    rows = part_without_zeros(rows) if task.skips_zeros else rows
    if not _is_rounded(rows, task):
        total.add(_gram_of_part(rows, task))
        return total
    if total.rounded is not None and total.rounded.backend.name != rows.backend.name:
        total.settle(task)
    total.rounded = _with_rounded_rows(total.rounded, rows, task)
    total.blocks += -(-rows.n // BLOCK_ROWS)
    return total


def _finished(task: _GramPass, total: _Running) -> _AboutCentre:
    total.settle(task)
    gram = cast(Gram, total.plain)
    if total.between:
        with np.errstate(over="ignore", invalid="ignore"):
            gram.matrix[...] += HOST.outer(np.array(total.between).T)
    return _AboutCentre(gram, total.centre)
