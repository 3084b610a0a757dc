"""The result of `bias_study`, as a table, a DataFrame or a figure."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

from ..._base.errors import import_extra
from ..._base.types import public

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


@public
@dataclass(frozen=True)
class StudyRow:
    """One method at one size. Errors are true spectral errors, and NaN if every sketch was singular."""

    method: str
    m: int
    q: int
    single_error: float  # of one inverse: the median over the first 25 sketches
    error: float  # of the average of all q
    noise: float  # what `error` would be with no bias
    bias: float  # the part of `error` that noise cannot explain; 0 unless it stands clear of the noise
    best_bias: float  # the same under the best scalar
    gamma: float  # the scalar that was used
    best_gamma: float  # the best one; with a ridge, gamma times the best rescaling of the average
    rejected: float  # the share of singular sketches
    seconds: float  # for all q sketches, without preparation
    curve: tuple[tuple[int, float], ...]  # (sketches, error of their average), as q doubles


COLUMNS = tuple(field.name for field in fields(StudyRow) if field.name != "curve")


def _cell(name: str, value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "-"
    if name.endswith("bias") and value == 0:
        return "in noise"
    return format(value, {"rejected": ".1%", "gamma": ".4f", "best_gamma": ".4f"}.get(name, ".3g"))


@public
@dataclass(frozen=True, repr=False)
class BiasStudy:
    """A sequence of `StudyRow`, by method and then by size. It prints as a table."""

    rows: tuple[StudyRow, ...]

    def __iter__(self) -> Iterator[StudyRow]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> StudyRow:
        return self.rows[index]

    def __repr__(self) -> str:
        columns = [[name, *(_cell(name, getattr(row, name)) for row in self)] for name in COLUMNS]
        padded = [
            [(cell.ljust if cells[0] == "method" else cell.rjust)(max(map(len, cells))) for cell in cells]
            for cells in columns
        ]
        return "\n".join("  ".join(line) for line in zip(*padded, strict=True))

    def to_frame(self, *, curves: bool = False) -> "DataFrame":
        """A pandas DataFrame with a row for each method and size, or with `curves` for each q along the way."""
        frame = import_extra("pandas", "io").DataFrame
        if curves:
            points = [(row.method, row.m, *point) for row in self for point in row.curve]
            return frame(points, columns=["method", "m", "q", "error"])
        return frame({name: [getattr(row, name) for row in self] for name in COLUMNS})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the error of the average against q, on new or given Matplotlib axes, and return them."""
        if ax is None:
            _, ax = import_extra("matplotlib.pyplot", "plot").subplots(figsize=(7.5, 4.5), layout="constrained")
        methods, sizes = (list(dict.fromkeys(getattr(row, name) for row in self)) for name in ("method", "m"))
        for row in self:
            method = methods.index(row.method)
            size = sizes.index(row.m)
            label = f"{row.method}, m={row.m}" if len(sizes) > 1 else row.method
            if row.rejected >= 0.005:  # Less would be shown as 0%.
                label += f" ({row.rejected:.0%} singular)"
            style = {"color": f"C{method % 10}", "marker": "os^D"[method // 10 % 4], "linestyle": _DASHES[size % 4]}
            ax.plot(*zip(*row.curve, strict=True), label=label, markersize=3, **style)
        if any(0 < error < math.inf for row in self for _, error in row.curve):
            ax.set(xscale="log", yscale="log")
        ax.set(xlabel="sketches averaged, q", ylabel="spectral error of the average")
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        return ax


_DASHES = ("-", "--", ":", "-.")
