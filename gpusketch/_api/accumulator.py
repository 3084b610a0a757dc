"""Rows that arrive in batches."""

import io
import threading
from collections import Counter
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np

from .._backends.choice import requested_backend, within_device_memory
from .._backends.protocol import Precision
from .._base.checks import check_integer, check_optional_integer, check_switch
from .._base.device import to_host
from .._base.files import PathLike, as_path, replacing
from .._base.random import seeding_from
from .._base.types import Array, Seed, T, public
from .._data.checked import check_matrix
from .._data.inputs import Residence, column_names
from .._estimate.results.estimate import Estimate
from .._estimate.results.stack import EstimateStack
from .._estimate.streams.batches import FlatBatch, Waiting, flattened
from .._estimate.streams.given import state_from
from .._estimate.streams.gram import GramSum
from .._estimate.streams.lean import LeanSum
from .._estimate.streams.saving import dump_state, parse_state
from .._estimate.streams.sketches import Drawing, SketchSum
from .._estimate.streams.stack import StackState
from .._estimate.streams.state import Contents, State
from .._linalg.stacked import check_question
from .._sketch.families.base import Family, family_settings, scoring_of, size_range
from .._sketch.families.registry import FAMILIES, ONE_PASS, family_from

_METHODS = ", ".join(map(repr, ("exact", *ONE_PASS)))


def _checked_precision(precision: Any, drawing: Drawing | None) -> Precision | None:
    """It also takes the float dtypes of NumPy, CuPy and PyTorch."""
    if precision is None:
        return None
    name = getattr(precision, "__name__", str(precision)).removeprefix("torch.")
    if name not in ("8bit", "16bit", "float32", "float64"):
        raise ValueError(
            f"precision must be None, '8bit', '16bit', 'float32' or 'float64', got precision={precision!r}"
        )
    if drawing is not None:
        raise ValueError("precision= is for method='exact'; leave it out, since sketches are summed in float64")
    return Precision(name)


def _contents_of(state: State) -> Contents:
    return _filled(state.contents).settled()


def _filled(sums: T | None) -> T:
    if sums is None:
        raise ValueError("the accumulator has no rows yet; call update() first")
    return sums


