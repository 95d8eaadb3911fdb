"""Training models and error statistics through `assimilate`, from observations alone."""

from jaxda.learning.losses import forecast_loss, likelihood_loss, static_loss
from jaxda.learning.storage import load, save
from jaxda.learning.system import System
from jaxda.learning.training import Progress, Training, train

__all__ = [
    "Progress",
    "System",
    "Training",
    "forecast_loss",
    "likelihood_loss",
    "load",
    "save",
    "static_loss",
    "train",
]
