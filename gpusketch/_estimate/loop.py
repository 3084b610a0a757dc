"""The main loop: draw sketches and add up their inverses until the plan is fulfilled."""

from collections.abc import Callable, Iterable

import numpy as np

from .._backends.protocol import ignore
from .._base.errors import warn
from .._base.progress import progress_bar
from .._base.threads import small_algebra
from .inversion import Inverter
from .sums import HostSums, Sums

_REJECTION_ADVICE = "raise m, use method='less' with leverage='exact' and its default nnz_per_row, or pass ridge="


Runner = Callable[[Inverter, range, Callable[[Sums], None]], None]


def run_locally(inverter: Inverter, sketches: range, consume: Callable[[Sums], None]) -> None:
    """Hand on the sums of consecutive batches, in order."""
    inverter.rows.backend.run(inverter.sums, sketches, inverter.batch_size(len(sketches)), consume)


def average(
    inverter: Inverter,
    checks: Iterable[int],
    runner: Runner = run_locally,
    *,
    start: int = 0,
    sums: Sums | None = None,
    progress: bool | None = False,
    watch: Callable[[Sums], None] = ignore,
    is_enough: Callable[[Sums], bool] = lambda _: False,
) -> Sums:
    """Go on from the first sketches' `sums`. `watch` sees each batch's total, `is_enough` that at each check."""
    total = sums or HostSums.empty(inverter.whitener.shape[1])
    counts = list(checks)
    with progress_bar(progress, counts[0], total.drawn) as bar, small_algebra(inverter.rows.d):

        def add(part: Sums) -> None:
            nonlocal total
            total += part
            watch(total)
            bar.update(part.drawn)

        for count in counts:
            bar.total = count
            if count > total.drawn:
                runner(inverter, range(start + total.drawn, start + count), add)
            if count == total.drawn and is_enough(total):
                break
    return total


def sums_of(inverter: Inverter, sketches: range, runner: Runner = run_locally) -> Sums:
    return average(inverter, [len(sketches)], runner, start=sketches.start)


def report_rejections(drawn: int, kept: int, m: int, *, tolerated: float = 0.01, effect: str = "left out") -> None:
    if not kept:
        raise np.linalg.LinAlgError(f"all {drawn} sketches of m={m} rows were singular; {_REJECTION_ADVICE}")
    if drawn - kept > tolerated * drawn:
        warn(f"{drawn - kept} of {drawn} sketches of m={m} rows were singular and are {effect}; {_REJECTION_ADVICE}")
