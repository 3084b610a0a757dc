"""The way to `partitioned.py`, which needs Dask, and so is loaded only when a Dask DataFrame has come."""

from collections.abc import Collection
from typing import Any

from .._base.types import Client
from .foreign import is_dask_frame, is_dask_series, is_instance_if_loaded


def is_partitioned(value: object) -> bool:
    """Whether it is a Dask DataFrame that has been surveyed."""
    return is_instance_if_loaded(value, f"{__package__}.partitioned", "PartitionedTable")


def partitioned(frame: Any, name: str, factors: Collection[int] = (), client: Client | None = None) -> Any:
    """The `PartitionedTable` of a Dask DataFrame."""
    from .partitioned import PartitionedTable

    return PartitionedTable.of(frame, name, factors, client) if is_dask_frame(frame) else frame


def as_dask_array(table: Any, name: str) -> Any:
    """Of a Dask Series or DataFrame of numbers. Dask's own conversion fails where it has joined small files."""
    found = partitioned(table.to_frame(name) if is_dask_series(table) else table, name)
    if found.has_factors:
        raise TypeError(f"{name} is not numeric; encode it as numbers")
    array = found.with_dummies().data
    return array[:, 0] if is_dask_series(table) else array
