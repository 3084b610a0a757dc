"""What runs on a worker: one pass over a group of chunks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeAlias

import numpy as np

from .._backends import choice
from .._backends.choice import MemoryFallback
from .._backends.numpy_backend import NumpyBackend
from .._backends.protocol import Backend
from .._base.device import to_host
from .._base.threads import confined_to_this_thread
from .._base.types import Array, DType, Matrix, T
from .groups import Chunk, Group
from .inputs import as_input, as_non_negative, as_values
from .lazy_chunks import Place, Signature
from .rows import Rows, Targets
from .scheduling import Sealed
from .transport import Detached, aligned, detached, on_host

Known: TypeAlias = Sealed[tuple[Detached[Any], ...]]  # about each chunk of a group


@dataclass(frozen=True)
class Setting:
    """What a worker needs to know to take up a chunk."""

    dtype: DType
    name: str
    backend_name: str


@dataclass(frozen=True)
class Pass:
    """`add` takes the total so far, which is None at first, and one part. `finish` makes the result of the total."""

    add: Callable[[Any, Rows[Any]], Any]
    finish: Callable[[Any], Any]
    setting: Setting
    reads_entries: bool = True
    signs: bool = False  # whether it takes the chunks' signatures


@dataclass(frozen=True)
class Signed(Generic[T]):
    value: T
    signatures: dict[int, Signature]  # by the chunks' numbers

    def __add__(self, other: "Signed[Any]") -> "Signed[Any]":
        return Signed(self.value + other.value, self.signatures | other.signatures)


@dataclass(frozen=True)
class Work:
    job: Pass
    group: Group
    expected: dict[int, Signature]


def _part(setting: Setting, chunk: Matrix, known: Detached[Any]) -> Rows[Any]:
    def place_it() -> tuple[Backend, Matrix]:
        return choice.place(setting.backend_name, as_input(aligned(chunk), setting.name).data, setting.dtype)

    return known.attached(*known.device_copy.placed(setting.dtype, place_it), setting.dtype)


def _without_entries(setting: Setting, place: Place, known: Detached[Any]) -> Rows[Any]:
    return known.attached(NumpyBackend(), np.broadcast_to(setting.dtype.type(np.nan), place.shape), setting.dtype)


def read_group(sealed: Sealed[Work], known: Known, *inputs: Any) -> Sealed[Signed[Any]]:
    job, group, expected = sealed.content.job, sealed.content.group, sealed.content.expected
    values = dict(zip(group.inputs, inputs, strict=False))
    signatures: dict[int, Signature] = {}

    def part_of(chunk: Chunk, own: Detached[Any]) -> Rows[Any]:
        if not job.reads_entries:
            return _without_entries(job.setting, chunk.place, own)
        entries = chunk.made(values)
        if job.signs:
            signatures[chunk.number] = Signature.of(entries, chunk.place)
        elif chunk.number in expected:
            expected[chunk.number].require_same(entries, chunk.place)
        return _part(job.setting, entries, own)

    def attempt() -> Any:
        total = None
        for chunk, own in zip(group.chunks, known.content, strict=True):
            total = job.add(total, part_of(chunk, own))
        return on_host(job.finish(total))

    def give_up_copies() -> None:
        for own in known.content:
            own.device_copy.give_up()

    with confined_to_this_thread():
        return Sealed(Signed(MemoryFallback().run(attempt, give_up_copies), signatures))


def map_group(sealed: Sealed[Work], known: Known, *inputs: Any) -> Known:
    """For a pass that gives what is now known about each chunk, and takes no signatures."""
    return known_from(read_group(sealed, known, *inputs), known)


def known_from(found: Sealed[Signed[tuple[Detached[Any], ...]]], before: Known) -> Known:
    pairs = zip(found.content.value, before.content, strict=True)
    return Sealed(tuple(replace(new, device_copy=old.device_copy) for new, old in pairs))


def signatures_from(found: Sealed[Signed[Any]]) -> dict[int, Signature]:
    return found.content.signatures


def value_at(found: Sealed[Signed[tuple[T, ...]]], k: int) -> T:
    return found.content.value[k]


def read_chunk(sealed: Sealed[Work], known: Known, k: int, chunk: Matrix) -> Any:
    """By itself, for a result that stays lazy. It is chunk k of the group that `known` is about."""
    return value_at(read_group(sealed, Sealed(known.content[k : k + 1]), chunk), 0)


def added(function: Callable[[Rows[Any]], T], total: Any, rows: Rows[Any]) -> T:
    value = on_host(function(rows))
    with np.errstate(over="ignore", invalid="ignore"):
        return value if total is None else total + value


def listed(function: Callable[[Rows[Any]], Any], earlier: list[Any] | None, rows: Rows[Any]) -> list[Any]:
    value = function(rows)
    earlier = earlier or []
    earlier.append(detached(value) if isinstance(value, Rows) else on_host(value))
    return earlier


def as_it_is(total: T) -> T:
    return total


@dataclass(frozen=True)
class Call:
    """A function of one part, with its other arguments."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def __call__(self, rows: Rows[Any]) -> Any:
        return self.function(rows, *self.args, **self.kwargs)


def with_weights(known: Detached[object], weights: Array, place: Place) -> Detached[None]:
    place.require_shape(weights)
    return Detached(
        np.sqrt(to_host(as_non_negative(weights, place.name, len(weights), place.offset))), place.offset, None
    )


def with_values(known: Detached[object], values: Array, place: Place) -> Detached[Targets]:
    place.require_shape(values)
    checked = as_values(values, place.name, len(values), columns=True, first_row=place.offset)
    return known.knowing(Targets(to_host(checked)))


def attach_to_group(
    attach: Callable[..., Detached[Any]], places: Sealed[list[Place]], known: Known, *values: Array
) -> Known:
    return Sealed(tuple(map(attach, known.content, values, places.content)))


def pair_groups(first: Known, second: Known) -> Known:
    pairs = zip(first.content, second.content, strict=True)
    return Sealed(tuple(ours.knowing((ours.facts, theirs.facts)) for ours, theirs in pairs))


def only_weights(known: Known) -> Known:
    return Sealed(tuple(Detached(own.root_weights, own.offset, None) for own in known.content))


def signature_of(chunk: Matrix, place: Place, expected: Signature | None) -> Signature:
    if expected is None:
        return Signature.of(chunk, place)
    place.require_shape(chunk)
    expected.require_same(chunk, place)
    return expected
