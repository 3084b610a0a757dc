"""The state of the pretend GPU: its limits, and a log of what was asked of it."""

import threading
from dataclasses import dataclass, field


class OutOfMemoryError(MemoryError):
    pass


@dataclass
class Gpu:
    capacity: int = 2**31
    largest_allocation: int = 2**62  # lower than the capacity when memory is fragmented
    count: int = 2
    order: str = "shuffled"
    uploads: list = field(default_factory=list)  # bytes in each transfer
    downloads: list = field(default_factory=list)
    launches: list = field(default_factory=list)  # (kernel, device, stream)
    refusals: int = 0

    def reset(self):
        vars(self).update(vars(Gpu()))

    def clear_log(self):
        for log in (self.uploads, self.downloads, self.launches):
            log.clear()


class _Current(threading.local):
    """As in CUDA, a new thread starts on device 0 and the default stream."""

    device = 0
    stream = None


gpu, current = Gpu(), _Current()
allocations = {}  # bytes, by the id of the NumPy array that owns them


def used_bytes():
    return sum(allocations.copy().values())


# One multiprocessor, so that modest sizes already make the kernels stride over their grid.
ATTRIBUTES = {
    "MultiProcessorCount": 1,
    "MaxSharedMemoryPerBlockOptin": 64 * 1024,
    "SingleToDoublePrecisionPerfRatio": 2,
}
