"""Where results go."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.device import import_cupy, to_host, wait_for_device
from .._base.types import Array


@dataclass(frozen=True)
class Residence:
    """Where the caller's matrix lives, and so where results go."""

    device: bool = False

    @property
    def xp(self) -> Any:
        return import_cupy() if self.device else np

    def deliver(self, result: Array) -> Array:
        """It is complete, so the caller may use it on any stream."""
        if not self.device:
            return to_host(result)
        result = import_cupy().asarray(result)
        wait_for_device()
        return result
