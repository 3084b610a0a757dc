"""The checked request for an estimate."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from .._averaging.targets import Target, check_target
from .._averaging.wish import Goal, Wish
from .._base.checks import (
    check_client,
    check_confidence,
    check_correction,
    check_flag,
    check_number,
    check_optional_integer,
    check_start,
)
from .._base.files import as_path
from .._base.random import Batch, Seeding
from .._base.types import Array, Client
from .._results.checkpoint import Checkpoint, open_checkpoint


@dataclass(frozen=True)
class Request:
    wish: Wish
    target: Target
    start: int
    progress: bool | None
    checkpoint: Checkpoint | None
    client: Client | None
    # Sees a sketch with one entry for each row of A, and its batch, before it is let go.
    watch_sketch: Callable[[Array, Batch], None] | None = None

    def reseeded(self, seeding: Seeding) -> Seeding:
        return seeding if self.checkpoint is None else self.checkpoint.reseeded(seeding)


@contextmanager
def open_request(
    *,
    m: object,
    q: object,
    start: object,
    tol: object,
    target: object,
    confidence: object,
    correction: object,
    progress: object,
    checkpoint: object,
    client: object,
) -> Iterator[Request]:
    """Check the arguments, and hold the checkpoint."""
    aim = check_target(target), check_confidence(confidence)
    wish = Wish(
        check_optional_integer("m", m),
        check_optional_integer("q", q),
        None if tol is None else Goal(check_number("tol", tol), *aim),
        check_correction(correction),
    )
    first, show, cluster = check_start(start), check_flag("progress", progress), check_client(client)
    with open_checkpoint(None if checkpoint is None else as_path(checkpoint, "checkpoint")) as held:
        yield Request(wish, aim[0], first, show, held, cluster)
