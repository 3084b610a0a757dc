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
    """One method at one size. Errors are true spectral errors, and NaN if every sketch was singular.

    Attributes
    ----------
    method : str
        Its name, or the caller's label.
    m, q : int
        The rows in each sketch, and their number.
    single_error : float
        The error of one inverse: the median of the first 25.
    error : float
        The error of the average of all q.
    noise : float
        What that would be with no bias.
    bias, best_bias : float
        The error less the noise, under the scalar that was used and under the best one. It is 0 unless it stands clear
        of the noise.
    gamma, best_gamma : float
        Those two scalars. With a ridge, the second is the first times the best rescaling of the average.
    rejected : float
        The share of singular sketches.
    seconds : float
        For all q sketches, without preparation.
    curve : tuple
        Pairs of a number of sketches and the error of their average, as that number doubles.

    Examples
    --------
    >>> import gpusketch as gs
    >>> study = gs.bias_study(gs.datasets.gaussian(200, 3, rng=0), ["less", "uniform"], 24, 50, rng=0)
    >>> study[0].error < study[0].single_error
    True
    """

    method: str
    m: int
    q: int
    single_error: float
    error: float
    noise: float
    bias: float
    best_bias: float
    gamma: float
    best_gamma: float
    rejected: float
    seconds: float
    curve: tuple[tuple[int, float], ...]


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
    """A sequence of `StudyRow`, by method and then by size. It prints as a table.

    Attributes
    ----------
    rows : tuple of StudyRow
        Its items.

    Examples
    --------
    >>> import gpusketch as gs
    >>> study = gs.bias_study(gs.datasets.gaussian(200, 3, rng=0), ["less", "uniform"], 24, 50, rng=0)
    >>> [row.method for row in study]
    ['less', 'uniform']
    """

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
        """The table, for pandas.

        Parameters
        ----------
        curves : bool
            Give a row for each q along the way too.

        Returns
        -------
        DataFrame
            With a row for each method and size.
        """
        frame = import_extra("pandas", "io").DataFrame
        if curves:
            points = [(row.method, row.m, *point) for row in self for point in row.curve]
            return frame(points, columns=["method", "m", "q", "error"])
        return frame({name: [getattr(row, name) for row in self] for name in COLUMNS})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the error of the average against q.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default new ones.

        Returns
        -------
        matplotlib.axes.Axes
            Those that it drew on.
        """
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
