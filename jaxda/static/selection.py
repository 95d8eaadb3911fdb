"""Data selection: the observations nearest to given points, at each time."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.cycling.problem import Problem
from jaxda.grids import Grid
from jaxda.observations.container import Observations


class Selection(eqx.Module):
    """Slots and distances (times, points, K), padded at infinity. A fixed network has one time."""

    slots: np.ndarray
    distances: np.ndarray

    def __init__(
        self, grid: Grid, points: np.ndarray, networks: np.ndarray, radius: float, limit: int
    ) -> None:
        found = [grid.neighbors(points, network, radius, limit) for network in networks]
        shape = len(found), len(points), max(each.indices.shape[1] for each in found)
        self.slots, self.distances = np.zeros(shape, np.int32), np.full(shape, np.inf)
        for time, each in enumerate(found):
            width = each.indices.shape[1]
            self.slots[time, :, :width], self.distances[time, :, :width] = each[:2]


def at_time(array: Array | np.ndarray, index: Array) -> Array:
    return jnp.asarray(array)[0 if len(array) == 1 else index]


def networks(name: str, grid: Grid, problem: Problem, observations: Observations) -> np.ndarray:
    """The locations, (times, slots, d), for a method that analyzes one field on a grid."""
    if observations.locations is None:
        raise ValueError(f"{name} selects data by distance: give Observations(..., locations=...)")
    if problem.layout.size != grid.size:
        raise ValueError(
            f"{name} analyzes one field of {grid.size} points, but the state has "
            f"{problem.layout.size} values: use ThreeDVar or PSAS for several fields"
        )
    return observations.locations.reshape(-1, *observations.locations.shape[-2:])
