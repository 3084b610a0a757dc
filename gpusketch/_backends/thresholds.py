"""When a compiled backend repays its start, and when a dense matrix is better held as its non-zeros."""

from .costs import CALL_OVERHEAD
from .protocol import Balance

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
