"""Data selection: the observations nearest to given points, at each time."""

import warnings

import numpy as np

from jaxda.cycling.problem import Problem
from jaxda.cycling.result import AssimilationWarning
from jaxda.grids import Grid
from jaxda.observations.container import Observations
from jaxda.observations.networks import Lists, is_placed, networks, stacked, unplaced_warning


def places(who: str, grid: Grid, problem: Problem, observations: Observations) -> np.ndarray:
    """The locations, (times, slots, d), for a method that analyzes one field on a grid."""
    locations = networks(who, grid, observations)[..., : grid.dimensions]
    shapes = problem.layout.shapes
    axes = [[size for size in shape if size > 1] for shape in (shapes[0], grid.shape, [grid.size])]
    if len(shapes) > 1 or axes[0] not in axes[1:]:
        raise ValueError(
            f"{who} analyzes one field of shape {grid.shape}, but the state has shapes "
            f"{list(shapes)}: transpose it, or use ThreeDVar or PSAS for several fields"
        )
    if message := unplaced_warning(is_placed(grid, locations), observations):
        warnings.warn(message, AssimilationWarning, stacklevel=4)
    return locations


def nearest(
    grid: Grid, points: np.ndarray, locations: np.ndarray, radius: float, limit: int
) -> Lists:
    """The slots near each point, (times, points, K)."""
    found = [grid.neighbors(points, network, radius, limit) for network in locations]
    return stacked(found, len(points), max(each.indices.shape[1] for each in found), float)
