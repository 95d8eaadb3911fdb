"""Inflation schemes for the ensemble filters. The filters are at the top level."""

from jaxda.filters.finite_size import FiniteSize
from jaxda.filters.inflation import (
    AdaptiveInflation,
    AdditiveInflation,
    RelaxToPriorPerturbations,
    RelaxToPriorSpread,
)
from jaxda.filters.local_inflation import LocalAdaptiveInflation

__all__ = [
    "AdaptiveInflation",
    "AdditiveInflation",
    "FiniteSize",
    "LocalAdaptiveInflation",
    "RelaxToPriorPerturbations",
    "RelaxToPriorSpread",
]
