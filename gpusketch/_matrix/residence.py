"""Where results go."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.device import import_cupy, to_host
from .._base.types import Array


@dataclass(frozen=True)
class Residence:
    """Where the caller's matrix lives, and so where results go."""

    device: bool = False

    @property
    def xp(self) -> Any:
        return import_cupy() if self.device else np

    def deliver(self, result: Array) -> Array:
        return import_cupy().asarray(result) if self.device else to_host(result)
