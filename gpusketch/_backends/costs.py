"""The cost model: what each step of a route costs. Each choice of a route is made beside that route, from these.

The unit is one multiply-add of a large float64 product. Costs come from the shape and a backend's `Balance`, and
never from a timing, so a call takes the same route every time.
"""

import math
from typing import Protocol

from .._base.types import FLOAT16, FLOAT32, FLOAT64, DType
from .protocol import PROBE_GROUP, Backend, Balance, Operand

DRAW_WORK = 100  # one random draw, where the count must be the same on every backend
CALL_OVERHEAD = 1e8  # Python's share of a sketched call: a few milliseconds
_SPARSE_PRODUCT = 8  # a multiply-add of a sparse row with a dense matrix, which no register tile speeds up
_SCATTER = 100  # an entry of A in a sparse sign sketch with 8 non-zeros
_RANDOM_READ = 1.5  # rows read in random order, against the same bytes in order (benchmark section `less`)
_TRANSFER = 200  # a byte sent from a Dask worker and added (benchmark section `cluster`)

_TILE_OVERHANG = 32  # columns
_ROUNDING_DOUBT = 1.2

# In multiples of d³. LAPACK's triangular routines run at about a third of a product's speed.
_FACTOR = 1  # a Cholesky factor and its inverse
_INVERSION = 4  # one of many sketches: whitening, the inverse and the sums
_DEVICE_FACTORING = 4  # a guess, until `bench/gpu.py` has been run: its panels are factored one after another
_EIGENVECTORS = 20  # of an average against the pooled inverse, with the products around them
_PILOT = 10  # a pilot's Gram matrix and factor, and a look at the error


class Shaped(Protocol):
    """What the model needs to know about the rows of A."""

    @property
    def n(self) -> int: ...
    @property
    def d(self) -> int: ...
    @property
    def width(self) -> float: ...
    @property
    def sparse(self) -> bool: ...
    @property
    def senders(self) -> int: ...
    @property
    def dtype(self) -> DType: ...
    @property
    def backend(self) -> Backend: ...


def balance_of(rows: Shaped) -> Balance:
    is_stored_narrower = isinstance(rows, Operand) and rows.backend.multiplies_halves(rows.data)
    return rows.backend.balance(FLOAT16 if is_stored_narrower else rows.dtype)


def read_cost(rows: Shaped) -> float:
    """One pass over A."""
    return rows.n * rows.width * balance_of(rows).read


def gram_cost(rows: Shaped, dtype: DType = FLOAT64) -> float:
    """The arithmetic of AᵀA: a dense product in `dtype`, or the pairs of each row's entries."""
    balance = balance_of(rows)
    dense = rows.d**2 / 2 * (1 if dtype == FLOAT64 or rows.sparse else balance.own or balance.single)
    return rows.n * min(dense, balance.pair * rows.width**2)


def rounded_cost(rows: Shaped, bits: int) -> float:
    """The same from rounded entries, with the rounding itself. It is infinite where there is no such arithmetic."""
    balance = balance_of(rows)
    rate = balance.eight_bits if bits == 8 else balance.sixteen_bits
    if rows.sparse or rate == math.inf:
        return math.inf
    # Tiles overhang the diagonal by about a strip.
    products = rows.n * rows.d * (balance.rounding + rate * (rows.d + _TILE_OVERHANG) / 2)
    return products + balance.host * CALL_OVERHEAD


def rounding_pays(rows: Shaped, bits: int) -> bool:
    """Beside the product in A's own precision. The margin is for a pilot, and for the rows that stay exact."""
    return _ROUNDING_DOUBT * rounded_cost(rows, bits) < gram_cost(rows, rows.dtype)


def product_cost(rows: Shaped, columns: int) -> float:
    """The arithmetic of A times a dense matrix."""
    return rows.n * rows.width * columns * (1 if rows.width == rows.d else _SPARSE_PRODUCT)


