"""Notices two streams that use one allocation, one of them to write, with no wait between.

The emulator does all work at once, so each stream keeps a vector clock of what a GPU would be sure to have done.
An operation reads every allocation that it is given, and has written to those whose bytes it changed. Freeing counts
as a write on the stream that allocated, since that is what a memory pool would go on to do. So run it without a pool.
"""

import ctypes
import threading
from collections import Counter, defaultdict
from contextlib import contextmanager
from dataclasses import dataclass, field

from .device import allocations, gpu

LEGACY, _PER_THREAD = 1, 2
_lock = threading.RLock()


@dataclass
class _Uses:
    """Of one allocation: for each stream, the time and the name of its last such operation."""

    home: object
    reads: dict = field(default_factory=dict)
    writes: dict = field(default_factory=dict)


class _Running(threading.local):
    contents = None  # by address, of the allocations that the current operation has touched


_clocks, _events, _uses = defaultdict(Counter), {}, {}
_host, _running, non_blocking = Counter(), _Running(), set()


def start():
    for table in (_clocks, _events, _uses, _host):
        table.clear()
    gpu.checks_streams = True


def _named(handle):
    if handle is None:
        import cupy

        handle = cupy.cuda.get_current_stream().ptr
    return (_PER_THREAD, threading.current_thread()) if handle == _PER_THREAD else handle or LEGACY


def _next_on(stream):
    """The clock of the next thing queued there. The legacy stream and the blocking ones wait for each other."""
    clock = _clocks[stream]
    clock |= _host
    if stream not in non_blocking:
        for other in list(_clocks) if stream == LEGACY else [LEGACY]:
            if other not in non_blocking:
                clock |= _clocks[other]
    return clock


def _check(address, stream, name, writes):
    uses, clock = _uses.setdefault(address, _Uses(stream)), _clocks[stream]
    for other, (time, earlier) in [*uses.writes.items(), *(uses.reads.items() if writes else ())]:
        if clock[other] < time:
            gpu.races.append(f"{name} {'writes' if writes else 'reads'} what {earlier} uses on another stream")
    (uses.writes if writes else uses.reads)[stream] = clock[stream], name


def _allocation_of(address):
    return next((at for at, (size, _) in allocations.copy().items() if at <= address < at + size), None)


def touch(address):
    if _running.contents is not None and (at := _allocation_of(address)) and at not in _running.contents:
        _running.contents[at] = ctypes.string_at(at, allocations[at][0])


@contextmanager
def operation(name, handle=None, addresses=()):
    if not gpu.checks_streams or _running.contents is not None:
        yield
        return
    with _lock:
        stream, _running.contents = _named(handle), {}
        try:
            for address in addresses:
                touch(address)
            yield
        finally:
            contents, _running.contents = _running.contents, None
        _next_on(stream)[stream] += 1
        for at, before in contents.items():
            if at in allocations:
                _check(at, stream, name, writes=before != ctypes.string_at(at, len(before)))


def _when_checking(function):
    def locked(*args):
        if gpu.checks_streams:
            with _lock:
                function(*args)

    return locked


@_when_checking
def allocated(address):
    _uses[address] = _Uses(_named(None))


@_when_checking
def released(address, handle=None):
    """By its owner, who may at once reuse it on that stream, or else on the one that allocated it."""
    if (at := _allocation_of(address)) in _uses:
        stream = _uses[at].home if handle is None else _named(handle)
        _next_on(stream)
        _check(at, stream, "a reuse", writes=True)
        del _uses[at]


@_when_checking
def record_event(event, handle):
    _events[event] = _next_on(_named(handle)).copy()


@_when_checking
def wait_for_event(handle, event, flags=0):
    clock = _next_on(_named(handle))
    clock |= _events.get(event, Counter())


def _reached(clock):
    _host.update(clock - _host)


@_when_checking
def synchronize_event(event):
    _reached(_events.get(event, Counter()))


@_when_checking
def synchronize_stream(handle):
    _reached(_next_on(_named(handle)))


@_when_checking
def synchronize_device():
    for clock in list(_clocks.values()):
        _reached(clock)
