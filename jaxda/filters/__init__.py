"""Inflation schemes for the ensemble filters. The filters are at the top level."""

from jaxda.filters.inflation import (
    AdaptiveInflation,
    AdditiveInflation,
    RelaxToPriorPerturbations,
    RelaxToPriorSpread,
)

__all__ = [
    "AdaptiveInflation",
    "AdditiveInflation",
    "RelaxToPriorPerturbations",
    "RelaxToPriorSpread",
]
