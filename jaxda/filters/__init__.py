"""Kalman, ensemble and particle filters, and their smoothers."""

from jaxda.filters.enkf import EnKF
from jaxda.filters.ensrf import EnSRF
from jaxda.filters.etkf import ETKF, LETKF
from jaxda.filters.inflation import (
    AdaptiveInflation,
    AdditiveInflation,
    RelaxToPriorPerturbations,
    RelaxToPriorSpread,
)
from jaxda.filters.kalman import KalmanFilter, KalmanSmoother
from jaxda.filters.particle import ParticleFilter
from jaxda.filters.smoother import EnsembleSmoother
from jaxda.filters.square_root import RRSQRT, SquareRootFilter

__all__ = [
    "ETKF",
    "EnsembleSmoother",
    "LETKF",
    "AdaptiveInflation",
    "AdditiveInflation",
    "EnKF",
    "EnSRF",
    "KalmanFilter",
    "KalmanSmoother",
    "ParticleFilter",
    "RRSQRT",
    "RelaxToPriorPerturbations",
    "RelaxToPriorSpread",
    "SquareRootFilter",
]
