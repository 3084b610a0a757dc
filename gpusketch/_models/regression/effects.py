"""Fixed effects under `absorb=`: the rows that they leave nothing to learn from, and the parameters that they cost.

The conventions are the defaults of pyfixest.
"""

import itertools
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..._base.types import HostArray
from ..._data.dummies import Coded


def absorbed_positions(absorb: Any, labels: tuple[Any, ...] | None, d: int) -> tuple[int, ...]:
    """From names, or positions in X."""
    items = [absorb] if isinstance(absorb, str) or not isinstance(absorb, Iterable) else list(absorb)

    def position(item: Any) -> int:
        if labels is not None and item in labels:
            return labels.index(item)
        if isinstance(item, numbers.Integral) and not isinstance(item, bool) and -d <= int(item) < d:
            return int(item) % d
        known = f"one of {list(labels)!r:.300}" if labels else "a name, since X has none"
        raise ValueError(f"absorb holds {item!r:.100}, which is neither a position among X's {d} columns nor {known}")

    return tuple(dict.fromkeys(map(position, items)))


def informative_rows(effects: list[Coded], y: HostArray, has_weight: HostArray, limits: tuple[float, ...]) -> HostArray:
    """A mask without the singletons, and without the groups in which every y is at one of the family's `limits`."""
    kept = has_weight.copy()

    def drop_until_none_is_left(is_empty: Callable[[HostArray, int], HostArray]) -> None:
        """Leaving out one factor's groups may leave others' empty in turn."""
        clean = 0
        for codes, levels in itertools.cycle(effects):
            dropped = kept & is_empty(codes, len(levels))[codes]
            kept[dropped] = False
            clean = 1 if dropped.any() else clean + 1
            if clean >= len(effects):
                return

    def are_singletons(codes: HostArray, count: int) -> HostArray:
        return np.bincount(codes[kept], minlength=count) == 1

    def are_at_a_limit(codes: HostArray, count: int) -> HostArray:
        return np.any([np.bincount(codes[kept & (y != limit)], minlength=count) == 0 for limit in limits], axis=0)

    drop_until_none_is_left(are_singletons)
    if limits:
        drop_until_none_is_left(are_at_a_limit)
    if not kept.any():
        raise ValueError(
            "absorb= leaves no row: each is alone in a group, or in one that y predicts perfectly; absorb coarser "
            "groups"
        )
    return kept


def parameters_in(effects: list[Coded], clusters: Sequence[HostArray] = ()) -> int:
    """The factors share one constant. One that is nested in some clusters costs nothing more."""
    free = (effect for effect in effects if not any(_is_nested(effect, codes) for codes in clusters))
    return 1 + sum(len(effect.levels) - 1 for effect in free)


def _is_nested(effect: Coded, clusters: HostArray) -> bool:
    own = np.empty(len(effect.levels), clusters.dtype)
    own[effect.codes] = clusters
    return bool((own[effect.codes] == clusters).all())
