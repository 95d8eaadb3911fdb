"""Where the observations of each time are, for the methods that select them by distance.

Arrays here have a leading axis of times, of length 1 for a network that does not move.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxda.grids import Grid, Neighbors
from jaxda.linalg.settings import is_concrete
from jaxda.linalg.trees import PyTree
from jaxda.observations.container import Observations


class Lists(NamedTuple):
    """Neighbors, padded with index 0 at an infinite distance."""

    indices: Any
    distances: Any


def networks(who: str, grid: Grid, observations: Observations) -> np.ndarray:
    """The locations, (times, slots, d), with one more column if they have heights."""
    locations = observations.locations
    if locations is None:
        raise ValueError(
            f"{who} needs to know where the observations are: pass locations= to jaxda.Observations"
        )
    if locations.shape[-1] not in (grid.dimensions, grid.dimensions + 1):
        raise ValueError(
            f"locations on {grid} need {grid.dimensions} coordinates, but have "
            f"{locations.shape[-1]}"
        )
    return locations.reshape(-1, *locations.shape[-2:])


def is_placed(grid: Grid, locations: np.ndarray) -> np.ndarray:
    return np.isfinite(locations[..., : grid.dimensions]).all(axis=-1)


def unplaced_warning(placed: np.ndarray, observations: Observations) -> str | None:
    """What to say of observed values that have no location, if any are known."""
    if placed.all() or not is_concrete(observations.values):
        return None
    lost = np.sum(~placed & ~np.isnan(np.asarray(observations.values)))
    message = f"{lost} observed values have no location, and are not used: give them one"
    return message if lost else None


def stacked(found: Sequence[Neighbors], rows: int, width: int, dtype: DTypeLike) -> Lists:
    """The lists of each time, padded to (times, rows, width)."""
    indices = np.zeros((len(found), rows, width), np.int32)
    distances = np.full(indices.shape, np.inf, dtype)
    for time, each in enumerate(found):
        part = np.s_[time, : each.indices.shape[0], : each.indices.shape[1]]
        indices[part], distances[part] = each.indices, each.distances
    return Lists(indices, distances)


def at_time(tree: PyTree, time: Array) -> PyTree:
    return jax.tree.map(lambda x: jnp.asarray(x)[time if len(x) > 1 else 0], tree)
