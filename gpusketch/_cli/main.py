"""Running a command. Results go to stdout, and everything else to stderr."""

import io
import math
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from .._data.inputs import describe_non_finite
from .arguments import build_parser
from .terminal import output, tell

_WORDLESS: dict[type, str] = {MemoryError: "memory ran out; use fewer rows or columns, or a smaller --m"}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a column's name must not cost the result
    # Job schedulers end a job with SIGTERM. Treating it like Ctrl-C gets the checkpoint saved.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
            status = arguments.run(arguments)
        output([])
        return int(status or 0)
    except KeyboardInterrupt:
        tell("interrupted")
        return 130
    except BrokenPipeError:  # the reader, such as head, has seen enough
        return 141
    except (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError) as error:
        if os.environ.get("GPUSKETCH_TRACEBACK"):
            raise
        message = str(error) or _WORDLESS.get(type(error), type(error).__name__)
        could_drop = describe_non_finite(math.nan) in message and getattr(arguments, "missing", "") is None
        tell(f"error: {message}, as --missing drop does" if could_drop else f"error: {message}")
        return 1
    finally:
        signal.signal(signal.SIGTERM, previous)
