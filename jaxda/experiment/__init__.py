"""Whole experiments from a config: what the command line does, callable from Python."""

from jaxda.experiment.runner import run

__all__ = ["run"]
