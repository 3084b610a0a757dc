"""The facts about a sketch family that its error bounds need, and that stored results hold."""

from typing import NamedTuple

SCORE_DOUBT = 3.0  # how far a coarse score may fall short: χ²₁₆/16 is below a third for 1 row in 170


class Tails(NamedTuple):
    """What a family's structure says about events too rare to be seen in a few thousand sketched rows."""

    peak: float = 0.0  # with independent rows: the most that one row of A adds to a sketch row's whitened square
    heaviest_entry: float | None = None  # with columns of length 1: the most leverage that one entry of S carries

    def joined(self, other: "Tails") -> "Tails":
        """For sketches of both kinds together. The bound for independent rows is the wider one."""
        if self.heaviest_entry is None or other.heaviest_entry is None:
            return Tails(max(self.peak, other.peak))
        return Tails(heaviest_entry=max(self.heaviest_entry, other.heaviest_entry))
