"""Checks of scalar arguments."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from .errors import import_extra
from .types import Client


def as_scalar(value: Any) -> Any:
    """A 0-d array or tensor of any library as a Python number. Anything else is left as it is."""
    is_array = getattr(value, "ndim", None) == 0 and hasattr(value, "item") and not isinstance(value, np.generic)
    return value.item() if is_array else value


def check_integer(name: str, value: object, minimum: int = 1, maximum: int = 2**55) -> int:
    value = as_scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {name}={value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {name}={value}")
    if int(value) > maximum:
        raise ValueError(f"{name}={value} is too large: it must be at most {maximum}")
    return int(value)


def check_number(name: str, value: object, *, allow_zero: bool = False) -> float:
    value = as_scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {name}={value!r}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not allow_zero):
        wanted = "non-negative" if allow_zero else "positive"
        raise ValueError(f"{name} must be finite and {wanted}, got {name}={value}")
    return number


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    error = ValueError if isinstance(value, str) else TypeError
    raise error(f"{name} must be one of {', '.join(map(repr, choices))}, got {name}={value!r}")


def check_flag(name: str, value: object) -> bool | None:
    value = as_scalar(value)
    if value is not None and not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True, False or None, got {name}={value!r}")
    return None if value is None else bool(value)


def check_switch(name: str, value: object) -> bool:
    value = as_scalar(value)
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {name}={value!r}")
    return bool(value)


def check_client(client: Any) -> Client | None:
    if client is not None and not isinstance(client, import_extra("distributed", "dask").Client):
        raise TypeError(f"client must be a dask.distributed.Client, got client={client!r}; wrap it in Client(...)")
    return client


def check_optional_integer(name: str, value: object) -> int | None:
    return None if value is None else check_integer(name, value)


def check_start(start: object) -> int:
    return check_integer("start", start, minimum=0)


def check_correction(correction: object) -> str | float:
    if isinstance(as_scalar(correction), numbers.Real):
        return check_number("correction", correction)
    return check_choice("correction", correction, ("auto", "paper", "none"))


def check_confidence(value: object) -> float:
    confidence = check_number("confidence", value)
    if confidence >= 1:
        raise ValueError(f"confidence must be a probability between 0 and 1, such as 0.95, got confidence={value!r}")
    return confidence
