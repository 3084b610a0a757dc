"""Nearly unbiased inverse covariance estimates from sparse sketches, on GPUs and CPUs."""

from . import datasets, diagnostics, stats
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
from ._record import Run
from ._results import load, merge
from ._sketcher import Sketcher
from ._solvers.lstsq import LstsqResult, lstsq
from ._solvers.newton import NewtonResult, NewtonStep, newton_sketch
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
    "LstsqResult",
    "NewtonResult",
    "NewtonStep",
    "Rademacher",
    "RankDeficientError",
    "Run",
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
    "load",
    "lstsq",
    "merge",
    "newton_sketch",
    "sketch",
    "spectral_error",
    "stats",
]
