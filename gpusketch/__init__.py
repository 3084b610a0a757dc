"""Nearly unbiased inverse covariance estimates from sparse sketches, on GPUs and CPUs."""

import sys as _sys

from . import datasets, diagnostics, stats
from ._api.accumulator import Accumulator
from ._api.functions import gram, inverse_covariance, inverse_estimates, inverse_gram, sketch, spectral_error
from ._api.leverage import leverage_scores
from ._api.lowrank import project, select_columns, svd
from ._api.lstsq import LstsqResult, lstsq
from ._api.newton import NewtonResult, newton_sketch
from ._api.regress import regress
from ._api.sketcher import Sketcher
from ._api.study.bias import bias_study
from ._api.study.result import BiasStudy, StudyRow
from ._base.docstrings import complete_docstrings as _complete_docstrings
from ._base.errors import BackendUnavailableError, RankDeficientError, SketchWarning
from ._base.version import __version__
from ._estimate.results import old_pickles as _old_pickles
from ._estimate.results.estimate import Estimate
from ._estimate.results.merging import load, merge
from ._estimate.results.record import Run
from ._estimate.results.stack import EstimateStack
from ._models.newton.descent import NewtonStep
from ._models.regression.inference import WaldTest
from ._models.regression.result import Regression
from ._sketch.families.dense import Gaussian, Haar, Rademacher
from ._sketch.families.hashed import CountSketch, SparseSign
from ._sketch.families.independent import LESSBernoulli, SparseIID
from ._sketch.families.sampled import LESS, LESSUniform, Leverage, Uniform
from ._sketch.families.spread import LESSIC
from ._sketch.families.transformed import LESSRHT, SRHT

__all__ = [
    "LESS",
    "LESSIC",
    "LESSRHT",
    "SRHT",
    "Accumulator",
    "BackendUnavailableError",
    "BiasStudy",
    "CountSketch",
    "Estimate",
    "EstimateStack",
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
    "Regression",
    "Run",
    "SketchWarning",
    "Sketcher",
    "SparseIID",
    "SparseSign",
    "StudyRow",
    "Uniform",
    "WaldTest",
    "__version__",
    "bias_study",
    "datasets",
    "diagnostics",
    "gram",
    "inverse_covariance",
    "inverse_estimates",
    "inverse_gram",
    "leverage_scores",
    "load",
    "lstsq",
    "merge",
    "newton_sketch",
    "project",
    "regress",
    "select_columns",
    "sketch",
    "spectral_error",
    "stats",
    "svd",
]

_old_pickles.register_old_names(_sys.modules[__name__])


_complete_docstrings(globals())
