"""The sketch families, by name."""

from .._checks import check_choice
from .base import Family
from .sampled import LESS

__all__ = ["FAMILIES", "LESS", "Family", "family_from"]

FAMILIES: dict[str, type[Family]] = {family._name: family for family in (LESS,)}


def family_from(method: object) -> Family | None:
    """The family that a `method=` argument stands for, or None for "exact"."""
    if isinstance(method, Family):
        return method
    if isinstance(method, type) and issubclass(method, Family):
        raise TypeError(f"method must be an instance: write method={method.__name__}()")
    name = check_choice("method", method, (*FAMILIES, "exact"))
    return None if name == "exact" else FAMILIES[name]()
