"""Counts and lists, as messages word them."""

from collections.abc import Sequence


def counted(count: int, noun: str) -> str:
    """As in "1 row" and "1,200 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def listing(shown: Sequence[str], total: int) -> str:
    """The first few of `total` items, with dots for any others."""
    return ", ".join([*shown, "..."] if total > len(shown) else shown)
