"""What can go wrong with a lazy dask.array: chunks of another shape than declared, and chunks that change.

A lazy chunk is computed again in every pass. After a merge or a shuffle, its rows may come in a new order each time,
and would then meet the targets, weights or scores of other rows. So the first pass keeps a signature of each chunk, and
every later one compares.
"""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array
import dask.core
import numpy as np

from .._base.device import array_module, is_sparse, to_host
from .._base.errors import warn
from .._base.types import FLOAT64, HostArray, Matrix
from .inputs import as_input, working_dtype

# A chunk that sums or products have made may differ in its last digits from one pass to the next.
_ROUNDINGS = 100
# dask.array gives such names to the steps of indexing by a list, whose order is fixed.
_INDEXING_STEP = re.compile(r"shuffle-(sorter-|split-|taker-)?[0-9a-f]+")


@dataclass(frozen=True)
class Place:
    """Where a chunk should stand among the rows of an array."""

    name: str
    offset: int
    shape: tuple[int, ...]

    @property
    def words(self) -> str:
        return f"the chunk of {self.name} that starts at row {self.offset}"

    def require_shape(self, chunk: Any) -> None:
        if np.shape(chunk) != self.shape:
            raise ValueError(
                f"{self.words} has shape {np.shape(chunk)}, but the dask.array declares {self.shape}; "
                f"after a step that drops or adds rows, call {self.name}.compute_chunk_sizes()"
            )


@dataclass(frozen=True)
class Signature:
    """A sum of a chunk's rows under fixed random weights. It changes with their order and with their values."""

    sums: HostArray

    @classmethod
    def of(cls, chunk: Matrix, place: Place) -> "Signature":
        place.require_shape(chunk)
        return cls(_weighted_sums(_values(chunk, place)))

    def require_same(self, chunk: Matrix, place: Place) -> None:
        values = _values(chunk, place)
        sums = _weighted_sums(values)
        if np.array_equal(sums, self.sums, equal_nan=True):
            return
        wide = values.astype(FLOAT64)
        with np.errstate(all="ignore"):
            lengths = np.sqrt(to_host((wide * wide).sum(axis=0)))
            has_changed = np.abs(sums - self.sums) > _ROUNDINGS * np.finfo(values.dtype).eps * lengths
        if has_changed.any() or (np.isnan(sums) != np.isnan(self.sums)).any():
            raise ValueError(
                f"{place.words} changed between two passes, as it does after a lazy merge, shuffle or sample, so rows "
                f"would be paired wrongly; call persist() on the array or frame that {place.name} and any targets "
                "or weights are taken from"
            )


@dataclass
class Signatures:
    """Those of all chunks, once a pass has taken them. Every view of the same rows shares this."""

    are_needed: bool
    taken: dict[int, Signature] | None = None  # by the chunks' numbers


def _values(chunk: Matrix, place: Place) -> Matrix:
    data = as_input(chunk, place.name).data
    return to_host(data) if is_sparse(data) else data.astype(working_dtype(data.dtype), copy=False)


def _weighted_sums(values: Matrix) -> HostArray:
    weights = np.random.default_rng(0).random(values.shape[0], values.dtype) - 0.5
    with np.errstate(all="ignore"):
        return np.asarray(to_host(array_module(values).asarray(weights) @ values))


def is_lazy(array: Any) -> bool:
    """A persisted array's graph holds only its chunks, or futures for them."""
    graph = array.__dask_graph__()
    if len(graph) > array.npartitions:
        return True
    return any(dask.core.istask(chunk) and not hasattr(chunk, "result") for chunk in graph.values())


def _steps(array: Any) -> set[Hashable]:
    """The names of the steps that make it."""
    graph = array.__dask_graph__() if isinstance(array, dask.array.Array) else {}
    return {key[0] if isinstance(key, tuple) else key for key in graph}


def share_steps(array: Any, other: Any) -> bool:
    return bool(_steps(array) & _steps(other))


def _leaves_order_open(step: str) -> bool:
    return ("shuffle" in step or "hash-join" in step) and not _INDEXING_STEP.fullmatch(step)


def warn_of_separate_shuffles(matrix: Any, values: Any, name: str) -> None:
    """Each would have an order of its own, and no check can tell whether two such orders agree."""
    if any(_leaves_order_open(str(step)) for step in _steps(matrix) ^ _steps(values)):
        warn(
            f"{name} and the matrix do not come from the same lazy merge or shuffle, so their rows may be in different "
            "orders; call persist() on the frame, and take both from that"
        )


def _checked_block(block: Any, name: str, block_info: Any = None) -> Any:
    spans = block_info[0]["array-location"]
    Place(name, spans[0][0], tuple(stop - start for start, stop in spans)).require_shape(block)
    return block


def cut_like(array: Any, chunks: tuple[Any, ...], name: str) -> Any:
    """Rechunking trusts the declared shapes, and would drop the rows beyond them."""
    if array.rechunk(chunks).chunks == array.chunks:
        return array
    checked = dask.array.map_blocks(
        partial(_checked_block, name=name), array, meta=dask.array.utils.meta_from_array(array)
    )
    return checked.rechunk(chunks)
