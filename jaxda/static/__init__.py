"""Estimators of one state, with their error covariances. The methods are at the top level."""

from jaxda.static.estimators import (
    analysis_covariance,
    blue,
    least_squares,
    recursive_least_squares,
)

__all__ = ["analysis_covariance", "blue", "least_squares", "recursive_least_squares"]
