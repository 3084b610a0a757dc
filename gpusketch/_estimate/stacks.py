"""The route for a stack of problems: all at once while that settles them, and the last few one by one."""

from collections.abc import Callable

import numpy as np

from .._base.device import on_device, to_host
from .._base.errors import RankDeficientError, listing, warn
from .._base.types import FLOAT32, FLOAT64, Array, DType, HostArray
from .._data.stacks import Stack, diagonals_of
from .._linalg.factor import EPSILON, ONE_PASS_LIMIT
from .._linalg.rank import FLOAT32_FLOOR, RANK_TOLERANCE
from .._linalg.stacked import (
    Question,
    Roots,
    Tried,
    after_second_passes,
    by_cholesky,
    by_eigenvalues,
    one_pass_roundings,
)
from .job import exact_record
from .results.record import Record
from .results.stack import StackRecord

_MOST_LISTED = 10  # problems in a message


def stack_record(stack: Stack, question: Question, tol: float | None) -> StackRecord:
    g, n, d = stack.data.shape
    backend, totals = stack.backend, stack.totals
    roots = Roots.empty(backend.xp, g, d)
    placed_totals = backend.asarray(totals)

    def mean_squares(piece: Stack, at: slice | HostArray) -> Array | None:
        if piece.means is None:
            return None
        return piece.means**2 * placed_totals[at if isinstance(at, slice) else backend.asarray(at), None]

    def first_pass(piece: Stack, at: slice | HostArray, dtype: DType = FLOAT64) -> Tried:
        tried = by_cholesky(backend, piece.grams(dtype), dtype, mean_squares(piece, at), question)
        roots.ridges[at] = tried.ridges
        return tried

    def in_float32(piece: Stack, at: slice) -> None:
        tried = first_pass(piece, at, FLOAT32)
        roots.put(at, tried.lower, tried.roundings(FLOAT32, stack.longest_sum))

    def in_float64(piece: Stack, at: slice | HostArray) -> None:
        tried = first_pass(piece, at)
        roundings = one_pass_roundings(tried)
        roots.put(at, tried.lower, roundings)
        if len(weak := np.flatnonzero(np.isfinite(tried.amplifications) & np.isinf(roundings))):
            some = Tried(tried.lower[backend.asarray(weak)], tried.ridges[weak], tried.amplifications[weak])
            places = np.arange(at.start, at.stop)[weak] if isinstance(at, slice) else at[weak]
            roots.put(places, *after_second_passes(piece[weak], some))

    def if_only_dependent(piece: Stack, at: HostArray) -> None:
        removed = mean_squares(piece, at)
        found = by_eigenvalues(to_host(piece.grams()), np.zeros(1) if removed is None else to_host(removed), question)
        leftovers = np.sqrt(to_host(diagonals_of(piece.grams(bases=backend.asarray(found.null))).sum(axis=1)))
        floor = FLOAT32_FLOOR if stack.dtype == FLOAT32 else RANK_TOLERANCE
        is_settled = (found.amplifications <= ONE_PASS_LIMIT) & (leftovers <= floor) & (found.ranks > 0)
        roots.put(at, found.lower, np.where(is_settled, EPSILON * found.amplifications**2, np.inf))
        roots.ranks[at] = found.ranks

    def alone(k: int) -> Record:
        matrix = stack.problem(k, question.ridge).regularised(question.damp, question.pinv)
        matrix.require_tall()
        return exact_record(matrix)

    if tol is not None and stack.dtype == FLOAT32:
        stack.run(in_float32)
        stack.run(in_float64, roots.open(min(tol, 0.5)))
    else:
        stack.run(in_float64)
    if not question.is_regularised:
        stack.run(if_only_dependent, roots.open())
    settle_the_rest(roots, alone, question, stack.name)
    if tol is not None and (worst := roots.roundings.max()) > tol:
        warn(f"tol={tol:g} was not reached: rounding alone leaves an error of about {worst:.2g}")
    means = None if stack.means is None else to_host(stack.means)
    return StackRecord(roots, means, totals, np.full(g, n), stack.dtype, backend.name)


def settle_the_rest(roots: Roots, alone: Callable[[int], Record], question: Question, name: str) -> None:
    """One problem after another. Unless a pseudo-inverse will do, one error names all that are singular."""
    g, d, _ = roots.lower.shape
    errors: dict[int, RankDeficientError] = {}

    def settle(k: int) -> None:
        try:
            record = alone(k)
        except RankDeficientError as error:
            errors[k] = error
            return
        lower = record.lower if on_device(roots.lower) else to_host(record.lower)
        roots.put(slice(k, k + 1), lower[None], np.array([record.rounding]))
        roots.ranks[k], roots.ridges[k] = record.rank, record.settings["ridge"]

    known = [] if question.pinv else np.flatnonzero((roots.ranks < d) & np.isfinite(roots.roundings)).tolist()
    for k in [*known[:1], *roots.open().tolist()]:
        settle(k)
    if errors:
        problems = sorted({*known, *errors})
        first = errors[min(errors)]
        listed = listing(list(map(str, problems[:_MOST_LISTED])), len(problems))
        raise RankDeficientError(
            f"{len(problems):,} of the {g:,} problems in {name} have no inverse: {listed}. {first}",
            first.columns,
            problems,
        )
