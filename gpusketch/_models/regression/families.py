"""The families of `regress`. All that depends on the family is in its record."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..._base.types import Array
from ..newton.losses import Loss, loss_from


@dataclass(frozen=True)
class ModelFamily:
    loss: Loss | None  # None for least squares, which needs no Newton steps
    mean: Callable[[Any, Array], Array]  # of y, from the array module and the linear predictor

    @property
    def has_scale(self) -> bool:
        """Whether the noise's variance is estimated."""
        return self.loss is None


MODEL_FAMILIES = {
    "gaussian": ModelFamily(None, lambda xp, z: z),
    "logistic": ModelFamily(loss_from("logistic"), lambda xp, z: 1 / (1 + xp.exp(-z))),
    "poisson": ModelFamily(loss_from("poisson"), lambda xp, z: xp.exp(z)),
}
