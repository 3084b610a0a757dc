"""The command line: commands, their flags and reports, and readers for files."""

from .main import main

__all__ = ["main"]  # installed scripts name it here
