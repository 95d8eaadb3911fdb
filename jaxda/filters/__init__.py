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

__all__ = [
    "ETKF",
    "LETKF",
    "AdaptiveInflation",
    "AdditiveInflation",
    "EnKF",
    "EnSRF",
    "KalmanFilter",
    "KalmanSmoother",
    "ParticleFilter",
    "RelaxToPriorPerturbations",
    "RelaxToPriorSpread",
]
