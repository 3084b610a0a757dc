import itertools
from types import SimpleNamespace

import pytest


@pytest.fixture
def nvml(monkeypatch):
    """The real pynvml module, answering for one made-up GPU. monkeypatch refuses names that it lacks."""
    pynvml = pytest.importorskip("pynvml", reason="nvidia-ml-py comes with CuPy, which is not installed")
    millijoules = itertools.count(step=500)
    answers = {
        "nvmlInit": lambda: None,
        "nvmlShutdown": lambda: None,
        "nvmlSystemGetDriverVersion": lambda: "1.0",
        "nvmlDeviceGetCount": lambda: 1,
        "nvmlDeviceGetHandleByIndex": lambda index: "handle",
        "nvmlDeviceGetHandleByPciBusId": lambda pciBusId: "handle",
        "nvmlDeviceGetName": lambda handle: "Emulated",
        "nvmlDeviceGetPciInfo": lambda handle: SimpleNamespace(busId="00000000:00:00.0"),
        "nvmlDeviceGetMemoryInfo": lambda handle: pynvml.c_nvmlMemory_t(total=2 * 10**9, free=10**9),
        "nvmlDeviceGetMaxClockInfo": lambda handle, type: 1000,
        "nvmlDeviceGetMemoryBusWidth": lambda device: 128,
        "nvmlDeviceGetTotalEnergyConsumption": lambda handle: next(millijoules),
    }
    for name, answer in answers.items():
        monkeypatch.setattr(pynvml, name, answer)
