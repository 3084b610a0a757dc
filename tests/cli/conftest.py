import warnings

import pytest

from .files.conftest import read

__all__ = ["read"]


@pytest.fixture(autouse=True)
def as_in_a_process_of_its_own():
    """Python hides the libraries' deprecations, and pytest would have the command print them."""
    warnings.filterwarnings("ignore", category=DeprecationWarning)
