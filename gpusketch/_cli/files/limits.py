"""The sizes that are refused, before anything of that size is allocated."""

from ..._base.errors import TooLargeError
from ..._base.memory import host_memory, require_memory
from .options import ReadOptions

MAX_COLUMNS = 10**7  # more would be a damaged index far more often than data
MAX_INDEX = 2**31 - 1  # the kernels' indices have 32 bits
MAX_LINE_BYTES = 2**26  # enough for millions of columns
_BYTES_PER_SPARSE_ROW = 64  # scores and the sampler, which empty rows need too
_BYTES_PER_ENTRY = 32  # as coordinates, and then as CSR


def check_room(what: str, needed: int, fix: str = "use fewer rows or columns, or a .npy file, which is mapped") -> None:
    require_memory(what, needed, host_memory(), fix)


def check_columns(count: int, options: ReadOptions) -> None:
    fix = "check the file, or choose with --columns"
    if options.square:
        check_room(f"it has {count:,} columns, and the {count:,}×{count:,} result", 8 * count**2, fix)
    if count > MAX_COLUMNS:
        raise TooLargeError(f"it has {count:,} columns, and the limit is {MAX_COLUMNS:,}; {fix}")


def check_dense(n: int, d: int, itemsize: int = 8) -> None:
    check_room(f"its {n:,}×{d:,} matrix", n * d * itemsize)


def check_sparse(n: int, d: int, entries: int, options: ReadOptions) -> None:
    if options.columns is None:
        check_columns(d, options)
    what = f"its {n:,}×{d:,} matrix with {entries:,} entries"
    if max(n, d) > MAX_INDEX:
        raise TooLargeError(f"{what} is beyond the limit of {MAX_INDEX:,} rows or columns; check the file")
    check_room(what, _BYTES_PER_SPARSE_ROW * n + _BYTES_PER_ENTRY * entries, "check the file, or use fewer rows")