@public
class Accumulator:
    """The inverse covariance of rows that are each seen once, in memory that does not grow with their number.

    Threads may share it. Their batches are added one at a time.

    Parameters
    ----------
    method : {"exact", "countsketch", "sparse_sign", "gaussian", "rademacher"} or such a family
        "exact" keeps d×d sums, and is as accurate as in memory. The others keep q sketches.
    m, q : int, optional
        The rows in a sketch, and their number: max(8·d, 64) and 100 by default.
    precision : {None, "8bit", "16bit", "float32", "float64"}
        Keep one plain running sum, which is leaner and faster. The first two round the rows at random, and multiply
        them in the backend's fastest arithmetic of that width or a finer one. ``error_of`` tells what that cost.
    stack : int, optional
        Keep that many separate problems, each with one plain sum. Batches then have the shape (stack, n, d).
    rng : int, numpy.random.Generator or None
        Accumulators that will be merged each need their own.

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> A, acc = gs.datasets.gaussian(1000, 4, rng=0) + 100, gs.Accumulator(center=True)
    >>> for batch in np.split(A, 10):
    ...     acc = acc.update(batch)
    >>> np.allclose(acc.estimate().matrix, np.linalg.inv(999 * np.cov(A.T)))
    True
    """

    def __init__(
        self,
        method: str | Family = "exact",
        m: int | None = None,
        q: int | None = None,
        *,
        center: bool = False,
        precision: str | None = None,
        stack: int | None = None,
        rng: Seed = None,
        backend: str = "auto",
    ) -> None:
        if isinstance(method, str) and method not in (*FAMILIES, "exact"):
            raise ValueError(
                f"an Accumulator takes {_METHODS}, got method={method!r}; for speed, pass precision='8bit'"
            )
        family = family_from(method)
        m = check_optional_integer("m", m)
        q = check_optional_integer("q", q)
        seeding, drawing = seeding_from(rng), None
        requested_backend(backend)
        if family is not None:
            if (name := family_settings(family, 1, 1)["method"]) not in ONE_PASS:
                why = "two passes, one for the scores and one to draw" if scoring_of(family) else "all the rows at once"
                raise ValueError(f"method={name!r} needs {why}; an Accumulator takes {_METHODS}")
            smallest, largest = size_range(family, 1)
            drawing = Drawing(family, m and check_integer("m", m, smallest, largest), q, seeding.seed, seeding.key)
        chosen = _checked_precision(precision, drawing)
        key, uses = (seeding.key, Counter([seeding.key])) if chosen and chosen.bits else (0, Counter[int]())
        center = check_switch("center", center)
        if stack is None:
            self._start_from(State(drawing, center, backend, precision=chosen, key=key, uses=uses))
        elif drawing is None:
            self._start_from(StackState(check_integer("stack", stack), center, backend, chosen))
        else:
            raise ValueError("stack= is for method='exact': sketches of small problems would be larger than their sums")

    def _start_from(self, state: State | StackState) -> None:
        self._lock = threading.RLock()
        self._keep(state)

    def _keep(self, state: State | StackState) -> None:
        self._waiting: Waiting | None
        self._state, self._waiting = state, None

    @classmethod
    def from_gram(cls, gram: Any, n: Any, *, mean: Any = None) -> Self:
        """An accumulator that holds a sum which was made elsewhere, as by ``torch.distributed.all_reduce``.

        Parameters
        ----------
        gram : array_like, (d, d) or (g, d, d)
            AᵀA, in float32 or float64. The estimate's error counts that rounding. Three dimensions are a stack.
        n : int or float
            The number of rows, or their total weight. For a stack it may have an entry for each problem.
        mean : array_like, (d,) or (g, d), optional
            The column means. `gram` is then that of the centred rows.

        Returns
        -------
        Accumulator
            It takes further batches, and merges with any exact accumulator that is centred as it is.

        Examples
        --------
        >>> import gpusketch as gs
        >>> gs.Accumulator.from_gram([[4, 0], [0, 2]], n=10).estimate().diagonal().round(9).tolist()
        [0.25, 0.5]
        """
        accumulator = cls()
        accumulator._keep(state_from(gram, n, mean))
        return accumulator

    @property
    def n(self) -> int:
        """The number of rows so far. For a stack, the most that a problem has had."""
        with self._lock:
            return self._state.n + (self._waiting.n if self._waiting else 0)

    def update(self, rows: Any, weights: Any = None, *, mask: Any = None) -> Self:
        """Add a batch. One that is refused changes nothing.

        Parameters
        ----------
        rows : array_like, (..., d)
            Anything that A may be, or empty, with any leading dimensions, as in (batch, sequence, d).
            With ``stack=g`` the first of them is g.
        weights, mask : array_like, optional
            They have the leading dimensions. Rows outside the mask are not counted, whatever they hold.

        Returns
        -------
        Accumulator
            Itself.

        Examples
        --------
        >>> import numpy as np, gpusketch as gs
        >>> gs.Accumulator().update(np.ones((2, 3, 4)), mask=[[1, 1, 0], [1, 0, 0]]).n
        3
        """
        with self._lock:
            if isinstance(self._state, StackState):
                self._keep(within_device_memory(self._state.with_batch)(rows, weights, mask))
                return self
            is_flat = type(rows) is np.ndarray and rows.ndim == 2 and mask is None
            batch = FlatBatch(rows, weights, "rows") if is_flat else flattened(rows, weights, mask)
            if not self._lets_wait(self._state, batch):
                self._settled()
                self._add(batch)
        return self

    def _lets_wait(self, state: State, batch: FlatBatch) -> bool:
        rows = batch.rows
        if state.contents is None or not Waiting.suits(rows, state.contents.tally.d):
            return False
        if self._waiting is None or not self._waiting.has_room_for(rows):
            self._settled()
            self._waiting = Waiting(rows.shape[1], rows.dtype, may_underflow=state.precision is not None)
        return self._waiting.takes(rows, batch.weights)

    def _settled(self) -> State | StackState:
        """With the rows that have waited."""
        with self._lock:
            if self._waiting is not None and self._waiting.n:
                self._add(self._waiting.batch())
            return self._state

    @within_device_memory
    def _add(self, flat: FlatBatch) -> None:
        state = cast(State, self._state)
        rows, weights, name = flat
        shape: Any = getattr(rows, "shape", (len(rows),) if isinstance(rows, list | tuple) else ())
        if len(shape) in (1, 2) and shape[0] == 0:
            if len(shape) == 2:
                state.require_fit(shape[1], column_names(rows), "this batch")
            if weights is not None and len(weights):
                raise ValueError(f"weights must have one entry for each row of the batch (0), got {len(weights)}")
            return
        batch = check_matrix(rows, weights=weights, backend=state.backend_name, name=name)
        # A stream of small batches is no small job.
        work_per_entry = batch.rows.d if state.drawing is None else 1000
        batch = batch.suited_to((state.n + batch.rows.n) * batch.rows.width * work_per_entry)
        state.add(batch, weights is not None, self._keep)

    def merge(self, other: "Accumulator") -> Self:
        """Add another accumulator's rows to this one.

        Parameters
        ----------
        other : Accumulator
            With the same settings. It is left as it is.

        Returns
        -------
        Accumulator
            Itself.

        Examples
        --------
        >>> import gpusketch as gs
        >>> acc = gs.Accumulator().update([[1, 0]]).update([[0, 2]])
        >>> gs.Accumulator().update([[3, 3]]).merge(acc).n
        3
        """
        if not isinstance(other, Accumulator):
            raise TypeError(
                f"other must be an Accumulator, got {type(other).__name__}; for a file, use Accumulator.load"
            )
        with other._lock:  # The two locks are never held at once, so two merges cannot wait for each other.
            theirs: Any = other._settled().copy()
        with self._lock:
            ours: Any = self._settled()
            if isinstance(ours, StackState) != isinstance(theirs, StackState):
                raise ValueError("only one of the accumulators has stack=; give both the same settings")
            self._keep(ours.merged(theirs))
        return self

    def estimate(self, *, ridge: float = 0.0, damp: float = 0.0, pinv: bool | float = False) -> Any:
        """The inverse from the rows so far. More may be added afterwards.

        Returns
        -------
        Estimate or EstimateStack
            The latter with ``stack=``.

        Examples
        --------
        >>> import gpusketch as gs
        >>> acc = gs.Accumulator().update([[1, 0]]).update([[0, 2]])
        >>> acc.estimate(ridge=1).diagonal().round(9).tolist()
        [0.5, 0.2]
        """
        question = check_question(ridge, damp, pinv, epsilon=0.0)
        with self._lock:
            state = self._settled()
            if isinstance(state, StackState):
                sums = _filled(state.sums)
                return EstimateStack(
                    state.record(sums, replace(question, epsilon=sums.epsilon)), Residence(sums.device)
                )
            contents = _contents_of(state)
            record = state.record(contents, question.ridge, question.damp, question.pinv)
            return Estimate(record, Residence(contents.tally.device))

    def gram(self) -> Array:
        """What `gpusketch.gram` gives for the stacked batches.

        Returns
        -------
        array, (d, d) or (g, d, d)
            In float64, but for a single problem's sum with ``precision="float32"``.

        Examples
        --------
        >>> import gpusketch as gs
        >>> acc = gs.Accumulator().update([[1, 0]]).update([[0, 2]])
        >>> acc.gram().tolist()
        [[1.0, 0.0], [0.0, 4.0]]
        """
        state = self._settled()
        if isinstance(state, StackState):
            sums = _filled(state.sums)
            return Residence(sums.device).deliver(sums.grams.copy())
        if state.drawing is not None:
            raise ValueError("a sketching accumulator keeps no Gram matrix; use method='exact', or call sketch()")
        contents = _contents_of(state)
        matrix = cast(GramSum | LeanSum, contents.sums).matrix()
        if not np.isfinite(to_host(matrix.diagonal())).all():
            raise ValueError("the Gram matrix of the stream overflows float64; rescale its columns or weights")
        return Residence(contents.tally.device).deliver(matrix)

    def sketch(self) -> Array:
        """What `gpusketch.sketch` gives for the stacked batches.

        Returns
        -------
        array, (q, m, d) or (m, d)
            The first sketch alone, if q was left out.
        """
        with self._lock:
            state = self._settled()
            if isinstance(state, StackState) or state.drawing is None:
                raise ValueError(f"method='exact' keeps no sketches; use one of {', '.join(map(repr, ONE_PASS))}")
            contents = _contents_of(state)
            stack = cast(SketchSum, contents.sums).stack
            copy = (stack if state.drawing.q else stack[0]).astype(contents.tally.dtype)
            return Residence(contents.tally.device).deliver(copy)

    def save(self, path: PathLike) -> None:
        """Write its state, atomically, for `Accumulator.load`."""
        with self._lock, replacing(as_path(path, "path")) as file:
            dump_state(file, self._settled())

    @classmethod
    def load(cls, path: PathLike, *, backend: str = "auto") -> Self:
        """An accumulator that goes on where the saved one stopped. Nothing is unpickled.

        Returns
        -------
        Accumulator
            With all its settings.
        """
        accumulator = cls(backend=backend)
        with as_path(path, "path").open("rb") as file:
            accumulator._keep(parse_state(file, str(path), backend))
        return accumulator

    def __getstate__(self) -> tuple[bytes, str]:
        with self._lock:
            dump_state(file := io.BytesIO(), self._settled())
        return file.getvalue(), self._state.backend_name

    def __setstate__(self, state: tuple[bytes, str]) -> None:
        self._start_from(parse_state(io.BytesIO(state[0]), "the pickled accumulator", state[1]))

    def __repr__(self) -> str:
        state = self._state
        method = state.drawing.family if isinstance(state, State) and state.drawing else "exact"
        lean = "" if state.precision is None else f", precision={state.precision.value!r}"
        stack = f", stack={state.g}" if isinstance(state, StackState) else ""
        return f"Accumulator({method!r}, n={self.n}, center={state.centred}{lean}{stack})"
