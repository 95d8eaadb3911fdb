"""Data selection: the observations nearest to given points, at each time."""

import dataclasses
import functools

import numpy as np

from jaxda.arguments.settings import Constant
from jaxda.cycling.coverage import warn_if_unreached
from jaxda.cycling.problem import Problem
from jaxda.grids import Grid
from jaxda.observations.container import Observations
from jaxda.observations.networks import Lists, network, rounded, stacked


@dataclasses.dataclass(eq=False)  # one search gives one object, which can be the key of a cache
class Selection:
    """The locations, (times, slots, d), and the slots near each point, (times, points, K)."""

    locations: np.ndarray
    near: Lists


def select(
    who: str,
    grid: Grid,
    problem: Problem,
    observations: Observations,
    radius: float,
    limit: int,
    centers: np.ndarray | None = None,
    layered: bool = False,
) -> Selection:
    """For a method that analyzes one field: those near each grid point, or each of `centers`."""
    where = network(who, grid, observations)
    shapes = problem.layout.shapes
    axes = [[size for size in shape if size > 1] for shape in (shapes[0], grid.shape, [grid.size])]
    is_stack = layered and all(shape[-len(grid.shape) :] == grid.shape for shape in shapes)
    if not is_stack and (len(shapes) > 1 or axes[0] not in axes[1:]):
        raise ValueError(
            f"{who} analyzes one field of shape {grid.shape}, but the state has shapes "
            f"{list(shapes)}: transpose it, or use ThreeDVar or PSAS for several fields"
        )
    points = None if centers is None else Constant(centers)
    # A box takes an observation at exactly its radius, where a weight would be zero.
    reach = radius if centers is None else radius * (1 + 1e-12)
    warn_if_unreached([grid], where, reach, f"the radius of {who}", points)

    moves = np.ndim(observations.locations) == 3  # type: ignore[arg-type]

    def search(locations: np.ndarray, least_width: int) -> Selection:
        places = Constant(locations[..., : grid.dimensions])
        return _nearest(grid, points, places, radius, limit, least_width, moves)

    found = search(where.locations, 0)
    if found.near.indices.shape[-1] < limit or (used := where.without_idle()) is None:
        return found
    # Slots that hold no value took places in full lists. The shapes stay, so nothing recompiles.
    return search(used, limit)


@functools.lru_cache(maxsize=2)
def _nearest(
    grid: Grid,
    centers: Constant | None,
    locations: Constant,
    radius: float,
    limit: int,
    least_width: int,
    moves: bool,
) -> Selection:
    points, times = grid.points if centers is None else centers.array, locations.array
    found = [grid.neighbors(points, places, radius, limit) for places in times]
    width = max(least_width, *(each.indices.shape[1] for each in found))
    if moves:
        width = rounded(width, min(limit, times.shape[1]))
    return Selection(times, stacked(found, len(points), width, float))
