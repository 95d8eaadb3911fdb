"""Scores, and checks of derivatives."""

from jaxda.diagnostics.adjoint_check import compare_adjoint
from jaxda.diagnostics.checks import Check, dot_product_test, tangent_linear_test, taylor_test
from jaxda.diagnostics.departures import Departures, chi_square
from jaxda.diagnostics.impact import (
    Impact,
    degrees_of_freedom,
    observation_impact,
    position_sensitivity,
)
from jaxda.diagnostics.scores import bias, crps, gaussian_crps, rank_histogram, rmse, spread_ratio

__all__ = [
    "Check",
    "Departures",
    "Impact",
    "bias",
    "chi_square",
    "compare_adjoint",
    "crps",
    "degrees_of_freedom",
    "dot_product_test",
    "gaussian_crps",
    "observation_impact",
    "position_sensitivity",
    "rank_histogram",
    "rmse",
    "spread_ratio",
    "tangent_linear_test",
    "taylor_test",
]
