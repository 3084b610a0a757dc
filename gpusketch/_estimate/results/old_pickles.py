"""Pickles from before the public classes went by their public names. They name private modules and fields."""

import sys
from types import ModuleType
from typing import Any

from ..._data.inputs import Residence
from ..sums import HostSums
from .estimate import Estimate
from .record import Record

_PUBLIC = {
    "_errors": "BackendUnavailableError RankDeficientError SketchWarning",
    "_families.dense": "Gaussian Haar Rademacher",
    "_families.hashed": "CountSketch SparseSign",
    "_families.independent": "LESSBernoulli SparseIID",
    "_families.sampled": "LESS LESSUniform Leverage Uniform",
    "_families.transformed": "LESSRHT SRHT",
    "_record": "Run",
    "_solvers.lstsq": "LstsqResult",
    "_solvers.newton": "NewtonResult NewtonStep",
    "_study_result": "BiasStudy StudyRow",
}


class _Fields:
    """Stands in for a private class, and only holds its fields."""


class _OldEstimate(Estimate):
    def __setstate__(self, state: Any) -> None:
        old, sums = state["_record"], state["_record"].moments
        moments = sums and HostSums(sums.drawn, sums.kept, sums.inverses, sums.squares, sums.grams)
        self._record = Record(
            whitener=old.whitener,
            sums=moments,
            settings=old.settings,
            runs=old.runs,
            backend=old.backend,
            columns=old.columns,
            rounding=old.rounding,
        )
        self._residence, self._form = Residence(state["_residence"].device), None
        self.__class__ = Estimate  # type: ignore[assignment]


_PRIVATE = {
    ("_estimate", "Estimate"): _OldEstimate,
    ("_moments", "Moments"): _Fields,
    ("_record", "Record"): _Fields,
    ("_residence", "Residence"): _Fields,
}


def register_old_names(package: ModuleType) -> None:
    """Let pickle find each class where it used to be."""
    public = {(module, name): getattr(package, name) for module, names in _PUBLIC.items() for name in names.split()}
    for (module, name), cls in (public | _PRIVATE).items():
        path = f"{package.__name__}.{module}"
        setattr(sys.modules.setdefault(path, ModuleType(path)), name, cls)
