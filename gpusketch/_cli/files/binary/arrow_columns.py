"""One Arrow column as numbers: plain values, the places of labels, or the vectors of an embedding."""

from typing import Any, NamedTuple

import numpy as np

from ...._base.errors import import_extra
from ...._base.types import FLOAT64, HostArray


class Decoded(NamedTuple):
    values: HostArray  # with a column for each name; NaN where a value is missing
    names: tuple[Any, ...]
    labels: list[str] | None = None
    is_ordered: bool = False


def is_text(kind: Any) -> bool:
    return str(kind.value_type if hasattr(kind, "index_type") else kind) in ("string", "large_string", "string_view")


def _is_number(kind: Any) -> bool:
    types = import_extra("pyarrow.types", "io")
    return any(test(kind) for test in (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal))


def _plain(column: Any) -> Any:
    """Without an extension type, such as that of tensors."""
    if not hasattr(column.type, "storage_type") or "list" not in str(column.type.storage_type):
        return column
    return import_extra("pyarrow", "io").chunked_array(
        [part.storage for part in column.chunks], column.type.storage_type
    )


def _holds_vectors(column: Any) -> bool:
    return "list" in str(column.type).partition("<")[0] and _is_number(column.type.value_type)


def _lengths(vectors: Any) -> HostArray:
    """NaN for a missing vector."""
    return _numbers(import_extra("pyarrow.compute", "io").list_value_length(vectors))


def width_of(start: Any) -> int:
    """The columns that it will give, as far as its first rows tell."""
    column = _plain(start)
    return int(np.nan_to_num(_lengths(column)).max(initial=1)) if _holds_vectors(column) else 1


def _numbers(column: Any) -> HostArray:
    needs_cast = str(column.type).startswith("decimal") or (column.null_count and "float" not in str(column.type))
    return np.asarray((column.cast("float64", safe=False) if needs_cast else column).to_numpy())


def decoded(column: Any, name: Any, *, as_labels: bool, may_expand: bool) -> Decoded:
    column = _plain(column)
    if as_labels:
        return _as_labels(column, name)
    if _is_number(column.type):
        return Decoded(_numbers(column)[:, None], (name,))
    if may_expand and _holds_vectors(column):
        return _as_vectors(column, name)
    advice = "pass it to --categorical or --exclude" if may_expand else "choose a column of numbers"
    raise ValueError(f"column {name!r} of the table is not numeric (its type is {column.type}); {advice}")


def _as_labels(column: Any, name: Any) -> Decoded:
    arrow = import_extra("pyarrow", "io")
    has_levels = hasattr(column.type, "index_type")
    try:
        if has_levels and is_text(column.type):
            column = column.cast(arrow.dictionary(arrow.int32(), arrow.large_string(), column.type.ordered))
        elif is_text(column.type):
            column = column.cast("large_string")
        coded = (column if has_levels else column.dictionary_encode()).unify_dictionaries().combine_chunks()
    except arrow.ArrowNotImplementedError as error:
        raise ValueError(f"column {name!r} has the type {column.type}, which has no levels; see --exclude") from error
    labels = coded.dictionary.to_pylist()
    places = _numbers(arrow.chunked_array([coded.indices])).astype(FLOAT64)
    places[np.isin(places, [k for k, label in enumerate(labels) if label is None or label != label])] = np.nan
    return Decoded(places[:, None], (name,), list(map(str, labels)), is_ordered=has_levels)


def _as_vectors(column: Any, name: Any) -> Decoded:
    lengths = _lengths(column)
    is_present = ~np.isnan(lengths)
    width = int(lengths[is_present][0]) if is_present.any() else 0
    if not width or (lengths[is_present] != width).any():
        row = int(np.argmax(is_present & (lengths != (width or -1))))
        raise ValueError(f"the lists in column {name!r} are empty or differ in length, as in row {row}; see --exclude")
    values = _numbers(import_extra("pyarrow.compute", "io").list_flatten(column)).reshape(-1, width)
    if not is_present.all():
        present = values
        values = np.full((len(lengths), width), np.nan, np.result_type(values, np.float32))
        values[is_present] = present
    return Decoded(values, tuple(f"{name}_{k}" for k in range(width)))
