"""The inverse of a sparse AᵀA with very many columns, such as fixed effects, with no d×d matrix.

The *effects* are the dummies and the rare columns. Elimination and conjugate gradients solve for them. The other
columns are *explicit*: the effects are projected out of them (Frisch, Waugh and Lovell), and what is left gets a factor
and a rank like any small matrix. So a control with a large offset keeps its digits.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backends.algebra import HOST
from .._backends.numpy_backend import NumpyBackend
from .._base.device import is_sparse, to_host
from .._base.memory import host_memory, require_memory
from .._base.types import Array, HostArray, lazy
from .._data.checked import CheckedMatrix
from .._data.passes import gram_times, product_rows
from .._data.rows import Rows, RowSet, plain_rows
from .factor import Factor
from .factorize import factorize
from .gram import gram_of
from .null_space import Exchange, dependent_columns
from .roots import InverseRoot
from .sparse_equations import Nullity, SparseEquations

_PAIRS_PER_ENTRY = 32  # up to this many entries a row, the sparse AᵀA costs less than an iteration on A itself
_RARE = 1 / 16  # of the rows. At most 16 columns for each entry of a row can be more common
_VECTORS_ALIVE = 8  # (d, explicit) arrays, in the iteration
_ONE_GRAM = 1e-5  # the least eigenvalue at which one Gram matrix of unit columns still has ten digits

_NO_PASS = 1e-3  # the same for the sparse Gram matrix, whose long sums lose two digits more
_GRAM_ROUNDING = 1e-14  # a smaller eigenvalue of it is unknown
_NAMED_ENTRIES = 2**24  # in a basis of the effects' null space; beyond, its dependent columns are only counted
_SPARE_PROBES = 4  # beyond the nullity, so that random vectors surely span the null space
_NULL_ROUNDING = 1e-7  # that the iteration leaves in a unit null vector

_NO_COLUMNS = np.empty(0, np.int64)


def _census_of(rows: Rows[object]) -> HostArray:
    """For each column, the entries that are not 0, and those that are not 1 either."""

    def work(span: range) -> Array:
        block = rows.block(span, rows.dtype)
        if not is_sparse(block):
            return rows.backend.xp.stack([(block != 0).sum(axis=0), ((block != 0) & (block != 1)).sum(axis=0)])
        block = to_host(block)
        kinds = (block.data != 0), (block.data != 0) & (block.data != 1)
        return np.array([np.bincount(block.indices[kind], minlength=rows.d) for kind in kinds])

    return to_host(rows.backend.sum(work, range(rows.n), product_rows(rows, 1)))


class Census(NamedTuple):
    stored: HostArray  # each column's entries that are not 0
    numbers: HostArray  # and those that are not 1 either

    @classmethod
    def of(cls, rows: RowSet[object]) -> "Census":
        return cls(*rows.sum(_census_of))


def explicit_columns(rows: RowSet[object], focus: HostArray) -> HostArray:
    """A mask of the focus, and of the common columns that are no dummies. It takes a pass."""
    stored, numbers = Census.of(rows)
    explicit = (numbers > 0) & (stored >= _RARE * rows.n)
    explicit[focus] = True
    return explicit


class Dependence(NamedTuple):
    nullity: Nullity
    exchange: Exchange  # It may lack the effects' own, if there are very many.
    null: HostArray  # vectors that span the null space, or then a few random ones from it
    empty: HostArray = _NO_COLUMNS  # columns of zeros, if `exchange` leaves them out

    @property
    def dropped(self) -> HostArray:
        return np.union1d(self.exchange.dropped, self.empty) if len(self.empty) else self.exchange.dropped

    @classmethod
    def counted(cls, d: int, nullity: int) -> "Dependence":
        """Where no column is dropped."""
        return cls(Nullity.known(nullity), Exchange.none(d), np.empty((d, 0)))


class Absorbed:
    """A generalised inverse of AᵀA. It is that of the effects alone, plus root·rootᵀ."""

    def __init__(self, matrix: CheckedMatrix, explicit: HostArray) -> None:
        self._matrix = matrix
        self._places = np.flatnonzero(explicit)
        d, count = matrix.rows.d, len(self._places)
        needed = _VECTORS_ALIVE * 8 * d * count
        require_memory(f"a focus of {count} among {d} columns", needed, host_memory(), "name fewer in focus=")
        self.effects = SparseEquations(matrix, self._places.tolist(), _PAIRS_PER_ENTRY)
        self.scale = np.where(self.effects.lengths > 0, self.effects.lengths, 1.0)

        # Each column of `remainders` combines A's columns into an explicit one, of length 1, less its fit by effects.
        remainders, root = self._remainders()
        factor = self._factor_beside_effects(root)
        exchange = dependent_columns(factor, matrix.rows.dtype)
        self.root = InverseRoot(HOST, remainders @ exchange.applied(HOST, factor.whitener)[1:])
        self.amplification = factor.amplification
        dropped = self._places[exchange.dropped - 1]
        self._exchange = Exchange(dropped, remainders @ exchange.vectors[1:] * self.scale[dropped])

    def _projected(self, basis: HostArray) -> tuple[HostArray, HostArray, HostArray]:
        """Combinations of at most unit length, less their fits; and the eigenpairs of their Gram matrix."""
        rows = self._matrix.rows
        basis = basis - self.effects.solve_precisely(rows.sum(gram_times, basis), np.ones(basis.shape[1]))
        values, axes = np.linalg.eigh(to_host(gram_of(rows, basis=basis).matrix))
        return basis, values.clip(0), axes

    def _remainders(self) -> tuple[HostArray, HostArray]:
        """And a root of their Gram matrix. If they are short, both steps are done again in better coordinates."""
        basis = np.zeros((len(self.scale), len(self._places)))
        basis[self._places, np.arange(len(self._places))] = 1 / self.scale[self._places]
        if (gram := self.effects.whole_gram) is not None:  # It spares two passes, unless too much cancels.
            fitted = basis - self.effects.solve_precisely(gram @ basis, np.ones(basis.shape[1]))
            values, axes = np.linalg.eigh(fitted.T @ (gram @ fitted))
            if values[0] >= _NO_PASS:
                return fitted, (axes * np.sqrt(values)).T
        basis, values, axes = self._projected(basis)
        if values[0] >= _ONE_GRAM:
            return basis, (axes * np.sqrt(values)).T
        lengths = np.sqrt(values + _GRAM_ROUNDING)
        back = (axes * lengths).T
        basis, values, axes = self._projected(basis @ (axes / lengths))
        return basis @ back, (axes * np.sqrt(values)).T @ back

    def _factor_beside_effects(self, root: HostArray) -> Factor:
        """Of the unit explicit columns, after one that stands for all the effects. They so keep their whole length."""
        matrix = self._matrix
        is_used = self.effects.lengths[self._places] > 0
        small = np.zeros((len(root) + 1,) * 2)
        small[0] = np.r_[1.0, np.sqrt((1 - (root**2).sum(axis=0)).clip(0)) * is_used]
        small[1:, 1:] = root * is_used
        precision = matrix.input_precision.of_columns(np.r_[0, self._places])
        precision = replace(precision, epsilons=precision.epsilons * (np.arange(len(small)) > 0))
        rows = plain_rows(NumpyBackend(), small, matrix.rows.dtype)
        return factorize(CheckedMatrix(rows, labels=matrix.labels, input_precision=precision)).factor

    def solve(self, right: HostArray, lengths: HostArray) -> HostArray:
        """For right-hand sides that are Aᵀ times vectors of these lengths."""
        return self.effects.solve_precisely(right, lengths) + self.root.solve(right)

    @lazy
    def nullity(self) -> Nullity:
        return Nullity(*(count + len(self._exchange.dropped) for count in self.effects.nullity()))

    def dependence(self) -> Dependence:
        """The effects count as earlier than the explicit columns."""
        found, empty = self._dependence_of_the_others(), self.effects.empty
        if not len(empty):
            return found
        mixed = np.zeros((len(self.scale), 1))
        mixed[empty, 0] = np.random.default_rng(0).uniform(1, 2, len(empty))
        return found._replace(null=np.hstack([found.null, mixed]), empty=empty)

    def _dependence_of_the_others(self) -> Dependence:
        """Of the columns that are not empty."""
        own = self._exchange
        most = math.ceil(self.nullity.high) - len(own.dropped) - len(self.effects.empty)
        if most <= 0:
            return Dependence(self.nullity, own, own.vectors)
        count = most + _SPARE_PROBES if (most + _SPARE_PROBES) * len(self.scale) <= _NAMED_ENTRIES else _SPARE_PROBES
        unit_null = self.effects.null_vectors(count)
        if unit_null.shape[1] == count:
            return Dependence(self.nullity, own, np.hstack([unit_null / self.scale[:, None], own.vectors]))
        others = Exchange.of(unit_null, self.scale, np.full(len(self.scale), _NULL_ROUNDING))
        dropped = np.r_[others.dropped, own.dropped]
        vectors = np.hstack([others.vectors, others.applied(HOST, own.vectors)])
        order = np.argsort(dropped)
        return Dependence(
            Nullity.known(len(dropped) + len(self.effects.empty)), Exchange(dropped[order], vectors[:, order]), vectors
        )
