"""Plots of arrays and grids. Each returns a matplotlib figure, and leaves pyplot alone."""

from jaxda.plots.charts import convergence, curves, departures, rejections
from jaxda.plots.maps import analysis, errors, fields

__all__ = ["analysis", "convergence", "curves", "departures", "errors", "fields", "rejections"]
