"""The commands' flags."""

import argparse
from pathlib import Path
from typing import NoReturn

from .._api.regress import ERRORS
from .._backends.choice import LOADERS
from .._base.version import __version__
from .._linalg.targets import TARGET_NAMES
from .._models.regression.families import MODEL_FAMILIES
from .._sketch.families.registry import FAMILIES
from . import commands, regression
from .doctor import doctor
from .terminal import printable

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gpusketch: error: {printable(message)}; see '{self.prog} --help'\n")


def _delimiter(text: str) -> str:
    delimiter = _DELIMITER_NAMES.get(text, text)
    if len(delimiter) != 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not one character, 'tab' or 'space'")
    return delimiter


def _sizes(text: str) -> list[int]:
    if not all(part.strip().isdecimal() for part in text.split(",")):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of integers such as 64,128")
    return list(map(int, text.split(",")))


def _correction(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def _add_input(parser: argparse.ArgumentParser, *, is_regression: bool = False) -> None:
    add = parser.add_argument
    formats = "a text table, .xlsx, Parquet or its folder, Arrow, .npy, .npz, .mat, HDF5, safetensors, Matrix Market"
    add("file", type=Path, metavar="FILE", help=f"{formats} or LIBSVM; - for standard input")
    add("--key", metavar="NAME", help="the array, sheet or archive member, where the file holds several")
    add("--columns", metavar="LIST", help="names, positions from 0, or ranges such as 2-5, separated by commas")
    add("--exclude", metavar="LIST", help="columns to leave out")
    add(
        "--categorical",
        nargs="?",
        const="",
        metavar="LIST",
        help="columns that become dummies, without their first level; with no list, all columns of text",
    )
    add("--weights", metavar="COLUMN", help="the rows' weights")
    add("--missing", choices=("drop",), help="leave out the rows that lack a value")
    if not is_regression:
        add("--intercept", action="store_true", help="add a first column of ones")
        add("--center", action="store_true", help="take each column's mean out")
        add("--ridge", type=float, default=0.0, metavar="R", help="estimate the inverse of A'A + R*I")
    add("--seed", type=int, metavar="S", help="by default a fresh one")
    add("--backend", default="auto", choices=("auto", *LOADERS))
    add(
        "--scheduler", metavar="ADDRESS", help="a Dask scheduler, whose workers read a Parquet folder and draw sketches"
    )
    add("--progress", action=argparse.BooleanOptionalAction, help="by default only on a terminal")
    add = parser.add_argument_group("tables, where the file alone is ambiguous").add_argument
    add("--delimiter", type=_delimiter, metavar="D", help="one character, 'tab' or 'space'")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','; the other may then separate thousands")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first line names the columns")
    add("--skip", type=int, default=0, metavar="N", help="ignore the first N lines")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--comments", action=argparse.BooleanOptionalAction, help="whether every line that starts with # is a comment")
    add("--quotes", action=argparse.BooleanOptionalAction, help="whether double quotes enclose cells")
    add("--totals", choices=("drop", "keep"), help="what to do with rows that sum up others, such as Total or Mean")


def build_parser() -> argparse.ArgumentParser:
    # Without abbreviations, a new flag cannot break an old job script.
    parser = _Parser(
        prog="gpusketch", description="Estimate inverse covariance matrices by sketching.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"gpusketch {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: object, summary: str) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(run=run)
        return sub

    estimate = command("estimate", commands.estimate, "average the inverses of many sketches of a matrix")
    add = estimate.add_argument
    add("--m", type=int, help="rows in each sketch")
    add("--q", type=int, help="the number of sketches; with --tol, the most")
    add("--tol", type=float, metavar="T", help="add sketches until the error of --target is below T")
    add("--method", default="less", choices=(*FAMILIES, "exact", "auto"), metavar="NAME", help="%(choices)s")
    add("--start", type=int, default=0, metavar="K", help="the number of the first sketch")
    add("--checkpoint", type=Path, metavar="PATH", help="save there as the run goes, and resume from there")
    _add_input(estimate)

    study = command("study", commands.study, "compare the inversion bias of several sketches")
    add = study.add_argument
    add(
        "--methods",
        "--method",
        nargs="+",
        action="extend",
        metavar="NAME",
        help=f"default: {' '.join(commands.STUDIED)}",
    )
    add("--m", type=_sizes, nargs="+", action="extend", help="one or more sketch sizes; default: 8 times the columns")
    add("--q", type=int, default=1000, help="sketches for each method and size; default: %(default)s")
    add(
        "--csv", type=Path, nargs="?", const=Path("-"), metavar="PATH", help="write CSV there, or in place of the table"
    )
    add("--plot", type=Path, metavar="PATH", help="draw the error against q, as .png, .pdf or .svg")
    _add_input(study)

    for add in (estimate.add_argument, study.add_argument):
        add("--correction", type=_correction, default="auto", metavar="C", help="auto, paper, none or a number")

    leverage = command("leverage", commands.leverage, "give each row's leverage score")
    add = leverage.add_argument
    add("--out", type=Path, metavar="SCORES", help="a .csv or .npy file; by default, CSV on stdout")
    add("--tol", type=float, metavar="T", help="allow each score a factor of 1 + T; by default they are exact")
    add("--confidence", type=float, default=0.95, metavar="P", help="that a score is within T; default: 0.95")
    add("--rank", type=int, metavar="K", help="the scores of the top K singular directions")
    _add_input(leverage)

    regress = command("regress", regression.regress, "fit a linear, logistic or Poisson model, with standard errors")
    add = regress.add_argument
    add("--y", required=True, metavar="COLUMN", help="the response")
    add("--family", default="gaussian", choices=MODEL_FAMILIES)
    add("--errors", default="classical", choices=ERRORS)
    add("--offset", metavar="COLUMN", help="added to the linear predictor, such as the logarithm of an exposure")
    add("--cluster", metavar="LIST", help="one or more columns of labels, for clustered errors")
    add("--absorb", metavar="LIST", help="columns that are fixed effects")
    add("--focus", metavar="LIST", help="the columns whose errors are wanted; by default all")
    add("--tol", type=float, metavar="T", help="allow the variances this relative error; by default they are exact")
    add("--no-intercept", action="store_true", help="add no intercept")
    add("--out", type=Path, metavar="FILE.csv", help="write the summary there")
    add("--json", action="store_true", help="print one JSON object")
    _add_input(regress, is_regression=True)

    merge = command("merge", commands.merge, "combine results with different seeds or disjoint --start ranges")
    merge.add_argument("results", type=Path, nargs="+", metavar="RESULT")
    show = command("show", commands.show, "print a saved result or checkpoint")
    show.add_argument("result", type=Path, metavar="RESULT")
    for sub in (estimate, merge):
        sub.add_argument("--out", type=Path, required=sub is merge, metavar="RESULT.npz", help="save the result there")
    for sub in (estimate, merge, show):
        values = f"the values whose error counts: {', '.join(TARGET_NAMES)}, or a file of rows x for x'Qx"
        sub.add_argument("--target", default="spectral", metavar="T", help=values)
        sub.add_argument("--confidence", type=float, default=0.95, metavar="P", help="of that error; default: 0.95")
        sub.add_argument("--json", action="store_true", help="print one JSON object")
    command("doctor", lambda _: doctor(), "check the backends and GPUs of this machine")
    return parser
