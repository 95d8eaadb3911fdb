"""B, R and Q as operators."""

from jaxda.covariances.base import Covariance
from jaxda.covariances.dense import Dense, climatological
from jaxda.covariances.diagonal import Diagonal

__all__ = ["Covariance", "Dense", "Diagonal", "climatological"]
