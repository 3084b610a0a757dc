"""Loading and merging estimates."""

import os
from collections.abc import Iterable
from dataclasses import replace

from .._base.files import PathLike, as_path
from .._matrix.residence import Residence
from .estimate import Estimate
from .record import Run, differences
from .storage import read_record


def load(path: PathLike) -> Estimate:
    """Read, onto the host, a file that `Estimate.save` or ``checkpoint=`` wrote. Nothing is unpickled.

    Raises
    ------
    ValueError
        If the file is truncated, foreign, or from a newer release.
    """
    record = read_record(as_path(path, "path"))
    if record.moments is not None and not record.moments.kept:
        raise ValueError(f"{path} is a checkpoint with no usable sketch in it yet; run its job again")
    return Estimate(record, Residence())


def merge(estimates: Iterable[Estimate | PathLike]) -> Estimate:
    """The average over all the sketches of several estimates, or of their files, with its error estimate.

    They must share their data and settings, and have different seeds or disjoint `start` ranges.
    Files are read one at a time.

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> sk = gs.Sketcher(gs.datasets.gaussian(200, 3, rng=0), rng=1)
    >>> merged = gs.merge([sk.inverse_covariance(24, 10), sk.inverse_covariance(24, 30, start=10)])
    >>> merged.q, np.allclose(merged.matrix, sk.inverse_covariance(24, 40).matrix)
    (40, True)
    """
    if isinstance(estimates, str | os.PathLike) or not isinstance(estimates, Iterable):
        raise TypeError(f"estimates must be a list of estimates or of their paths, got {type(estimates).__name__}")
    first, first_name, total, runs, backends = None, "", None, list[tuple[Run, str]](), set[str]()
    weight = None
    for position, item in enumerate(estimates):
        estimate, name = (item, f"estimate {position}") if isinstance(item, Estimate) else (load(item), str(item))
        record = estimate._record
        if record.moments is None:
            raise ValueError(f"{name} is exact, so there is nothing to average; use it alone")
        if first is None:
            first, first_name = estimate, name
        if found := differences(first._record.settings, record.settings):
            raise ValueError(f"{first_name} and {name} come from different data or settings: {found}")
        moments = record.moments.moved(record.whitener, first._record.whitener)
        total = moments if total is None else (total + moments).on_host()
        runs += [(run, name) for run in record.runs]
        weight = weight or record.total_weight
        backends.update(record.backend.split("+"))
    if first is None:
        raise ValueError("estimates is empty; pass at least one")
    merged = replace(
        first._record, moments=total, total_weight=weight, runs=_joined(runs), backend="+".join(sorted(backends))
    )
    return Estimate(merged, first._residence)


def _joined(runs: list[tuple[Run, str]]) -> tuple[Run, ...]:
    joined, last_name = list[Run](), ""
    for run, name in sorted(runs, key=lambda pair: (pair[0].key, pair[0].start)):
        last = joined[-1] if joined and joined[-1].key == run.key else None
        if last and run.start < last.stop:
            raise ValueError(
                f"{last_name} and {name} overlap: sketches {run.start} to {min(run.stop, last.stop) - 1} of one seed "
                "would be counted twice. Give each run its own rng=, or its own start= range"
            )
        if last and replace(last, start=last.stop, stop=run.stop) == run:
            joined[-1] = replace(last, stop=run.stop)
        else:
            joined.append(run)
        last_name = name
    return tuple(joined)
