"""Nearly unbiased inverse covariance estimates from sparse sketches, on GPUs and CPUs."""

from . import datasets, diagnostics
from ._api import inverse_covariance, inverse_estimates, leverage_scores, sketch, spectral_error
from ._errors import BackendUnavailableError, RankDeficientError, SketchWarning
from ._estimate import Estimate
from ._families import (
    LESS,
    LESSRHT,
    SRHT,
    CountSketch,
    Gaussian,
    Haar,
    LESSBernoulli,
    LESSUniform,
    Leverage,
    Rademacher,
    SparseIID,
    SparseSign,
    Uniform,
)
from ._sketcher import Sketcher
from ._study import bias_study
from ._study_result import BiasStudy, StudyRow
from ._version import __version__

__all__ = [
    "LESS",
    "LESSRHT",
    "SRHT",
    "BackendUnavailableError",
    "BiasStudy",
    "CountSketch",
    "Estimate",
    "Gaussian",
    "Haar",
    "LESSBernoulli",
    "LESSUniform",
    "Leverage",
    "Rademacher",
    "RankDeficientError",
    "SketchWarning",
    "Sketcher",
    "SparseIID",
    "SparseSign",
    "StudyRow",
    "Uniform",
    "__version__",
    "bias_study",
    "datasets",
    "diagnostics",
    "inverse_covariance",
    "inverse_estimates",
    "leverage_scores",
    "sketch",
    "spectral_error",
]
