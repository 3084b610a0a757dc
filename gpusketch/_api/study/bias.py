"""Drawing the sketches of a study, and measuring their true errors."""

import math
import time
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..._backends.choice import within_device_memory
from ..._base.checks import check_client, check_correction, check_flag, check_integer
from ..._base.device import to_host
from ..._base.progress import Bar, progress_bar
from ..._base.random import seeding_from
from ..._base.types import Array, HostArray, Seed
from ..._data.checked import check_matrix
from ..._estimate.cluster import runner_for
from ..._estimate.inversion import Inverter, check_sketch_size, chosen_m
from ..._estimate.job import Stages
from ..._estimate.loop import Runner, average
from ..._estimate.sums import HostSums, Sums, error_of_spectrum
from ..._linalg.factorize import exact_factor
from ..._sketch.families.base import Family, sketch_work
from ..._sketch.families.registry import family_from
from .result import BiasStudy, StudyRow

_SINGLES = 25  # sketches whose own errors are measured
_ROUNDING = 1e-12  # an error that is put down to floating point


@within_device_memory
def bias_study(
    A: Any,
    methods: str | Family | Iterable[str | Family] | Mapping[str, str | Family],
    m: int | Iterable[int],
    q: int,
    *,
    ridge: float = 0.0,
    weights: Any = None,
    center: bool = False,
    correction: str | float = "auto",
    rng: Seed = None,
    backend: str = "auto",
    progress: bool | None = None,
    client: Any = None,
) -> BiasStudy:
    """Compare sketches by the true error of one inverse and of the average of q, at each size m.

    Parameters
    ----------
    methods : method, list of methods, or dict from labels to methods
        The families to compare.
    m : int or list of int
        The rows in a sketch.
    q : int
        Sketches for each method and size. A bias shows once it exceeds about 3·sqrt(d / (q·(m - d))).

    Returns
    -------
    BiasStudy
        It prints as a table.

    Examples
    --------
    >>> import gpusketch as gs
    >>> A = gs.datasets.heavy_tailed(2000, 8, rng=0)
    >>> less, uniform = gs.bias_study(A, ["less", "uniform"], m=64, q=1000, rng=0)
    >>> less.bias, uniform.best_bias > 0.2
    (0.0, True)
    """
    families = _labelled(methods)
    q = check_integer("q", q)
    correction = check_correction(correction)
    sizes = [check_integer("m", size) for size in (m if isinstance(m, Iterable) and not isinstance(m, str) else [m])]
    if not sizes:
        raise ValueError("m is empty; give at least one sketch size")
    progress = check_flag("progress", progress)
    client = check_client(client)
    seeding = seeding_from(rng)
    matrix = check_matrix(A, ridge=ridge, weights=weights, center=center, backend=backend, client=client)
    matrix.require_tall()
    work = sum(sketch_work(f, matrix.rows, chosen_m(f, matrix.rows, size)) for _, f in families for size in sizes)
    matrix = matrix.suited_to(q * work)
    factor = exact_factor(matrix)
    dimension = factor.effective_dimension(matrix.ridge)
    for size in sizes:
        check_sketch_size(size, correction, matrix.ridge, dimension)

    rows = []
    with progress_bar(progress, len(families) * len(sizes) * q) as bar, runner_for(matrix, client) as runner:
        for label, family in families:
            stages = Stages(matrix, family, seeding)
            rows += [
                _measure(label, stages.inverter(size, correction), to_host(factor.root), q, runner, bar)
                for size in sizes
            ]
    return BiasStudy(tuple(rows))


def _labelled(methods: Any) -> list[tuple[str, Family]]:
    if isinstance(methods, str | Family) or not isinstance(methods, Iterable):
        methods = [methods]
    pairs = methods.items() if isinstance(methods, Mapping) else [(method, method) for method in methods]
    labelled = []
    for label, method in pairs:
        family = family_from(method)
        if family is None:
            raise ValueError("methods holds 'exact', which has no bias to study; leave it out")
        labelled.append((str(label), family))
    if not labelled:
        raise ValueError("methods is empty; name at least one, such as 'less'")
    return labelled


def _measure(label: str, inverter: Inverter, root: HostArray, q: int, runner: Runner, bar: Bar) -> StudyRow:
    to_truth = root @ to_host(inverter.whitener)

    def spectrum(inverse: HostArray) -> HostArray:
        return np.linalg.eigvalsh(to_truth @ inverse @ to_truth.T)

    # First, so that any compile falls outside the timing.
    singles: list[float] = []

    def note_singles(result: tuple[Array, Array]) -> None:
        inverses, kept = map(to_host, result)
        singles.extend(error_of_spectrum(spectrum(inverse)) for inverse in inverses[kept])

    first = range(min(q, _SINGLES))
    size = inverter.batch_size(len(first))
    inverter.rows.backend.run(inverter.inverses, first, size, note_singles)

    # The number of sketches doubles from one point of the curve to the next.
    moments = HostSums.empty(len(root))
    curve = []
    seconds = 0.0
    before = bar.n

    def advance(sums: Sums) -> None:
        bar.update(before + sums.drawn - bar.n)

    while moments.drawn < q:
        began = time.perf_counter()
        count = min(max(2 * moments.drawn, 1), q)
        moments = average(inverter, [count], runner, sums=moments, watch=advance).on_host()
        seconds += time.perf_counter() - began
        curve.append((moments.drawn, error_of_spectrum(spectrum(moments.mean)) if moments.kept else math.nan))

    ratios = spectrum(moments.mean) if moments.kept else np.full(len(root), math.nan)
    centre = float(np.sqrt(ratios[0] * ratios[-1]))
    return StudyRow(
        method=label,
        m=inverter.m,
        q=q,
        single_error=float(np.median(singles)) if singles else math.nan,
        error=curve[-1][1],
        noise=moments.noise if moments.kept else math.nan,
        bias=_beyond_noise(ratios, moments),
        best_bias=_beyond_noise(ratios / centre, moments),
        gamma=inverter.gamma,
        best_gamma=inverter.gamma * centre,
        rejected=1 - moments.kept / q,
        seconds=seconds,
        curve=tuple(curve),
    )


def _beyond_noise(ratios: HostArray, moments: HostSums) -> float:
    """The part of the error that noise cannot explain, or 0 unless that is clear."""
    if moments.kept < 2:
        return math.nan
    error = error_of_spectrum(ratios)
    noise = moments.noise + _ROUNDING
    # The norm of a Wigner matrix fluctuates like d^(-2/3), and its estimate does more so with few sketches.
    # The factors are fitted to simulations of Gaussian sketches, which have no bias.
    margin = 1.15 + (2 + 8 / (moments.kept - 1)) * len(ratios) ** (-2 / 3)
    return (1 + error) / (1 + noise) - 1 if error > margin * noise else 0.0
