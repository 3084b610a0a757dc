"""What a regression is asked for, and what a least-squares fit gives the errors to work from."""

from collections.abc import Callable
from dataclasses import dataclass

from ..._base.random import Seeding
from ..._base.types import HostArray
from ..._linalg.roots import InverseRoot
from ..._linalg.sparse_equations import Nullity, SparseEquations
from .sandwich import InverseColumns


@dataclass(frozen=True)
class FitOptions:
    positions: HostArray  # of the coefficients whose errors are wanted
    is_focused: bool  # whether the caller has chosen them
    errors: str  # "classical", "clustered", or "HC0" to "HC3"
    tol: float | None
    seeding: Seeding
    after_pass: Callable[[int], object]

    @property
    def needs_leverage(self) -> bool:
        return self.errors in ("HC2", "HC3")


@dataclass(frozen=True)
class Fit:
    x: HostArray  # 0 for a column that was left out
    dropped: HostArray  # the positions of those
    nullity: Nullity
    residual_norm: float
    converged: bool
    deviations: HostArray  # √Q_jj of the wanted coefficients
    error: float  # relative, of their squares
    # One of these is there where the errors need it.
    columns: InverseColumns | None = None
    root: InverseRoot | None = None  # of Q; or beside `others`, of its part that the focus adds
    others: SparseEquations | None = None  # for the columns outside the focus
