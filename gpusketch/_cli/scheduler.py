"""The client that --scheduler asks for."""

from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager

from .._base.errors import import_extra
from .._base.types import Client

_CONNECT_SECONDS = 10  # a scheduler that is up answers far sooner


@contextmanager
def client_at(address: str | None) -> Iterator[Client | None]:
    if address is None:
        yield None
        return
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise OSError(
            f"--scheduler {address} cannot be reached ({error}); give a running one as tcp://HOST:PORT"
        ) from error
    try:
        with client:
            yield client
    except distributed.KilledWorker as error:
        raise RuntimeError(
            f"the workers of --scheduler {address} keep dying, most often for lack of memory; see their logs, "
            "and give them more memory or pass a smaller --m"
        ) from error
    except CancelledError as error:
        raise RuntimeError(f"--scheduler {address} cancelled the work ({error}); see its log") from error


def require_folder_for_scheduler(arguments: Namespace) -> None:
    """For the commands that draw no sketches for workers to share."""
    if arguments.scheduler is not None and not arguments.file.is_dir():
        raise ValueError("here --scheduler is for a folder of Parquet parts, which its workers read; leave it out")
