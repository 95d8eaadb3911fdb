"""Whole experiments from a config: what the command line does, callable from Python."""

from jaxda.experiment.runner import run
from jaxda.experiment.training import train

__all__ = ["run", "train"]
