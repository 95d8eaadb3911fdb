"""B, R and Q as operators."""

from jaxda.covariances.base import Covariance
from jaxda.covariances.correlations import SOAR, Correlation, GaussianCorrelation, Matern
from jaxda.covariances.dense import Dense, climatological
from jaxda.covariances.diagonal import Diagonal
from jaxda.covariances.homogeneous import Homogeneous

__all__ = [
    "SOAR",
    "Correlation",
    "Covariance",
    "Dense",
    "Diagonal",
    "GaussianCorrelation",
    "Homogeneous",
    "Matern",
    "climatological",
]
