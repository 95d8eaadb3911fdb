"""Observation operators, error distributions and quality control."""

from jaxda.observations.batch import Batch
from jaxda.observations.distributions import AmbiguousWind, Density, GaussianPlusFlat, Huber
from jaxda.observations.external import ExternalOperator
from jaxda.observations.operators import Interpolation
from jaxda.observations.quality import BackgroundCheck, screen
from jaxda.observations.simulate import simulate

__all__ = [
    "AmbiguousWind",
    "BackgroundCheck",
    "Batch",
    "Density",
    "ExternalOperator",
    "GaussianPlusFlat",
    "Huber",
    "Interpolation",
    "screen",
    "simulate",
]
