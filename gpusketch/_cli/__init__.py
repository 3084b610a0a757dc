"""The command line."""

import argparse
from collections.abc import Sequence

from .doctor import doctor


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="gpusketch")
    parser.add_subparsers(required=True, dest="command").add_parser("doctor", help="check the backends and GPUs")
    parser.parse_args(argv)
    return doctor()
