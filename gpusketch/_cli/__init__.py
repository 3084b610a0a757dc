"""The command line: the commands, their flags and their reports."""

from .main import main

__all__ = ["main"]  # installed scripts name it here
