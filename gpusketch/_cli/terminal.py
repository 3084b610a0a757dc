"""Writing to stdout and stderr. Text from files is made safe to show."""

import os
import re
import sys
from collections.abc import Iterable

from .._base.files import naming_failures

# Control characters, line separators, and the marks that reorder what follows them.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]")


def printable(line: str) -> str:
    return _UNSAFE.sub(lambda found: found[0].encode("unicode_escape").decode(), line)


def tell(message: str) -> None:
    print(f"gpusketch: {printable(message)}", file=sys.stderr)


def output(pieces: Iterable[str]) -> None:
    with naming_failures("standard output"):
        try:
            sys.stdout.writelines(pieces)
            sys.stdout.flush()
        except OSError:  # or Python would try again as it exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise
