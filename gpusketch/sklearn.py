"""scikit-learn estimators. Parameters that scikit-learn has mean the same here.

In the linear models, `method`, `m`, `q` and `backend` go to `lstsq` or `newton_sketch`, and so does `tol`, with its
meaning there. With ``method="auto"``, small problems are solved without sketching.
"""

from ._api.estimators.linear import SketchedLogisticRegression, SketchedPoissonRegressor, SketchedRidge
from ._api.estimators.transformers import SketchedPCA, SketchedProjection
from ._base.docstrings import complete_docstrings as _complete_docstrings

__all__ = [
    "SketchedLogisticRegression",
    "SketchedPCA",
    "SketchedPoissonRegressor",
    "SketchedProjection",
    "SketchedRidge",
]


_complete_docstrings(globals())
