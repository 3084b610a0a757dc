"""The checked request for an estimate."""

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
from .._base.random import Seeding
from .._base.types import Client
from .._results.checkpoint import Checkpoint


@dataclass(frozen=True)
class Request:
    wish: Wish
    target: Target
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
    target: object,
    confidence: object,
    correction: object,
    progress: object,
    checkpoint: object,
    client: object,
) -> Request:
    aim = check_target(target), check_confidence(confidence)
    wish = Wish(
        check_optional_integer("m", m),
        check_optional_integer("q", q),
        None if tol is None else Goal(check_number("tol", tol), *aim),
        check_correction(correction),
    )
    return Request(
        wish,
        aim[0],
        check_start(start),
        check_flag("progress", progress),
        None if checkpoint is None else Checkpoint(as_path(checkpoint, "checkpoint")),
        check_client(client),
    )
