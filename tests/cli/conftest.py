from .files.conftest import read

__all__ = ["read"]
