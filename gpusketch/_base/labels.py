"""Column labels as JSON holds them."""

from typing import Any

import numpy as np


def plain_label(label: Any) -> Any:
    if isinstance(label, tuple):
        return list(map(plain_label, label))
    label = label.item() if isinstance(label, np.generic) else label
    return label if label is None or isinstance(label, str | int | float) else str(label)


def restored_label(label: Any) -> Any:
    return tuple(map(restored_label, label)) if isinstance(label, list) else label
