"""What the estimators share."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from ..._base.types import Class, Matrix, is_half
from ..._data.inputs import as_input


def public_estimator(cls: Class) -> Class:
    """Pickle the class under its public name, so that its module is free to move."""
    cls.__module__ = "gpusketch.sklearn"
    return cls


def seed_from(random_state: Any) -> int:
    return int(check_random_state(random_state).randint(2**31))


class Estimator(BaseEstimator):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _device_matrix(self, X: Any, *, reset: bool) -> Matrix:
        """scikit-learn's own checks would refuse it. The solvers check its values."""
        data = as_input(X, "X").data
        data = data.astype(np.float32) if is_half(data.dtype) else data
        validate_data(self, data, skip_check_array=True, reset=reset)
        return data
