"""Differentiable data assimilation in JAX."""

import importlib
from types import ModuleType

from jaxda import (
    covariances,
    cycling,
    diagnostics,
    filters,
    grids,
    learning,
    models,
    observations,
    static,
    variational,
)
from jaxda.cycling.driver import assimilate
from jaxda.cycling.problem import Gaussian
from jaxda.cycling.result import AssimilationWarning, NonFiniteError, Result
from jaxda.envar.ensemble import EnsembleFourDVar
from jaxda.envar.hybrid import HybridFourDVar
from jaxda.filters.enkf import EnKF
from jaxda.filters.ensrf import EnSRF
from jaxda.filters.etkf import ETKF, LETKF
from jaxda.filters.kalman import KalmanFilter, KalmanSmoother
from jaxda.filters.particle import ParticleFilter
from jaxda.filters.smoother import EnsembleSmoother
from jaxda.filters.square_root import RRSQRT, SquareRootFilter
from jaxda.grids.localization import Localization
from jaxda.models.rollout import rollout
from jaxda.observations.container import Observations
from jaxda.static.optimal_interpolation import OptimalInterpolation
from jaxda.static.successive_corrections import SuccessiveCorrections
from jaxda.variational.descent import LBFGS, Newton, Optax
from jaxda.variational.four_d_var import FourDVar
from jaxda.variational.gauss_newton import GaussNewton
from jaxda.variational.psas import PSAS
from jaxda.variational.three_d_var import ThreeDVar
from jaxda.variational.weak import WeakFourDVar

__version__ = "0.1.0"

__all__ = [
    "AssimilationWarning",
    "ETKF",
    "EnKF",
    "EnSRF",
    "EnsembleSmoother",
    "EnsembleFourDVar",
    "FourDVar",
    "GaussNewton",
    "Gaussian",
    "HybridFourDVar",
    "KalmanFilter",
    "KalmanSmoother",
    "LBFGS",
    "LETKF",
    "Localization",
    "Newton",
    "NonFiniteError",
    "Observations",
    "Optax",
    "OptimalInterpolation",
    "PSAS",
    "ParticleFilter",
    "RRSQRT",
    "Result",
    "SquareRootFilter",
    "SuccessiveCorrections",
    "ThreeDVar",
    "WeakFourDVar",
    "assimilate",
    "covariances",
    "cycling",
    "diagnostics",
    "filters",
    "grids",
    "learning",
    "models",
    "observations",
    "rollout",
    "static",
    "variational",
]


def __getattr__(name: str) -> ModuleType:
    # These need xarray, pandas or matplotlib, which would double the time to import.
    if name in ("io", "plots", "experiment"):
        return importlib.import_module(f"jaxda.{name}")
    raise AttributeError(f"module 'jaxda' has no attribute {name!r}")
