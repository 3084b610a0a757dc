"""Running a command. Results go to stdout, and everything else to stderr."""

import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from .arguments import build_parser
from .commands import tell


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
        sys.stdout.flush()
        return int(status or 0)
    except KeyboardInterrupt:
        tell("interrupted")
        return 130
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError) as error:
        if os.environ.get("GPUSKETCH_TRACEBACK"):
            raise
        tell(f"error: {error or type(error).__name__}")
        return 1
    finally:
        signal.signal(signal.SIGTERM, previous)
