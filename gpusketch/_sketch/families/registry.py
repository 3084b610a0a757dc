"""The sketch families, by name."""

from collections.abc import Mapping
from typing import Any

from ..._base.checks import check_choice
from .base import Family
from .dense import Gaussian, Haar, Rademacher
from .hashed import CountSketch, SparseSign
from .independent import LESSBernoulli, SparseIID
from .sampled import LESS, LESSUniform, Leverage, Uniform
from .spread import LESSIC
from .transformed import LESSRHT, SRHT

_REGISTERED: tuple[type[Family], ...] = (
    LESS,
    LESSIC,
    LESSBernoulli,
    LESSUniform,
    LESSRHT,
    Gaussian,
    Rademacher,
    Haar,
    Uniform,
    Leverage,
    SRHT,
    CountSketch,
    SparseSign,
    SparseIID,
)
FAMILIES = {family._name: family for family in _REGISTERED}


def family_from(method: object) -> Family | None:
    """The family that a `method=` argument stands for, or None for "exact"."""
    if isinstance(method, Family):
        return method
    if isinstance(method, type) and issubclass(method, Family):
        raise TypeError(f"method must be an instance: write method={method.__name__}()")
    name = check_choice("method", method, (*FAMILIES, "exact"))
    return None if name == "exact" else FAMILIES[name]()


# Column i of S depends on i alone, so each row of A can be sketched as it comes.
ONE_PASS = (CountSketch._name, SparseSign._name, Gaussian._name, Rademacher._name)


def family_described(settings: Mapping[str, Any]) -> Family:
    """The family from its name and parameters, as `family_settings` gives them."""
    return FAMILIES[settings["method"]](**{name: value for name, value in settings.items() if name != "method"})
