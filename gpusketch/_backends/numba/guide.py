"""The sampler's guide table, by one walk along the edges."""

from typing import Any

from numba import uint64

from .jit import kernel


@kernel
def fill_guide(guide: Any, edges: Any, shift: int) -> None:
    """`guide` starts as zeros. Each edge marks the first point that it reaches, and the marks are carried on."""
    for i in range(len(edges)):
        first = (edges[i] - edges[0] + (1 << shift) - 1) >> shift
        if first < len(guide):
            guide[uint64(first)] = i
    latest = guide[0]
    for k in range(len(guide)):
        latest = max(latest, guide[k])
        guide[k] = latest
