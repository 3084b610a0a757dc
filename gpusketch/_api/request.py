"""The checked request for an estimate."""

from dataclasses import dataclass

from .._averaging.plan import Wish
from .._base.checks import check_client, check_correction, check_flag, check_number, check_optional_integer, check_start
from .._base.files import as_path
from .._base.random import Seeding
from .._base.types import Client
from .._results.checkpoint import Checkpoint


@dataclass(frozen=True)
class Request:
    wish: Wish
    start: int
    progress: bool | None
    checkpoint: Checkpoint | None
    client: Client | None

    def reseeded(self, seeding: Seeding) -> Seeding:
        return seeding if self.checkpoint is None else self.checkpoint.reseeded(seeding)


def check_request(
    *,
    m: object,
    q: object,
    start: object,
    tol: object,
    correction: object,
    progress: object,
    checkpoint: object,
    client: object,
) -> Request:
    wish = Wish(
        check_optional_integer("m", m),
        check_optional_integer("q", q),
        None if tol is None else check_number("tol", tol),
        check_correction(correction),
    )
    return Request(
        wish,
        check_start(start),
        check_flag("progress", progress),
        None if checkpoint is None else Checkpoint(as_path(checkpoint, "checkpoint")),
        check_client(client),
    )
