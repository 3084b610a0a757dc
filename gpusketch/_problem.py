"""A checked matrix with its ridge, weights and seed, placed on a backend."""

from dataclasses import dataclass, replace
from typing import Any

from ._backends import place, requested_backend
from ._checks import check_number
from ._errors import RankDeficientError
from ._factor import Factor, factorize
from ._fingerprint import fingerprints
from ._inputs import Labels, as_input, as_non_negative, is_dask_array, working_dtype
from ._random import Seeding, seeding_from
from ._residence import Residence
from ._rows import Rows, RowSet, require_finite
from ._scores import Geometry, accurate_geometry, coarse_geometry, exact_geometry
from ._types import Seed, lazy

_TINY_ENTRIES = 2e6
_TINY_WORK = 3e8  # in multiply-adds, counting a draw as 100; about half a second of NumPy


@dataclass(frozen=True)
class Problem:
    rows: RowSet
    ridge: float
    seeding: Seeding
    labels: Labels
    residence: Residence
    backend_name: str  # as requested
    leverage: str = "auto"  # how to get scores: "auto", "exact", "sketch", or "given" by the caller
    provisional: bool = False  # "auto" chose NumPy only because A is small

    @property
    def key(self) -> int:
        return self.seeding.key

    @lazy
    def fingerprints(self) -> tuple[str, str | None]:
        return fingerprints(self.rows)

    def require_finite(self) -> RowSet:
        return self.rows if "geometry" in vars(self) else self._checked_rows  # scoring reads every entry

    @lazy
    def _checked_rows(self) -> RowSet:
        self.rows.each(require_finite, self.labels)
        return self.rows

    @lazy
    def geometry(self) -> Geometry:
        if self.leverage == "exact":
            return exact_geometry(self.rows, self.ridge, self.labels)
        if self.leverage == "sketch":
            return accurate_geometry(self.rows, self.ridge, self.labels, self.key)
        probes = 4 if self.leverage == "given" else 16  # given scores are only being checked
        return coarse_geometry(self.rows, self.ridge, self.labels, self.key, probes)

    def with_geometry(self, geometry: Geometry) -> "Problem":
        problem = replace(self)
        vars(problem)["geometry"] = geometry
        return problem

    @lazy
    def exact_factor(self) -> Factor:
        factor = factorize(self.rows, self.ridge, self.labels)
        factor.require_full_rank(self.labels, self.ridge)
        return factor

    @property
    def dimension(self) -> float:
        """d, or with a ridge the effective dimension."""
        return self.geometry.dimension if self.ridge else self.rows.d

    def require_tall(self) -> None:
        n, d, name = self.rows.n, self.rows.d, self.labels.name
        if n < d and not self.ridge:
            raise RankDeficientError(
                f"{name} is wide: it has {n} rows and {d} columns, so the columns are dependent. "
                f"Pass {name}.T if its rows are the variables, or ridge= greater than 0",
                [self.labels.column(j) for j in range(d)],
            )

    def suited_to(self, work: float, *, last: bool = False) -> "Problem":
        """The same problem on a faster backend, if this much work repays the wait. `last` makes the choice final."""
        if not self.provisional or work <= _TINY_WORK:
            return replace(self, provisional=False) if last and self.provisional else self
        rows = self.rows
        assert isinstance(rows, Rows)
        backend, data = place("auto", rows.data, rows.dtype)
        weights = None if rows.root_weights is None else backend.asarray(rows.root_weights)
        return replace(self, rows=Rows(data, rows.dtype, weights, backend=backend), provisional=False)


def make_problem(
    A: Any,
    *,
    ridge: float = 0.0,
    weights: Any = None,
    rng: Seed = 0,
    backend: str = "auto",
    name: str = "A",
    client: Any = None,
) -> Problem:
    ridge, local_name, seeding = (
        check_number("ridge", ridge, allow_zero=True),
        requested_backend(backend),
        seeding_from(rng),
    )
    if is_dask_array(A):
        from ._dask.chunked import chunked_rows

        return Problem(
            chunked_rows(A, name, weights, backend, client), ridge, seeding, Labels(name), Residence(), backend
        )
    checked = as_input(A, name)
    data, dtype = checked.data, working_dtype(checked.data.dtype)
    weights = None if weights is None else as_non_negative(weights, "weights", data.shape[0])
    tiny = local_name == "auto" and not checked.residence.device and data.size <= _TINY_ENTRIES
    chosen, data = place(backend, data, dtype, tiny=tiny)
    rows = Rows(data, dtype, None if weights is None else chosen.xp.sqrt(chosen.asarray(weights)), backend=chosen)
    return Problem(rows, ridge, seeding, checked.labels, checked.residence, backend, provisional=tiny)
