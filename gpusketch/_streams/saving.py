"""An accumulator's state in a file. docs/format.md describes it."""

from dataclasses import asdict
from functools import partial
from typing import Any, BinaryIO, cast

import numpy as np

from .._base.device import to_host
from .._families.base import family_settings
from .._families.registry import family_described
from .._matrix.centring import Centre
from .._results.archive import dump_archive, finite_array, parse_archive, plain_label, restored_label
from .gram import GramSum
from .sketches import Drawing, SketchSum
from .state import Contents, State
from .tally import Tally


def dump_state(file: BinaryIO, state: State) -> None:
    drawing, contents = state.drawing, state.contents
    header: dict[str, Any] = {"center": state.centred, "drawing": None, "tally": None}
    arrays: dict[str, Any] = {}
    if drawing is not None:
        family = {"method": family_settings(drawing.family, 1, 1)["method"], **asdict(cast(Any, drawing.family))}
        header["drawing"] = {"family": family, "m": drawing.m, "q": drawing.q, "seed": drawing.seed, "key": drawing.key}
    if contents is not None:
        tally, sums = contents.tally, contents.sums
        header["tally"] = {name: getattr(tally, name) for name in ("n", "d", "weight", "digests", "weighted")}
        header["tally"] |= {
            "dtype": tally.dtype.name,
            "columns": plain_label(tally.columns),
            "backends": sorted(tally.backends),
        }
        arrays["mean"] = [tally.centre.shift, tally.centre.rest]
        if isinstance(sums, GramSum):
            arrays |= {"gram": sums.plain, "roots": np.vstack([sums.plain[:0], *sums.roots])}
        else:
            header["keys"] = sorted(sums.keys)
            arrays |= {"sketches": to_host(sums.stack)} | (
                {"sketches_of_ones": to_host(sums.of_ones)} if state.centred else {}
            )
    dump_archive(file, "accumulator", header, arrays)


def parse_state(file: BinaryIO, name: str, backend_name: str) -> State:
    return parse_archive(file, name, "accumulator", partial(_parsed, backend_name))


def _parsed(backend_name: str, archive: Any, header: dict[str, Any]) -> State:
    drawing, found, centred = header["drawing"], header["tally"], header["center"]
    drawing = drawing and Drawing(**drawing | {"family": family_described(drawing["family"])})
    if found is None:
        return State(drawing, centred, backend_name)
    d = found["d"]
    tally = Tally(
        found["n"], d, np.dtype(found["dtype"]), restored_label(found["columns"]), found["weight"],
        Centre(*finite_array(archive, "mean", 2, d)), found["digests"] and tuple(found["digests"]),
        found["weighted"],
        frozenset(found["backends"]), device=False,
    )  # fmt: skip
    if drawing is None:
        gram = GramSum(finite_array(archive, "gram", d, d), (finite_array(archive, "roots", None, d),))
        return State(None, centred, backend_name, Contents(tally, gram))
    m, q = drawing.sizes(d)
    of_ones = finite_array(archive, "sketches_of_ones", q, m, 1) if centred else np.zeros(1)
    sums = SketchSum(finite_array(archive, "sketches", q, m, d), of_ones, frozenset(header["keys"]))
    return State(drawing, centred, backend_name, Contents(tally, sums))
