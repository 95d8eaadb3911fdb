"""Where in a state a value belongs: the layer of a field, and the place of a report."""

from typing import Any, NamedTuple

import numpy as np


class Layer(NamedTuple):
    """One variable on one of its levels, which is NaN if it has none."""

    variable: int
    level: float


class Places(NamedTuple):
    """Where reports are, and what they measure.

    locations: (..., d) as the grid takes them, and then the level if the state has levels.
    elevations: of the stations, in meters; NaN for no station.
    """

    locations: np.ndarray
    variables: np.ndarray
    elevations: np.ndarray

    def at(self, rows: Any) -> "Places":
        return Places(*(each[rows] for each in self))
