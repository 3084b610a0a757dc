"""The arguments that many public calls share are described once, here, and are put into each call's docstring."""

import inspect
import re
from collections.abc import Iterable
from typing import Any, cast

_SHARED_TEXT = """
A : array_like, sparse matrix or table, (n, d)
    On the host or a device, or a Dask array or DataFrame. It is never modified.
m : int, optional
    Rows in each sketch. Where it may be left out, it is max(8·d, 64), or what `tol` needs.
q : int, optional
    The number of sketches.
start : int
    The number of the first sketch.
target : {"spectral", "diagonal", "trace"} or array_like, (k, d)
    The values whose error counts: every xᵀQx, which is the whole matrix; its diagonal; its trace; or xᵀQx for these
    rows. All but the first may leave ``matrix`` and ``solve`` far less accurate.
confidence : float
    The probability that the error's bound holds, for all the values at once.
method : str or sketch family
    A name such as "less", or a value such as ``LESS(nnz_per_row=4)``.
ridge : float
    Add this to the diagonal of AᵀA.
damp : float
    Add this share of the mean diagonal of AᵀA to the ridge.
pinv : bool or float
    For dependent columns, give the Moore-Penrose inverse. True leaves out what is only the rounding of A's entries. A
    number also leaves out A's singular values up to that share of the largest, as ``numpy.linalg.pinv`` does.
weights : array_like, (n,), optional
    Non-negative. AᵀA then stands for Aᵀ·diag(weights)·A.
center : bool
    A stands for A - μ, with μ its weighted column means. A is not copied.
correction : {"auto", "paper", "none"} or float
    The scalar γ in (γ·(SA)ᵀ(SA))⁻¹: the best known, m / (m - d), 1, or that number.
rng : int, numpy.random.Generator or None
    Whatever `numpy.random.default_rng` takes.
backend : {"auto", "cuda", "numba", "numpy"}
    Where the arithmetic is done. "auto" takes the first of these that works, and NumPy for a tiny job.
progress : bool, optional
    By default, long runs show a bar on a terminal.
checkpoint : path, optional
    Save there as the run goes, and resume from there: also with `rng` left out or `q` raised.
client : dask.distributed.Client, optional
    Split the sketches over its workers. The result is the same as without.
path : str or path
    Of one .npz file, under exactly this name.
estimate : Estimate
    Of (XᵀX)⁻¹.
nnz_per_row : int, optional
    The draws for each row of S. The default is d, or what ``tol=`` needs.
entries : {"rademacher", "gaussian"}
    The law of each draw's multiplier. Signs have the smaller bias.
leverage : {"auto", "exact", "sketch"} or array_like of n scores
    "auto" is exact when that is cheap, and otherwise coarse. Given scores need no normalising.
random_state : int, numpy.random.RandomState or None
    The seed.
fit_intercept : bool
    Whether to fit an intercept, which is not penalised.
sample_weight : array_like, (n,), optional
    Non-negative.
max_iter : int
    The most Newton steps.
"""
_HEADING = "Parameters\n----------\n"
_NEXT_HEADING = re.compile(r"\n\n(?=\w+\n-{3,}\n)|\Z")


def entries_in(section: str) -> dict[str, str]:
    """Each entry of a section in NumPy's style, under every name that it has."""
    entries = re.split(r"\n(?=\S)", section.strip())
    return {name.strip(" *"): entry for entry in entries for name in re.split(r" : |\n", entry)[0].split(",")}


_SHARED = entries_in(_SHARED_TEXT)


def _completed(docstring: str, names: Iterable[str]) -> str:
    text = inspect.cleandoc(docstring)
    before, heading, rest = text.partition(_HEADING)
    end = cast(re.Match[str], _NEXT_HEADING.search(rest if heading else text)).start()
    before, own, after = (before, rest[:end], rest[end:]) if heading else (text[:end] + "\n\n", "", text[end:])
    known = _SHARED | entries_in(own)
    entries = dict.fromkeys(known[name] for name in names if name in known)
    return before + _HEADING + "\n".join(entries) + after if entries else text


def _complete(documented: Any, function: Any) -> None:
    code = getattr(inspect.unwrap(function), "__code__", None)
    if documented.__doc__ and code is not None:
        count = code.co_argcount + code.co_kwonlyargcount + bool(code.co_flags & inspect.CO_VARKEYWORDS)
        documented.__doc__ = _completed(documented.__doc__, code.co_varnames[:count])
        inspect.unwrap(documented).__doc__ = documented.__doc__  # The API page reads through decorators.


def complete_docstrings(namespace: dict[str, Any]) -> None:
    """Of a module's public functions and classes, and of those classes' own methods."""
    for value in (namespace[name] for name in namespace["__all__"]):
        if inspect.isfunction(value):
            _complete(value, value)
        elif inspect.isclass(value):
            if "Attributes\n" not in (value.__doc__ or ""):  # Results are not made by the caller.
                _complete(value, value.__init__)
            for member in inspect.classify_class_attrs(value):
                method = getattr(member.object, "__func__", member.object)
                if member.defining_class is value and not member.name.startswith("_") and inspect.isfunction(method):
                    _complete(method, method)
