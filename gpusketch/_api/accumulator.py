"""Rows that arrive in batches."""

import io
from collections import Counter
from typing import Any, Self, cast

import numpy as np

from .._backends.choice import requested_backend, within_device_memory
from .._backends.protocol import Precision
from .._base.checks import check_integer, check_number, check_optional_integer, check_switch
from .._base.device import to_host
from .._base.files import PathLike, as_path, replacing
from .._base.random import seeding_from
from .._base.types import Array, Seed, public
from .._data.checked import check_matrix
from .._data.inputs import Residence, column_names
from .._estimate.results.estimate import Estimate
from .._estimate.streams.batches import flattened
from .._estimate.streams.gram import GramSum
from .._estimate.streams.lean import LeanSum
from .._estimate.streams.saving import dump_state, parse_state
from .._estimate.streams.sketches import Drawing, SketchSum
from .._estimate.streams.state import Contents, State
from .._sketch.families.base import Family, family_settings, scoring_of, size_range
from .._sketch.families.registry import ONE_PASS, family_from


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


@public
class Accumulator:
    """The inverse covariance of rows that are each seen once, in memory that does not grow with their number.

    Parameters
    ----------
    method : "exact", "countsketch", "sparse_sign", "gaussian", "rademacher", or a value of those families
        "exact" keeps d×d sums, and is as accurate as in memory. The others keep q sketches.
    m, q : int, optional
        The rows in a sketch, and their number: max(8·d, 64) and 100 by default.
    precision : {None, "8bit", "16bit", "float32", "float64"}
        Keep one plain running sum, which is leaner and faster. The first two round the rows at random, and multiply
        them in the backend's fastest arithmetic of that width or a finer one. ``error_of`` tells what that cost.
    center, rng, backend
        As in `inverse_covariance`. Accumulators that will be merged each need their own `rng`.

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
        rng: Seed = None,
        backend: str = "auto",
    ) -> None:
        family = family_from(method)
        m = check_optional_integer("m", m)
        q = check_optional_integer("q", q)
        seeding, drawing = seeding_from(rng), None
        requested_backend(backend)
        if family is not None:
            if (name := family_settings(family, 1, 1)["method"]) not in ONE_PASS:
                why = "two passes, one for the scores and one to draw" if scoring_of(family) else "all the rows at once"
                raise ValueError(
                    f"method={name!r} needs {why}; an Accumulator takes 'exact', {', '.join(map(repr, ONE_PASS))}"
                )
            smallest, largest = size_range(family, 1)
            drawing = Drawing(family, m and check_integer("m", m, smallest, largest), q, seeding.seed, seeding.key)
        chosen = _checked_precision(precision, drawing)
        key, uses = (seeding.key, Counter([seeding.key])) if chosen and chosen.bits else (0, Counter[int]())
        self._state = State(drawing, check_switch("center", center), backend, precision=chosen, key=key, uses=uses)

    @property
    def n(self) -> int:
        """The number of rows so far."""
        return self._state.n

    @within_device_memory
    def update(self, rows: Any, weights: Any = None, *, mask: Any = None) -> Self:
        """Add a batch, which may be anything that A may be, or empty. One that is refused changes nothing.

        It may have any leading dimensions, as in (batch, sequence, d). `weights` and `mask` have those. Rows outside
        the mask are not read and not counted.
        """
        rows, weights, name = flattened(rows, weights, mask)
        shape: Any = getattr(rows, "shape", (len(rows),) if isinstance(rows, list | tuple) else ())
        if len(shape) in (1, 2) and shape[0] == 0:
            if len(shape) == 2:
                self._state.require_fit(shape[1], column_names(rows), "this batch")
            if weights is not None and len(weights):
                raise ValueError(f"weights must have one entry for each row of the batch (0), got {len(weights)}")
            return self
        batch = check_matrix(rows, weights=weights, backend=self._state.backend_name, name=name)
        # A stream of small batches is no small job.
        batch = batch.suited_to(
            (self.n + batch.rows.n) * batch.rows.width * (batch.rows.d if self._state.drawing is None else 1000)
        )
        self._state = self._state.with_batch(batch, weights is not None)
        return self

    def merge(self, other: "Accumulator") -> Self:
        """Add another accumulator's rows to this one. The other is left as it is."""
        if not isinstance(other, Accumulator):
            raise TypeError(
                f"other must be an Accumulator, got {type(other).__name__}; for a file, use Accumulator.load"
            )
        self._state = self._state.merged(other._state)
        return self

    def _contents(self) -> Contents:
        if self._state.contents is None:
            raise ValueError("the accumulator has no rows yet; call update() first")
        return self._state.contents.settled()

    def estimate(self, *, ridge: float = 0.0, damp: float = 0.0, pinv: bool = False) -> Estimate:
        """The estimate from the rows so far, with the options of `inverse_covariance`. More may be added afterwards."""
        ridge = check_number("ridge", ridge, allow_zero=True)
        damp = check_number("damp", damp, allow_zero=True)
        pinv = check_switch("pinv", pinv)
        contents = self._contents()
        return Estimate(self._state.record(contents, ridge, damp, pinv), Residence(contents.tally.device))

    def gram(self) -> Array:
        """What `gpusketch.gram` gives for the stacked batches: in float64, unless `precision` is float32."""
        if self._state.drawing is not None:
            raise ValueError("a sketching accumulator keeps no Gram matrix; use method='exact', or call sketch()")
        contents = self._contents()
        matrix = cast(GramSum | LeanSum, contents.sums).matrix()
        if not np.isfinite(to_host(matrix.diagonal())).all():
            raise ValueError("the Gram matrix of the stream overflows float64; rescale its columns or weights")
        return Residence(contents.tally.device).deliver(matrix)

    def sketch(self) -> Array:
        """What `gpusketch.sketch` gives for the stacked batches: (q, m, d), or the first sketch if q was left out."""
        if self._state.drawing is None:
            raise ValueError(f"method='exact' keeps no sketches; use one of {', '.join(map(repr, ONE_PASS))}")
        contents = self._contents()
        stack = cast(SketchSum, contents.sums).stack
        return Residence(contents.tally.device).deliver(
            (stack if self._state.drawing.q else stack[0]).astype(contents.tally.dtype)
        )

    def save(self, path: PathLike) -> None:
        """Write one .npz file, atomically and under exactly this name."""
        with replacing(as_path(path, "path")) as file:
            dump_state(file, self._state)

    @classmethod
    def load(cls, path: PathLike, *, backend: str = "auto") -> Self:
        """An accumulator that goes on where the saved one stopped. Nothing is unpickled."""
        accumulator = cls(backend=backend)
        with as_path(path, "path").open("rb") as file:
            accumulator._state = parse_state(file, str(path), backend)
        return accumulator

    def __getstate__(self) -> tuple[bytes, str]:
        dump_state(file := io.BytesIO(), self._state)
        return file.getvalue(), self._state.backend_name

    def __setstate__(self, state: tuple[bytes, str]) -> None:
        self._state = parse_state(io.BytesIO(state[0]), "the pickled accumulator", state[1])

    def __repr__(self) -> str:
        drawing, precision = self._state.drawing, self._state.precision
        method = "exact" if drawing is None else drawing.family
        lean = "" if precision is None else f", precision={precision.value!r}"
        return f"Accumulator({method!r}, n={self.n}, center={self._state.centred}{lean})"
