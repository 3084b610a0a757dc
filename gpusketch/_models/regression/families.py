"""The families of `regress`. All that depends on the family is in its record."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._base.types import Array, HostArray
from ..newton.losses import Loss, loss_from


@dataclass(frozen=True)
class ModelFamily:
    loss: Loss | None  # None for least squares, which needs no Newton steps
    mean: Callable[[Any, Array], Array]  # of y, from the array module and the linear predictor
    limits: tuple[float, ...] = ()  # the values of y that the mean only approaches
    # On the host, for each y: the least value that the loss can take, and the log-likelihood plus the loss.
    least_loss: Callable[[HostArray], HostArray] = np.zeros_like
    log_base: Callable[[HostArray], HostArray] = np.zeros_like

    @property
    def has_scale(self) -> bool:
        """Whether the noise's variance is estimated."""
        return self.loss is None


def _special(name: str, *values: HostArray) -> HostArray:
    """Importing these takes longer than a small linear fit."""
    return getattr(importlib.import_module("scipy.special"), name)(*values)


def _of_fractions(function: Callable[[HostArray], HostArray], y: HostArray) -> HostArray:
    """A function that is 0 for labels."""
    out, is_fraction = np.zeros(len(y)), (y > 0) & (y < 1)
    out[is_fraction] = function(y[is_fraction])
    return out


MODEL_FAMILIES = {
    "gaussian": ModelFamily(None, lambda xp, z: z),
    "logistic": ModelFamily(
        loss_from("logistic"),
        lambda xp, z: 1 / (1 + xp.exp(-z)),
        limits=(0.0, 1.0),
        least_loss=partial(_of_fractions, lambda y: _special("entr", y) + _special("entr", 1 - y)),
        log_base=partial(_of_fractions, lambda y: -_special("gammaln", 1 + y) - _special("gammaln", 2 - y)),
    ),
    "poisson": ModelFamily(
        loss_from("poisson"),
        lambda xp, z: xp.exp(z),
        limits=(0.0,),
        least_loss=lambda y: y + _special("entr", y),
        log_base=lambda y: -_special("gammaln", 1 + y),
    ),
}
