"""What a GPU's arithmetic and memory can do, by its compute capability. It comes from NVIDIA's data sheets."""

import math
from typing import NamedTuple

from ..._base.types import FLOAT64, DType, is_half
from ..protocol import Balance


class Card(NamedTuple):
    """Multiply-adds in one clock of one multiprocessor, for dense products with sums in 32 bits or more."""

    float32: float
    tf32: float  # that of float32 where there is none
    half: float
    int8: float
    memory_bytes: float  # that the device's memory delivers meanwhile, for each multiprocessor
    float64_gain: float = 1.0  # of its tensor cores, over the rate that the device itself reports


# A device goes by the last entry that its capability has reached.
_CARDS = {
    0: Card(float32=128, tf32=128, half=128, int8=128, memory_bytes=8),  # no tensor cores
    70: Card(float32=64, tf32=64, half=512, int8=256, memory_bytes=7.4),  # V100
    75: Card(float32=64, tf32=64, half=512, int8=1024, memory_bytes=5),  # T4
    80: Card(float32=64, tf32=512, half=1024, int8=2048, memory_bytes=10, float64_gain=2),  # A100
    86: Card(float32=128, tf32=128, half=256, int8=1024, memory_bytes=6.7),  # RTX 3090
    89: Card(float32=128, tf32=128, half=256, int8=1024, memory_bytes=3.1),  # RTX 4090
    90: Card(float32=128, tf32=1024, half=2048, int8=4096, memory_bytes=14, float64_gain=2),  # H100, and later ones
    120: Card(float32=128, tf32=128, half=256, int8=1024, memory_bytes=4.4),  # RTX 5090
}
# For every card, since no choice is sensitive to them.
_DRAW_BYTES, _PAIR_BYTES = 200, 10  # what a draw and an atomic add take, as bytes from memory
_HOST_CLOCKS = 1.5  # of one multiprocessor among a hundred, for a multiply-add on the host


def balance_for(capability: int, float32_over_float64: int, stored: DType) -> Balance:
    """For a matrix that is `stored` in this dtype."""
    card = _CARDS[max(known for known in _CARDS if known <= capability)]
    float64 = card.float32 / float32_over_float64 * card.float64_gain
    byte = float64 / card.memory_bytes
    single = float64 / card.float32
    # The rows are read twice, and their integers are written, and read about twice.
    rounding = byte * (2 * stored.itemsize + 4) if capability >= 75 else math.inf
    return Balance(
        read=byte * stored.itemsize,
        draw=byte * _DRAW_BYTES,
        pair=byte * _PAIR_BYTES,
        host=float64 * _HOST_CLOCKS,
        single=single,
        scan=math.inf,
        own=float64 / card.half if is_half(stored) else single,
        tf32=float64 / card.tf32,
        probe=1.0 if stored == FLOAT64 else single,
        eight_bits=float64 / card.int8,
        sixteen_bits=float64 / card.half,
        rounding=rounding,
    )
