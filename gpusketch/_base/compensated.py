"""Sums with twice the digits of float64. np.longdouble has no more than float64 on Windows and Apple silicon."""

from dataclasses import dataclass

from .types import Array, Scalar


@dataclass(frozen=True)
class Compensated:
    high: Array
    low: Scalar = 0.0

    def __add__(self, other: "Compensated") -> "Compensated":
        total = self.high + other.high
        taken = total - self.high
        return Compensated(total, self.low + other.low + ((self.high - (total - taken)) + (other.high - taken)))

    @property
    def value(self) -> Array:
        return self.high + self.low
