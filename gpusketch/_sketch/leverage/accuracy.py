"""How many random probes give a leverage score a stated accuracy."""

import bisect
from dataclasses import dataclass

MOST_PROBES = 10**7  # only the end of the search: so many would take days
_SPENT = 0.8  # of the allowed risk; the rest is for what the distributions leave out


@dataclass(frozen=True)
class Accuracy:
    """Each score is within a factor 1 + tol of the true one, with probability `confidence`."""

    tol: float
    confidence: float

    def probes(self, spare_rows: float = 1e12) -> int:
        """With k probes, a score is the true one times χ²_k / k. A sketch of d + spare_rows rows divides by another."""
        from scipy.special import fdtr, fdtrc

        def is_enough(k: int) -> bool:
            risk = fdtr(k, spare_rows, 1 / (1 + self.tol)) + fdtrc(k, spare_rows, 1 + self.tol)
            return bool(risk <= _SPENT * (1 - self.confidence))

        return bisect.bisect_left(range(MOST_PROBES), True, lo=4, key=is_enough)
