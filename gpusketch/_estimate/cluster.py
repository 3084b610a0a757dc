"""Where ranges of sketches run: here, or on a Dask client's workers."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from .._base.types import Client
from .._data.checked import CheckedMatrix
from .._data.rows import Rows
from .loop import Runner, run_locally


@contextmanager
def runner_for(matrix: CheckedMatrix, client: Client | None) -> Iterator[Runner]:
    if client is None or not isinstance(matrix.rows, Rows):  # a dask.array's chunks already share out the work
        yield run_locally
        return
    from .dask_runner import ClusterRunner

    with closing(ClusterRunner(client, matrix.backend_name)) as runner:
        yield runner
