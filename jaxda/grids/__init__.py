"""Geometry: distance, neighbors, interpolation and spectral transforms."""

from jaxda.grids.base import Grid, Neighbors, Stencil
from jaxda.grids.curvilinear import Curvilinear
from jaxda.grids.harmonics import SphericalHarmonics, resample
from jaxda.grids.latlon import GaussianGrid, LatLon
from jaxda.grids.periodic import Box, Ring

__all__ = [
    "Box",
    "Curvilinear",
    "GaussianGrid",
    "Grid",
    "LatLon",
    "Neighbors",
    "Ring",
    "SphericalHarmonics",
    "Stencil",
    "resample",
]
