"""The Walsh-Hadamard transform, on panels that fit the cache."""

from typing import Any

from .jit import kernel
from .simd import butterflies

_two, _four, _eight = butterflies(2), butterflies(4), butterflies(8)


@kernel
def transform_panels(values: Any, packed: Any, width: int, first: int, last: int) -> None:
    """Transform along the middle axis, for panels first, ..., last - 1 of `width` entries of the last axis.

    Rows a power of two apart would share a few cache sets, so the first levels write a packed copy of
    the panel, and the last ones write it back.
    """
    _, length, inner = values.shape
    flat = values.reshape(-1)
    panels = -(-inner // width)
    for task in range(first, last):
        corner = task // panels * length * inner + task % panels * width
        size = min(width, inner - task % panels * width)
        done = 1
        while done < length:
            radix = min(8, length // done)
            source, start, pitch = (flat, corner, inner) if done == 1 else (packed, 0, size)
            out, at, out_pitch = (flat, corner, inner) if done * radix == length else (packed, 0, size)
            for group in range(0, length, done * radix):
                for row in range(group, group + done):
                    to = at + row * out_pitch
                    origin = start + row * pitch
                    if radix == 8:
                        _eight(out, to, done * out_pitch, source, origin, done * pitch, size)
                    elif radix == 4:
                        _four(out, to, done * out_pitch, source, origin, done * pitch, size)
                    else:
                        _two(out, to, done * out_pitch, source, origin, done * pitch, size)
            done *= radix
