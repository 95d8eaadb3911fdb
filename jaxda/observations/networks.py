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

from jaxda.arguments.settings import is_concrete
from jaxda.grids import Grid, Neighbors
from jaxda.linalg.trees import PyTree
from jaxda.observations.container import Observations

_FILL = 1e19  # files mark a gap by 1e20, 9.97e36 and the like


class Lists(NamedTuple):
    """Neighbors, padded with index 0 at an infinite distance."""

    indices: Any
    distances: Any


class Network(NamedTuple):
    """Where the slots are, and how much each of them observes.

    locations: (times, slots, d), with one more column if they have heights; NaN for no place.
    counts: (times, slots) the number of observed values, or None if the values are traced.
    """

    locations: np.ndarray
    counts: np.ndarray | None

    @property
    def is_used(self) -> np.ndarray:
        """Which slots are known to hold a value."""
        return np.zeros(self.locations.shape[:2], bool) if self.counts is None else self.counts > 0

    def count(self, marked: np.ndarray) -> int:
        """The observed values in the marked slots."""
        return 0 if self.counts is None else int(self.counts[marked].sum())

    def without_idle(self) -> np.ndarray | None:
        """The locations with NaN in the slots that hold no value, if that changes any."""
        if self.counts is None or np.isnan(self.locations[~self.is_used]).all():
            return None
        return np.where(self.is_used[..., None], self.locations, np.nan)


def network(who: str, grid: Grid, observations: Observations) -> Network:
    """A missing slot loses its place in a network that moves, which is searched time by time.

    In a fixed one it keeps any real place, so that one search serves every pattern of gaps.
    """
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
    moves, locations = locations.ndim == 3, locations.reshape(-1, *locations.shape[-2:])
    counts = is_idle = None
    if is_concrete(observations.values):
        observed = ~np.isnan(np.asarray(observations.values))
        counts = observed if moves else observed.sum(axis=0, keepdims=True)
        is_idle = counts == 0
    is_void = _is_fill(grid, locations, is_idle)
    if moves and is_idle is not None:
        is_void |= is_idle
    return Network(np.where(is_void[..., None], np.nan, locations), counts)


def is_placed(grid: Grid, locations: np.ndarray) -> np.ndarray:
    return np.isfinite(locations[..., : grid.dimensions]).all(axis=-1)


def _is_fill(grid: Grid, locations: np.ndarray, is_idle: np.ndarray | None) -> np.ndarray:
    """Where a location is no place at all. With traced values, only where it is no angle."""
    is_fill = (np.abs(locations[..., : grid.dimensions]) > _FILL).any(axis=-1)
    latitude = np.abs(locations[..., 0]) * (grid.metric == "sphere")
    if is_idle is None:
        return is_fill | (latitude > 360)
    return is_fill | is_idle & ((latitude > 90) | (np.abs(locations[..., -1]) > _FILL))


def rounded(size: int, most: int) -> int:
    """A little more, so that the next stretch of a moving network has the same shapes."""
    step = max(8, 2 ** (size.bit_length() - 2))
    return min(most, -(-size // step) * step)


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
