"""An accumulator's state in a file. docs/format.md describes it."""

from collections import Counter
from dataclasses import asdict, replace
from functools import partial
from typing import Any, BinaryIO, cast

import numpy as np

from ..._backends.protocol import Precision
from ..._base.device import to_host
from ..._base.labels import plain_label, restored_label
from ..._data.centring import Centre
from ..._sketch.families.base import family_settings
from ..._sketch.families.registry import family_described
from ..results.storage import dump_archive, finite_array, noise_arrays, parse_archive, stored_noise
from .gram import GramSum
from .lean import LeanSum
from .sketches import Drawing, SketchSum
from .stack import StackState, StackSums
from .state import Contents, State
from .tally import Tally

_PLAIN_FIELDS = ("n", "d", "weight", "digests", "weighted", "squared_length")


def dump_state(file: BinaryIO, state: State | StackState) -> None:
    if isinstance(state, StackState):
        return _dump_stack(file, state)
    drawing, contents = state.drawing, state.contents and state.contents.settled()
    header: dict[str, Any] = {"center": state.centred, "drawing": None, "tally": None}
    header["precision"] = None if state.precision is None else state.precision.value
    header |= {"key": state.key, "uses": sorted(state.uses.items()), "given": state.is_given}
    arrays: dict[str, Any] = {}
    if drawing is not None:
        family = {"method": family_settings(drawing.family, 1, 1)["method"], **asdict(cast(Any, drawing.family))}
        header["drawing"] = {"family": family, "m": drawing.m, "q": drawing.q, "seed": drawing.seed, "key": drawing.key}
    if contents is not None:
        tally, sums = contents.tally, contents.sums
        header["tally"] = {name: getattr(tally, name) for name in _PLAIN_FIELDS}
        header["tally"] |= {
            "dtype": tally.dtype.name,
            "columns": plain_label(tally.columns),
            "backends": sorted(tally.backends),
        }
        arrays["mean"] = [tally.centre.shift, tally.centre.rest]
        arrays["epsilons"] = tally.epsilons
        if isinstance(sums, GramSum):
            sums = sums.unframed()
            arrays["gram"] = np.empty((0, tally.d)) if sums.plain is None else to_host(sums.plain)
            arrays["roots"] = to_host(sums.stacked_roots())
        elif isinstance(sums, LeanSum):
            header |= {"longest_sum": sums.longest_sum, "additions": sums.additions}
            arrays |= {"gram": to_host(sums.total)} | noise_arrays(sums.noise)
        elif isinstance(sums, SketchSum):
            header["keys"] = sorted(sums.keys)
            arrays |= {"sketches": to_host(sums.stack)} | (
                {"sketches_of_ones": to_host(sums.of_ones)} if state.centred else {}
            )
    dump_archive(file, "accumulator", header, arrays)


def parse_state(file: BinaryIO, name: str, backend_name: str) -> State | StackState:
    return parse_archive(file, name, "accumulator", partial(_parsed, backend_name))


def _parsed(backend_name: str, archive: Any, header: dict[str, Any]) -> State | StackState:
    if "stack" in header:
        return _parsed_stack(backend_name, archive, header)
    drawing = header["drawing"]
    found = header["tally"]
    centred = header["center"]
    drawing = drawing and Drawing(**drawing | {"family": family_described(drawing["family"])})
    precision = header.get("precision") and Precision(header["precision"])
    state = State(
        drawing,
        centred,
        backend_name,
        precision=precision,
        key=header.get("key", 0),
        uses=Counter(dict(header.get("uses", []))),
        is_given=header.get("given", False),
    )
    if found is None:
        return state
    tally = _parsed_tally(archive, found)
    return replace(state, contents=Contents(tally, _parsed_sums(archive, header, state, tally.d)))


def _parsed_tally(archive: Any, found: dict[str, Any]) -> Tally:
    """Version 2 does not say how its entries were rounded, so they count as exact."""
    d = found["d"]
    return Tally(
        n=found["n"],
        d=d,
        dtype=np.dtype(found["dtype"]),
        columns=restored_label(found["columns"]),
        weight=found["weight"],
        centre=Centre(*finite_array(archive, "mean", 2, d)),
        digests=found["digests"] and tuple(found["digests"]),
        weighted=found["weighted"],
        backends=frozenset(found["backends"]),
        device=False,
        epsilons=finite_array(archive, "epsilons", d) if "squared_length" in found else np.zeros(d),
        squared_length=found.get("squared_length"),
    )


def _parsed_sums(archive: Any, header: dict[str, Any], state: State, d: int) -> GramSum | LeanSum | SketchSum:
    if state.precision is not None:
        total = finite_array(archive, "gram", d, d, keeps_float32=True)
        return LeanSum(total, header["longest_sum"], header["additions"], noise=stored_noise(archive, d))
    if state.drawing is None:
        plain = finite_array(archive, "gram", None, d)
        if len(plain) not in (0, d):
            raise ValueError(f"gram has shape {plain.shape}")
        return GramSum(d, plain if plain.any() else None, (finite_array(archive, "roots", None, d),))
    m, q = state.drawing.sizes(d)
    of_ones = finite_array(archive, "sketches_of_ones", q, m, 1) if state.centred else np.zeros(1)
    return SketchSum(finite_array(archive, "sketches", q, m, d), of_ones, frozenset(header["keys"]))


def _dump_stack(file: BinaryIO, state: StackState) -> None:
    header: dict[str, Any] = {"stack": state.g, "center": state.centred, "sums": None}
    header["precision"] = None if state.precision is None else state.precision.value
    arrays = {}
    if (sums := state.sums) is not None:
        header["sums"] = {"d": sums.d, "dtype": sums.dtype.name, "sum_dtype": sums.sum_dtype.name}
        header["sums"] |= {
            "epsilon": sums.epsilon,
            "terms": [sums.longest_sum, sums.additions],
            "backend": sums.backend,
        }
        arrays = {"grams": to_host(sums.grams), "means": sums.means, "totals": sums.totals, "counts": sums.counts}
    dump_archive(file, "accumulator", header, arrays)


def _parsed_stack(backend_name: str, archive: Any, header: dict[str, Any]) -> StackState:
    g, found = header["stack"], header["sums"]
    state = StackState(g, header["center"], backend_name, header["precision"] and Precision(header["precision"]))
    if found is None:
        return state
    longest_sum, additions = found["terms"]
    sums = StackSums(
        grams=finite_array(archive, "grams", g, found["d"], found["d"]),
        means=finite_array(archive, "means", g, found["d"]),
        totals=finite_array(archive, "totals", g),
        counts=finite_array(archive, "counts", g).astype(np.int64),
        dtype=np.dtype(found["dtype"]),
        sum_dtype=np.dtype(found["sum_dtype"]),
        epsilon=found["epsilon"],
        longest_sum=longest_sum,
        additions=additions,
        backend=found["backend"],
    )
    return replace(state, sums=sums)
