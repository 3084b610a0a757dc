"""The prepared matrix."""

from dataclasses import dataclass

import numpy as np

from ..._backends.protocol import Digest
from ..._base.types import HostArray, lazy
from ..._data.checked import CheckedMatrix
from ..._data.fingerprint import Fingerprints
from ..._data.rows import RowSet
from ..._linalg.factor import Factor
from .scores import Scores, histogram_of, score_total_of


@dataclass(frozen=True)
class PreparedMatrix:
    """A finite matrix with a whitener, and rows that carry scores proportional to their leverage."""

    matrix: CheckedMatrix
    factor: Factor
    rows: RowSet[Scores]
    rank: float  # with a ridge, the effective dimension
    exact: bool
    probes: int = 0  # random directions behind each score; 0 if it is a whole row norm
    digest: Digest | None = None  # of the rows, if the scores' pass found it too
    known_total: float | None = None  # of the scores, if that has been added up already
    to_scale: bool = False  # whether the scores are leverage scores as they stand

    @property
    def fingerprints(self) -> Fingerprints:
        return self.matrix.fingerprints if self.digest is None else self.matrix.fingerprints_with(self.digest)

    @lazy
    def score_total(self) -> float:
        return self.rows.sum(score_total_of) if self.known_total is None else self.known_total

    @property
    def dimension(self) -> float:
        """d, or with a ridge the effective dimension, or for a pseudo-inverse the rank."""
        return self.rank if self.matrix.ridge or self.matrix.pinv else self.rows.d

    @property
    def score_scale(self) -> float:
        """Turns the rows' scores into leverage scores."""
        if self.to_scale:
            return 1.0
        return self.rank / self.score_total if self.score_total else 0.0

    @lazy
    def profile(self) -> tuple[HostArray, HostArray]:
        """Levels of leverage, and the share of the total that rows at each level hold."""
        mass, moment = self.rows.sum(histogram_of, self.score_scale)
        used = mass > 0
        if not used.any():
            return np.zeros(1), np.ones(1)
        noise = 1 + 2 / self.probes if self.probes else 1
        return np.minimum(moment[used] / mass[used] / noise, 1.0), mass[used] / mass.sum()
