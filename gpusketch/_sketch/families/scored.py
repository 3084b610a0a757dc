"""The `leverage=` parameter of the families that sample by score."""

from collections.abc import Callable
from typing import Any, cast

from ..._base.checks import check_choice
from ..._base.device import to_host
from ..._base.types import HostArray
from ..._data.inputs import as_non_negative, as_real_array
from ..._data.rows import Rows, RowSet
from ..leverage.preparation import Scoring
from ..leverage.prepared import PreparedMatrix
from ..leverage.scores import Scores
from .base import Family

_STARVED = 1e-9  # a row this much less likely than its leverage asks is never drawn
_NEGLIGIBLE = 1e-10  # a total leverage that is only rounding


class Scored(Family):
    leverage: Any

    def __post_init__(self) -> None:
        if isinstance(self.leverage, str):
            check_choice("leverage", self.leverage, ("auto", "exact", "sketch"))
            return
        given = to_host(as_real_array(self.leverage, "leverage"))
        if given.ndim != 1 or not given.size:
            raise ValueError(f"leverage must be 'auto', 'exact', 'sketch' or one score a row, got shape {given.shape}")
        scores = as_non_negative(given, "leverage", len(given)).copy()
        if not scores.any():
            raise ValueError("leverage is zero for every row; give positive scores, or leverage='auto'")
        scores.flags.writeable = False
        object.__setattr__(self, "leverage", scores)

    @property
    def _scoring(self) -> Scoring:
        return cast(Scoring, self.leverage) if isinstance(self.leverage, str) else "given"

    def _scored_rows(self, prepared: PreparedMatrix) -> RowSet[Scores]:
        if isinstance(self.leverage, str):
            return prepared.rows
        if len(self.leverage) != prepared.rows.n:
            raise ValueError(f"leverage has {len(self.leverage)} scores, but A has {prepared.rows.n} rows")
        shares = self._shares()
        starved = prepared.rows.each(_starved_rows, shares, prepared.score_scale)
        if sum(total for _, _, total in starved) > _NEGLIGIBLE:
            _, row, _ = max(starved)
            raise ValueError(
                f"leverage[{row}]={self.leverage[row]:g}, but row {row} of A is not zero: a row with a zero score "
                "is never sampled, and the estimate would be wrong. Give it a positive score, or use leverage='auto'"
            )
        return prepared.rows.map(_with_given_scores, shares)

    def _shares(self) -> HostArray:
        shares = self.leverage / self.leverage.max()
        shares /= shares.sum()
        return shares

    def _starvation(self, prepared: Callable[[], PreparedMatrix]) -> float:
        if isinstance(self.leverage, str) or not prepared().score_total:
            return 1.0
        found = prepared()
        return max(found.rows.each(_largest_shortfall, self._shares(), found.score_total, _NEGLIGIBLE / found.rows.d))

    def _score_mismatch(self, prepared: PreparedMatrix) -> float:
        """Roughly the largest relative gap, in any direction, between the scores and true leverage."""
        if self._scoring == "given":
            return 10.0
        return 0.0 if prepared.exact else 2.0


def _with_given_scores(rows: Rows[object], shares: HostArray) -> Rows[Scores]:
    return rows.knowing(Scores(rows.backend.asarray(shares[rows.offset : rows.offset + rows.n])))


def _largest_shortfall(rows: Rows[Scores], shares: HostArray, total: float, floor: float) -> float:
    return float((rows.facts.values / (_with_given_scores(rows, shares).facts.values + floor)).max()) / total


def _starved_rows(rows: Rows[Scores], shares: HostArray, scale: float) -> tuple[float, int, float]:
    """Among rows that would never be drawn: the largest leverage, its row, and their total leverage."""
    found = rows.facts.values
    given = _with_given_scores(rows, shares).facts.values
    missed = found * (given < found * (scale * _STARVED / rows.d))
    return float(missed.max()), rows.offset + int(missed.argmax()), float(missed.sum()) * scale
