"""The progress bar."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

_PATIENCE = 1.0  # seconds before an unrequested bar appears


class Bar(Protocol):
    n: int
    total: int

    def update(self, count: int, /) -> object: ...


class _Silent:
    n = total = 0

    def update(self, count: int) -> None:
        pass


@contextmanager
def progress_bar(wanted: bool | None, total: int, done: int = 0, unit: str = "sketch") -> Iterator[Bar]:
    """A bar on stderr: always if `wanted`, and if that is None, for long runs on a terminal."""
    if not (wanted or (wanted is None and sys.stderr is not None and sys.stderr.isatty())):
        yield _Silent()
        return
    from tqdm import tqdm

    delay = 0 if wanted else _PATIENCE
    with tqdm(total=total, initial=done, unit=unit, unit_scale=unit == "B", delay=delay, leave=bool(wanted)) as bar:
        yield bar
