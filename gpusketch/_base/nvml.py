"""The GPUs as NVIDIA's management library sees them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .errors import import_extra
from .memory import format_bytes


@contextmanager
def nvml_session() -> Iterator[Any]:
    """The initialised pynvml module. Its errors come out as RuntimeError."""
    nvml = import_extra("pynvml", "cuda12' or 'cuda13")
    try:
        nvml.nvmlInit()
        try:
            yield nvml
        finally:
            nvml.nvmlShutdown()
    except nvml.NVMLError as error:
        raise RuntimeError(f"NVML: {error}") from error


def describe_gpus() -> list[str]:
    """A line for each GPU. They go by PCI bus id, because NVML's numbers ignore CUDA_VISIBLE_DEVICES."""
    with nvml_session() as nvml:
        lines = []
        for handle in map(nvml.nvmlDeviceGetHandleByIndex, range(nvml.nvmlDeviceGetCount())):
            try:
                memory = nvml.nvmlDeviceGetMemoryInfo(handle)
                size = f"{format_bytes(memory.free)} free of {format_bytes(memory.total)}"
            except nvml.NVMLError as error:  # as under MIG, and with unified memory
                size = f"memory unknown ({error})"
            name = nvml.nvmlDeviceGetName(handle)
            bus = nvml.nvmlDeviceGetPciInfo(handle).busId
            lines.append(f"{name} at {bus}: {size}, driver {nvml.nvmlSystemGetDriverVersion()}")
        return lines