def gradient_cost(rows: Shaped, columns: int) -> float:
    """One pass for Aᵀ·(b - A·x). Its arithmetic overlaps with the read only in part."""
    return read_cost(rows) + 2 * product_cost(rows, columns) + transfer_cost(rows, rows.senders * columns)


def factor_cost(rows: Shaped) -> float:
    return _square_work(rows) * _FACTOR * rows.d**3


def _square_work(rows: Shaped) -> float:
    """One multiply-add of a factorisation."""
    balance = balance_of(rows)
    if not rows.backend.for_size(rows.d).algebra.on_device:
        return balance.host
    return min(balance.host, _DEVICE_FACTORING * (1 if rows.dtype == FLOAT64 else balance.single))


def exact_cost(rows: Shaped, dtype: DType = FLOAT64) -> float:
    return read_cost(rows) + gram_cost(rows, dtype) + factor_cost(rows)


def survey_cost(rows: Shaped, probes: int) -> float:
    """Scores from a few probes."""
    return read_cost(rows) + rows.n * rows.width * probes * balance_of(rows).probe


def preparation_cost(rows: Shaped) -> float:
    """LESS's pilot, scores and sampler."""
    balance = balance_of(rows)
    pilot = _square_work(rows) * _PILOT * rows.d**3 + balance.host * CALL_OVERHEAD
    return pilot + survey_cost(rows, PROBE_GROUP) + rows.n * balance.draw


def mixing_cost(rows: Shaped, entries: float) -> float:
    """Drawing that many entries of S, and adding up the rows of A that they pick."""
    balance = balance_of(rows)
    return entries * (balance.draw + _RANDOM_READ * rows.width * balance.read)


def transfer_cost(rows: Shaped, sketched_rows: float) -> float:
    """Bringing that many rows together from the workers that hold a dask.array."""
    return _TRANSFER * sketched_rows * rows.d * rows.dtype.itemsize if rows.senders > 1 else 0.0


def sampled_sketch_cost(rows: Shaped, m: float, nnz: int) -> float:
    """One of many LESS sketches, from the draws to the sums."""
    drawing = mixing_cost(rows, m * nnz) + transfer_cost(rows, m * min(nnz, rows.senders))
    # A device keeps float32 data in float32 throughout.
    rate = balance_of(rows).single if rows.backend.algebra.on_device and rows.dtype == FLOAT32 else 1.0
    return drawing + rate * (m * rows.d**2 / 2 + _INVERSION * rows.d**3)


def spread_sketch_cost(rows: Shaped, m: float, extra_entries: float) -> float:
    """One sketch that uses every row of A, with its Gram matrix in float32 and its factor."""
    balance = balance_of(rows)
    drawing = mixing_cost(rows, rows.n + extra_entries) + transfer_cost(rows, m * rows.senders)
    return drawing + m * rows.d**2 / 2 * balance.single + factor_cost(rows) + balance.host * CALL_OVERHEAD


def sampled_row_work(rows: Shaped, nnz: int) -> float:
    """One row of a LESS sketch and its share of the Gram matrix, at the tuned CPU's balance on every backend."""
    return nnz * (800 + 18 * rows.width) + rows.d**2 / 2


def values_bound_cost(rows: Shaped, values: int, witness_rows: int) -> float:
    """The witness along each value. Its moments take about six passes over that product."""
    balance = balance_of(rows)
    products = (witness_rows + rows.d) * rows.d * (values + rows.d / 2)
    return products * balance.single + 6 * witness_rows * values * balance.read


def spectral_bound_cost(rows: Shaped, products: int, witness_rows: int) -> float:
    """A bootstrap that multiplies the witness by `products` vectors."""
    return witness_rows * rows.d * (rows.d + 2 * products) * balance_of(rows).single


def eigenbasis_cost(rows: Shaped) -> float:
    """What the spectral bound of an average costs beyond that of a single sketch."""
    return _EIGENVECTORS * rows.d**3


