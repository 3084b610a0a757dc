"""Saving a run as it goes, and taking it up again."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from .._averaging.moments import Moments
from .._base.errors import warn
from .._base.files import check_writable, remove_leftovers
from .._base.random import Seeding
from .record import Record, differences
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
        check_writable(path)

    def reseeded(self, seeding: Seeding) -> Seeding:
        """The stored seed, if the caller left `rng` out."""
        if self._stored is None or not self._stored.runs or seeding.chosen:
            return seeding
        return seeding._replace(key=self._stored.runs[0].key, seed=self._stored.runs[0].seed)

    def resume(self, blank: Record, limit: int) -> Moments | None:
        """The sums so far, if any, for a run whose record starts as `blank`. A new checkpoint is written at once."""
        if self._stored is None:
            self._write(blank)
            return None
        if (reason := self._misfit(self._stored, blank, limit)) or self._stored.moments is None:
            raise ValueError(
                f"checkpoint {self._path} belongs to another run and was left untouched: {reason}. "
                "Repeat that run's arguments, or choose another path"
            )
        moments = self._stored.moments.moved(self._stored.whitener, blank.whitener)
        self._saved = moments.drawn
        remove_leftovers(self._path)
        return replace(moments, backends=frozenset(filter(None, self._stored.backend.split("+"))))

    @staticmethod
    def _misfit(stored: Record, blank: Record, limit: int) -> str:
        if found := differences(stored.settings, blank.settings):
            return found
        if len(stored.runs) != 1:
            return "it is a merge of several runs"
        theirs, ours = stored.runs[0], blank.runs[0]
        if theirs.stream_version != ours.stream_version:
            return (
                f"it has random stream {theirs.stream_version} against {ours.stream_version}; merge it with a new run"
            )
        if theirs.key != ours.key:
            return "it has another rng; leave rng out to take its own"
        if theirs.start != ours.start:
            return f"start is {theirs.start} against {ours.start}"
        return f"it already holds {theirs.stop - theirs.start} sketches, and q is {limit}" * (
            theirs.stop - theirs.start > limit
        )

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
                warn(f"checkpoint {self._path} could not be saved ({error}); it still holds {self._saved} sketches")

    def _write(self, record: Record) -> None:
        began = time.monotonic()
        write_record(self._path, record)
        self._saved = record.runs[0].stop - record.runs[0].start
        self._due = time.monotonic() + max(_INTERVAL, _WORK_PER_SAVE * (time.monotonic() - began))
