"""Choosing one of the arrays, sheets or files that a file holds."""

from collections.abc import Mapping, Sequence

from ..._base.errors import listing

_MOST_LISTED = 40  # in a message


def described(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape)) or "one value"


def chosen_key(contents: Mapping[str, str], key: str | None, kind: str = "arrays") -> str:
    """`contents` has a few words on each name."""
    if not contents:
        raise ValueError(f"it holds no {kind}")
    if key is None and len(contents) == 1:
        return next(iter(contents))
    if key is not None and key in contents:
        return key
    described = [f"{name!r} ({words})" for name, words in contents.items()]
    listed = listing(described[:_MOST_LISTED], len(described))
    if key is None:
        raise ValueError(f"it holds {len(contents)} {kind}: {listed}; choose with --key, or save one matrix")
    raise ValueError(f"--key is {key!r}, but its {kind} are {listed}")


def refuse_key(key: str | None) -> None:
    if key is not None:
        raise ValueError(f"it holds one matrix, so --key {key!r} has nothing to choose; leave that out")
