"""Where ranges of sketches run: here, or on a Dask client's workers."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from ._averaging import Runner, run_locally
from ._problem import Problem
from ._rows import Rows


@contextmanager
def runner_for(problem: Problem, client: Any) -> Iterator[Runner]:
    if client is None or not isinstance(problem.rows, Rows):  # a dask.array's chunks already share out the work
        yield run_locally
        return
    from ._dask.runner import ClusterRunner

    with closing(ClusterRunner(client, problem.backend_name)) as runner:
        yield runner
