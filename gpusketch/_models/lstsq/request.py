"""What a least-squares solve is asked for, and what it gives."""

from collections.abc import Callable
from dataclasses import dataclass

from ..._backends.protocol import ignore
from ..._base.random import Seeding, seeding_from
from ..._base.types import HostArray, Seed, lazy
from ..._linalg.absorbed import Dependence
from ..._linalg.roots import InverseColumns, InverseRoot
from ..._linalg.sparse_equations import SparseEquations
from ..._sketch.families.base import Family
from .refinement import Refined


@dataclass(frozen=True)
class Variances:
    """What a regression wants to know of the inverse. Dependent columns are then dropped."""

    positions: HostArray  # of its diagonal entries
    is_focused: bool  # whether the caller has chosen them
    tol: float | None = None  # where the diagonal alone will do, and may be off by this much
    needs_root: bool = False  # of the whole inverse, as leverage does


@dataclass(frozen=True, kw_only=True)
class Request:
    rng: Seed = None
    accuracy: float = 0.0  # of ‖A·x‖; with 0, rounding sets it
    automatic: bool = True
    family: Family | None = None  # of an averaged preconditioner
    m: int | None = None
    q: int | None = None
    variances: Variances | None = None
    after_pass: Callable[[int], object] = ignore

    def __post_init__(self) -> None:
        if self.rng is not None:  # A bad one shows, and a Generator moves on, whatever the route.
            _ = self.seeding

    @lazy
    def seeding(self) -> Seeding:
        return seeding_from(self.rng)


@dataclass(frozen=True)
class KnownInverse:
    """The answer to `Variances`."""

    deviations: HostArray  # √Q_jj of the wanted coefficients
    error: float  # relative, of their squares
    # One of these two is there.
    columns: InverseColumns | None = None
    root: InverseRoot | None = None  # of Q; or beside `effects`, of its part that the other columns add
    effects: SparseEquations | None = None


@dataclass(frozen=True)
class Solution:
    route: str
    refined: Refined  # Its x is 0 for a dropped column.
    dependence: Dependence
    inverse: KnownInverse | None = None
