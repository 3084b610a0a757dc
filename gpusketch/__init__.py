"""Nearly unbiased inverse covariance estimates from sparse sketches, on GPUs and CPUs."""

from ._api import inverse_covariance, inverse_estimates, leverage_scores, sketch, spectral_error
from ._errors import BackendUnavailableError, RankDeficientError, SketchWarning
from ._estimate import Estimate
from ._families import LESS
from ._sketcher import Sketcher
from ._version import __version__

__all__ = [
    "LESS",
    "BackendUnavailableError",
    "Estimate",
    "RankDeficientError",
    "SketchWarning",
    "Sketcher",
    "__version__",
    "inverse_covariance",
    "inverse_estimates",
    "leverage_scores",
    "sketch",
    "spectral_error",
]
