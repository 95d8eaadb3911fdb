"""Which observations lie near what: found once on the host, and used in every cycle."""

import functools
import math
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxda.cycling.method import Status
from jaxda.cycling.problem import AXIS, Problem
from jaxda.cycling.result import AssimilationWarning
from jaxda.grids import Grid
from jaxda.grids.localization import Localization
from jaxda.linalg.memory import require_memory
from jaxda.linalg.settings import Constant
from jaxda.observations.container import Observations
from jaxda.observations.networks import Lists, is_placed, networks, stacked, unplaced_warning

# Points analyzed together: few enough for a CPU's cache, or enough to fill an accelerator.
_CHUNK = {"cpu": 128}
_LARGE_CHUNK = 16384


class Neighborhoods(eqx.Module):
    """Neighbor lists. Every array has a leading axis of times, of length 1 for a fixed network.

    of_points:  observations near each grid point, (devices, chunks, chunk, K), as indices into
    needed:     the observations that each device needs, (devices, M); None on one device.
    reach:      grid points near each observation, (m, K).
    of_reports: observations near each observation, (m, K).
    heights:    of the observations, (m,), NaN if they have none.
    placed:     whether each has a location, (m,); None if all always have.
    truncated:  the number of lists that `max_observations` cut short.
    covered:    the distance up to which no neighbor is left out.
    """

    of_points: Lists | None
    needed: Array | None
    reach: Lists | None
    of_reports: Lists | None
    heights: Array
    placed: Array | None
    truncated: Array
    covered: Array

    def status(self, localization: Localization) -> Array:
        is_cut = (self.truncated > 0) | (2 * localization.half_width > self.covered * (1 + 1e-6))
        return jnp.where(is_cut, int(Status.LISTS_CUT_SHORT), 0)


def find_neighborhoods(
    localization: Localization, problem: Problem, observations: Observations, kinds: tuple[str, ...]
) -> Neighborhoods:
    """Check that the state and the observations fit the grid, and find the lists in `kinds`."""
    grid = localization.grid
    localization.heights(problem.layout)
    locations = networks("localization", grid, observations)
    if localization.vertical_half_width is not None and locations.shape[-1] == grid.dimensions:
        raise ValueError(
            f"for vertical localization, locations on {grid} need {grid.dimensions} coordinates "
            "and then a height"
        )
    limit = localization.max_observations
    if limit is not None and kinds != ("of_points",):
        raise ValueError(
            "max_observations serves the LETKF alone, since a Schur product cut short is no "
            "covariance: leave it out, or use the LETKF"
        )
    if message := unplaced_warning(is_placed(grid, locations), observations):
        warnings.warn(message, AssimilationWarning, stacklevel=4)
    search = (grid, observations._locations, localization.radius(), limit, kinds)
    return _find(*search, problem.layout.dtype, problem.mesh)


@functools.lru_cache(maxsize=4)
def _find(
    grid: Grid,
    locations: Constant,
    cutoff: float,
    limit: int | None,
    kinds: tuple[str, ...],
    dtype: Any,
    mesh: Any,
) -> Neighborhoods:
    moves = locations.array.ndim == 3
    where = locations.array if moves else locations.array[None]
    places, placed = where[..., : grid.dimensions], is_placed(grid, where)
    devices, slots = 1 if mesh is None else mesh.size, places.shape[1]
    truncated, covered = np.zeros(len(places), np.int32), np.full(len(places), np.inf)

    def search(kind: str) -> Lists | None:
        if kind not in kinds:
            return None
        ends = [
            (grid.points if kind == "of_points" else here, grid.points if kind == "reach" else here)
            for here in places
        ]
        _require_room(grid, *ends[0], cutoff, limit, len(places))
        found = []
        for time, (points, others) in enumerate(ends):
            near = grid.neighbors(points, others, cutoff, limit)
            known = placed[time].sum()
            pairs = known * (known if kind == "of_reports" else grid.size)
            if np.isfinite(near.distances).sum() < pairs:
                covered[time] = cutoff
            truncated[time] += near.truncated
            found.append(near)
        width = max(near.indices.shape[1] for near in found)
        width = _rounded(width, len(others)) if moves else width
        rows = math.prod(_chunking(grid.size, devices)) if kind == "of_points" else slots
        return stacked(found, rows, width, dtype)

    def put(array: Any, is_sharded: bool = False) -> Array:
        with jax.ensure_compile_time_eval():
            if is_sharded and mesh is not None and mesh.size == len(mesh.local_devices):
                return jax.device_put(array, NamedSharding(mesh, PartitionSpec(None, AXIS)))
            return jnp.asarray(array)

    of_points, needed = search("of_points"), None
    if of_points is not None:
        shape = (len(places), *_chunking(grid.size, devices), -1)
        of_points = Lists(*(x.reshape(shape) for x in of_points))
        if mesh is not None:
            needed = _renumber(of_points.indices, slots)
    heights = where[..., -1] if where.shape[-1] > grid.dimensions else np.nan * placed
    by_device = jax.tree.map(lambda x: put(x, True), (of_points, needed))
    lists = search("reach"), search("of_reports")
    mask = placed if moves or not placed.all() else None
    rest = (*lists, heights.astype(dtype), mask, truncated, covered.astype(dtype))
    return Neighborhoods(*by_device, *jax.tree.map(put, rest))


def _require_room(
    grid: Grid, points: np.ndarray, others: np.ndarray, cutoff: float, limit: int | None, times: int
) -> None:
    """Refuse a search whose lists, judged by a few of them, would not fit."""
    sample = points[:: -(-len(points) // 16)]
    pairs = times * len(points) * grid.neighbors(sample, others, cutoff, limit).indices.shape[1]
    remedy = "lower the half_width or the cutoff, or give max_observations"
    if times > 1:
        remedy += "; or split the run, since a network that moves has lists for each time"
    require_memory("finding the local observations", 5 * pairs, np.dtype(float), remedy)


def _rounded(size: int, most: int) -> int:
    """A little more, so that the next stretch of a moving network has the same shapes."""
    step = max(8, 2 ** (size.bit_length() - 2))
    return min(most, -(-size // step) * step)


def _chunking(points: int, devices: int) -> tuple[int, int, int]:
    each = -(-points // devices)
    chunks = -(-each // _CHUNK.get(jax.default_backend(), _LARGE_CHUNK))
    return devices, chunks, -(-each // (8 * chunks)) * 8


def _renumber(indices: Any, slots: int) -> np.ndarray:
    """The observations that each device needs. `indices` then point into these, in place."""
    lists = {key: np.unique(indices[key]) for key in np.ndindex(indices.shape[:2])}
    width = _rounded(max(map(len, lists.values())), slots)
    needed = np.zeros((*indices.shape[:2], width), np.int32)
    for key, own in lists.items():
        needed[key][: len(own)], indices[key] = own, np.searchsorted(own, indices[key])
    return needed
