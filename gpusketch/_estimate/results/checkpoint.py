"""Saving a run as it goes, and taking it up again."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from ..._backends.algebra import HOST
from ..._base.device import on_device
from ..._base.errors import warn
from ..._base.files import check_writable, locked, remove_leftovers
from ..._base.random import Seeding
from .record import Record, Run, Settings, differences, problem_differences
from .storage import read_record, write_record

_INTERVAL = 1.0  # seconds between saves, at least
_WORK_PER_SAVE = 100  # times what the last save took, so that a slow disk costs 1% too


class Checkpoint:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._stored = read_record(path) if path.is_file() else None
        self._saved = -1  # the sketches in the file
        self._due = 0.0
        self._warned = False

    def reseeded(self, seeding: Seeding) -> Seeding:
        """The stored seed, if the caller left `rng` out."""
        if self._stored is None or not self._stored.runs or seeding.chosen:
            return seeding
        return seeding._replace(key=self._stored.runs[0].key, seed=self._stored.runs[0].seed)

    @property
    def stored(self) -> Record | None:
        """What the file held when it was opened, until the run starts over."""
        return self._stored

    def holds_sketches_of(self, shape: list[int], method: object) -> Record | None:
        """The stored record, if its sketches could belong to this call."""
        settings = self._stored.settings if self._stored else {}
        return self._stored if (settings.get("shape"), settings.get("method")) == (shape, method) else None

    def require_fit(self, settings: Settings, run: Run, limit: int) -> None:
        """Raise unless the stored sketches, if there are any, are the first of this run."""
        if self._stored is not None and (reason := self._misfit(self._stored, settings, run, limit)):
            raise self._refusal(reason)

    def resume(self, first: Record, limit: int) -> Record:
        """The record of a run that starts as `first`, in its coordinates. A new checkpoint is written at once."""
        stored = self._stored
        if stored is None:
            self.save(first.drawn, lambda: first, force=True)
            return first
        self.require_fit(first.settings, first.runs[0], limit)
        self._saved = stored.drawn
        remove_leftovers(self._path)
        if stored.drawn <= first.drawn:
            return first
        sums = stored.sums_under(first.whitener, first.algebra if on_device(first.whitener) else HOST)
        return replace(
            first, sums=sums, runs=stored.runs, rounding=max(stored.rounding, first.rounding), dither=stored.dither
        )

    def start_over(self) -> None:
        """For a new plan of a run that has resumed. The file stays as it is until that plan's first save."""
        self._stored = None

    def conclude(self, exact: Record) -> None:
        """Store the exact answer in place of any sketches of the same problem."""
        if self._stored is not None and (reason := problem_differences(self._stored.settings, exact.settings)):
            raise self._refusal(reason)
        self._saved = max(self._saved, 0)
        self.save(-1, lambda: exact, force=True)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint {self._path} belongs to another run and was left untouched: {reason}. "
            "Repeat that run's arguments, or choose another path"
        )

    @staticmethod
    def _misfit(stored: Record, settings: Settings, ours: Run, limit: int) -> str:
        if found := differences(stored.settings, settings):
            return found
        if any((first.key, first.stop) != (second.key, second.start) for first, second in pairwise(stored.runs)):
            return "it is a merge of several runs"
        theirs = stored.runs[0]
        held = stored.runs[-1].stop - stored.runs[0].start
        if theirs.key != ours.key:
            return "it has another rng; leave rng out to take its own"
        if theirs.start != ours.start:
            return f"start is {theirs.start} against {ours.start}"
        return f"it already holds {held} sketches, and q is {limit}" if held > limit else ""

    def save(self, drawn: int, record: Callable[[], Record], *, force: bool = False) -> None:
        """Save if it is time. A failed save costs only itself: the run and the last good file go on."""
        if drawn == self._saved or not (force or time.monotonic() >= self._due):
            return
        try:
            self._write(record())
        except OSError as error:
            self._due = time.monotonic() + 10 * _INTERVAL
            if not self._warned:
                self._warned = True
                held = f"it still holds {self._saved} sketches" if self._saved >= 0 else "the run goes on without it"
                warn(f"checkpoint {self._path} could not be saved ({error}); {held}")

    def _write(self, record: Record) -> None:
        began = time.monotonic()
        write_record(self._path, record)
        self._saved = record.drawn
        self._due = time.monotonic() + max(_INTERVAL, _WORK_PER_SAVE * (time.monotonic() - began))


@contextmanager
def open_checkpoint(path: Path | None) -> Iterator[Checkpoint | None]:
    """It belongs to this job alone until the block ends."""
    if path is None:
        yield None
        return
    check_writable(path)
    with locked(path):
        yield Checkpoint(path)
