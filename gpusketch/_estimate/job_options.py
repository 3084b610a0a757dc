"""The checked options of a call for an estimate."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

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
from .options import SketchOptions, StoppingRule
from .results.checkpoint import Checkpoint, open_checkpoint
from .targets import Target, check_target


@dataclass(frozen=True)
class JobOptions:
    """Which sketches to draw, and how to run the job."""

    options: SketchOptions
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
def open_job(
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
) -> Iterator[JobOptions]:
    """Check the arguments, and hold the checkpoint."""
    checked_target = check_target(target)
    checked_confidence = check_confidence(confidence)
    options = SketchOptions(
        m=check_optional_integer("m", m),
        q=check_optional_integer("q", q),
        rule=None if tol is None else StoppingRule(check_number("tol", tol), checked_target, checked_confidence),
        correction=check_correction(correction),
    )
    job = JobOptions(
        options=options,
        target=checked_target,
        start=check_start(start),
        progress=check_flag("progress", progress),
        checkpoint=None,
        client=check_client(client),
    )
    with open_checkpoint(None if checkpoint is None else as_path(checkpoint, "checkpoint")) as held:
        yield replace(job, checkpoint=held)