def exact_scores_cost(rows: Shaped) -> float:
    pairs = 2 * rows.n * balance_of(rows).pair * rows.width**2
    by_product = min(gram_cost(rows), rounded_cost(rows, 16)) + product_cost(rows, rows.d)
    return (min(pairs, by_product) if pairs_are_few(rows) else by_product) + rows.d**3


def probed_scores_cost(rows: Shaped, probes: int) -> float:
    """The exact factor, and probes of it."""
    return min(gram_cost(rows), rounded_cost(rows, 16)) + product_cost(rows, probes) + rows.d**3


def sparse_sign_cost(rows: Shaped) -> float:
    return _SCATTER * rows.n * rows.width


def sketched_scores_cost(rows: Shaped, m: int, probes: int) -> float:
    """The factor of a sparse sign sketch of m rows, and probes of it."""
    return sparse_sign_cost(rows) + m * rows.d**2 / 2 + product_cost(rows, probes) + rows.d**3


def iterated_scores_cost(rows: Shaped, probes: int) -> float:
    """Conjugate gradients for each probe: about 100 steps of two sparse products and a few vector updates."""
    return 100 * 2 * _SPARSE_PRODUCT * probes * (rows.n * rows.width + 4 * rows.d)


def pairs_are_few(rows: Shaped) -> bool:
    """Whether a row's pairs of entries are far fewer than the entries of a d×d matrix."""
    return 4 * rows.width < rows.d


_MODEST_SKETCH_BYTES, _LARGEST_SKETCH_BYTES = 2**29, 2**31  # between them, a sketch may take a third of what A takes


_LARGEST_SKETCH_SQUARES = 8  # in d×d matrices, for where those are larger still


def one_sketch_fits(rows: Shaped, m: float) -> bool:
    third_of_a = rows.n * rows.width * rows.dtype.itemsize / 3
    room = min(max(third_of_a, _MODEST_SKETCH_BYTES), _LARGEST_SKETCH_BYTES)
    return m * rows.d * rows.dtype.itemsize <= room or m <= _LARGEST_SKETCH_SQUARES * rows.d


def single_precision_pays(rows: Shaped) -> bool:
    """Whether a float32 product saves enough to give up the digits of a float64 one."""
    return not rows.sparse and gram_cost(rows) > CALL_OVERHEAD


_TINY_ENTRIES = 2e6  # NumPy reads these in milliseconds
_TINY_WORK = 3e8  # counting a draw as `DRAW_WORK`: about half a second of NumPy, or what loading the kernels takes
_MODEST_ENTRIES = 5e7  # NumPy's digest of these takes about as long as loading the kernels
_STORING = 200  # one non-zero: finding it, and writing its value and place to fresh memory
_BESIDE_FULL = 4  # a multiply-add of a sparse entry with its row's full columns
_DENSEST = 0.2  # the share of non-zeros up to which their copy is well below the size of A


def is_tiny(entries: float) -> bool:
    """Whether a matrix starts out on NumPy."""
    return entries <= _TINY_ENTRIES


def repays_kernels(work: float) -> bool:
    """Whether that much work on a tiny matrix is worth loading or compiling kernels for."""
    return work > _TINY_WORK


def is_done_before_kernels_load(entries: float) -> bool:
    """For an exact, dense job in a process that makes only one call."""
    return entries <= _MODEST_ENTRIES


def may_skip_zeros(n: int, d: int) -> bool:
    """Whether the dense product costs enough for a look at a sample of the rows."""
    return not is_tiny(n * d) and n * d * d / 2 > CALL_OVERHEAD


def skipping_zeros_pays(d: int, width: float, full: int, balance: Balance) -> bool:
    """For rows with `width` non-zeros on average, of which about `full` lie in nearly full columns."""
    rest = max(width - full, 0.0)
    products = balance.pair * rest**2 + _BESIDE_FULL * rest * full + full**2 / 2
    skipping = d * balance.scan + _STORING * width + products
    return width <= _DENSEST * d and skipping < d * balance.read + d * d / 2
