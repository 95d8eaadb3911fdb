"""Which observations lie near what: found once on the host, and used in every cycle."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxda.cycling.method import Status
from jaxda.cycling.problem import AXIS, Problem
from jaxda.cycling.result import AssimilationWarning
from jaxda.filters.base import require_memory
from jaxda.grids import Grid
from jaxda.grids.localization import Localization
from jaxda.linalg.settings import Constant, is_concrete
from jaxda.linalg.trees import Layout
from jaxda.observations.batch import Batch
from jaxda.observations.container import Observations

# Points analyzed together: few enough for a CPU's cache, or enough to fill an accelerator.
_CHUNK = {"cpu": 128}
_LARGE_CHUNK = 16384


class Lists(NamedTuple):
    """Neighbors, padded with index 0 at an infinite distance."""

    indices: Array
    distances: Array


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

    def at(self, time: Array) -> Self:
        return jax.tree.map(lambda x: x[time if len(x) > 1 else 0], self)

    def usable(self, batch: Batch) -> Batch:
        """Without the values that have no location."""
        return batch if self.placed is None else batch.only(self.placed)

    def status(self, localization: Localization) -> Array:
        is_cut = (self.truncated > 0) | (2 * localization.half_width > self.covered * (1 + 1e-6))
        return jnp.where(is_cut, int(Status.LISTS_CUT_SHORT), 0)


def find_neighborhoods(
    localization: Localization, problem: Problem, observations: Observations, kinds: tuple[str, ...]
) -> Neighborhoods:
    """Check that the state and the observations fit the grid, and find the lists in `kinds`."""
    grid, locations = localization.grid, observations._locations
    if locations is None:
        raise ValueError(
            "localization needs to know where the observations are: pass locations= to "
            "jaxda.Observations"
        )
    localization.heights(problem.layout)
    columns, is_vertical = locations.array.shape[-1], localization.vertical_half_width is not None
    if columns not in (grid.dimensions + is_vertical, grid.dimensions + 1):
        raise ValueError(
            f"locations on {grid} need {grid.dimensions} coordinates"
            f"{' and then a height' * is_vertical}, but have {columns}"
        )
    limit = localization.max_observations
    if limit is not None and kinds != ("of_points",):
        raise ValueError(
            "max_observations serves the LETKF alone, since a Schur product cut short is no "
            "covariance: leave it out, or use the LETKF"
        )
    unplaced = ~np.isfinite(locations.array[..., : grid.dimensions]).all(axis=-1)
    is_known = unplaced.any() and is_concrete(observations.values)
    if is_known and (lost := np.sum(unplaced & ~np.isnan(np.asarray(observations.values)))):
        message = f"{lost} observed values have no location, and are not used: give them one"
        warnings.warn(message, AssimilationWarning, stacklevel=5)
    search = (grid, locations, localization.radius(), limit, kinds)
    return _find(*search, problem.layout.dtype, problem.mesh, jax.config.jax_enable_x64)


@functools.lru_cache(maxsize=4)
def _find(
    grid: Grid,
    locations: Constant,
    cutoff: float,
    limit: int | None,
    kinds: tuple[str, ...],
    dtype: Any,
    mesh: Any,
    _x64: bool,
) -> Neighborhoods:
    moves = locations.array.ndim == 3
    networks = locations.array if moves else locations.array[None]
    places = networks[..., : grid.dimensions]
    placed = np.isfinite(places).all(axis=-1)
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
            found.append((near.indices, near.distances.astype(dtype, copy=False)))
        width = max(indices.shape[1] for indices, _ in found)
        width = _rounded(width, len(others)) if moves else width
        rows = math.prod(_chunking(grid.size, devices)) if kind == "of_points" else slots
        indices = np.zeros((len(found), rows, width), np.int32)
        distances = np.full(indices.shape, np.inf, dtype)
        for time, (which, far) in enumerate(found):
            part = np.s_[time, : which.shape[0], : which.shape[1]]
            indices[part], distances[part] = which, far
        return Lists(indices, distances)  # type: ignore[arg-type]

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
    heights = networks[..., -1] if networks.shape[-1] > grid.dimensions else np.nan * placed
    by_device = jax.tree.map(lambda x: put(x, True), (of_points, needed))
    lists = search("reach"), search("of_reports")
    placed = placed if moves or not placed.all() else None
    rest = (*lists, heights.astype(dtype), placed, truncated, covered.astype(dtype))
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


class Fields(NamedTuple):
    """Copies of the state (N, copies, n), as horizontal slices and the variables with no place.

    `slices` is (N, rows, points), `heights` (rows,) and `rest` (N, k).
    """

    slices: Array
    rest: Array
    heights: np.ndarray

    @classmethod
    def split(cls, X: Array, localization: Localization, layout: Layout) -> Self:
        heights, (N, copies, _) = localization.heights(layout), X.shape
        ends = np.cumsum([math.prod(shape) for shape in layout.shapes])
        leaves = list(zip(jnp.split(X, ends[:-1], axis=2), heights, strict=True))
        slices = jnp.concatenate([x for x, z in leaves if z is not None], axis=2)
        rest = jnp.concatenate([X[..., :0]] + [x for x, z in leaves if z is None], axis=2)
        return cls(
            slices.reshape(N, -1, localization.grid.size),
            rest.reshape(N, copies * rest.shape[2]),
            np.tile(np.concatenate([z for z in heights if z is not None]), copies),
        )

    def join(self, localization: Localization, layout: Layout) -> Array:
        N = len(self.slices)
        copies = (self.slices.size + self.rest.size) // (N * layout.size)
        sources = [x.reshape(N, copies, x.size // (N * copies)) for x in (self.slices, self.rest)]
        leaves = []
        for shape, z in zip(layout.shapes, localization.heights(layout), strict=True):
            leaf, sources[z is None] = jnp.split(sources[z is None], [math.prod(shape)], axis=2)
            leaves.append(leaf)
        return jnp.concatenate(leaves, axis=2)


def map_points(
    update: Callable[[tuple[Array, ...], Array, Array], Array],
    observed: tuple[Array, ...],
    fields: Fields,
    near: Neighborhoods,
    localization: Localization,
    problem: Problem,
) -> Array:
    """The new `fields.slices`, chunk by chunk, with grid points across the devices.

    `observed` holds arrays (m,) or (N, m). For each height in a chunk of b points it calls
    update(those arrays nearby, (b, K) or (b, K, N); the taper, (b, K); the slices, (b, rows, N)).
    """
    assert near.of_points is not None
    devices, chunks, chunk, _ = near.of_points.indices.shape
    N, rows, points = fields.slices.shape
    levels, groups, places = _by_height(fields.heights)

    def on_device(lists: Lists, observed: tuple[Array, ...], X: Array, taper: Any) -> Array:
        *tables, heights = (x[..., 0, :].T for x in observed)

        @jax.checkpoint
        def one_chunk(inputs: tuple[Lists, Array]) -> Array:
            (indices, distances), X = inputs
            nearby = tuple(_take(table, indices) for table in tables)
            if taper.vertical_half_width is None:
                return update(nearby, taper.taper(distances), X)

            def one_level(level: tuple[Array, Array]) -> Array:
                weights = taper.taper(distances, _take(heights, indices) - level[0])
                return update(nearby, weights, level[1])

            by_level = jax.lax.map(one_level, (levels.astype(X.dtype), X[:, groups].swapaxes(0, 1)))
            return by_level.swapaxes(0, 1).reshape(chunk, -1, N)[:, places]

        X = X.T.reshape(chunks, chunk, rows, N)
        X = jax.lax.map(one_chunk, (Lists(*(x[0] for x in lists)), X))
        return X.reshape(chunks * chunk, rows, N).T

    X = jnp.pad(fields.slices, ((0, 0), (0, 0), (0, devices * chunks * chunk - points)))
    observed = (*observed, near.heights)
    if near.needed is None:
        whole = tuple(x[..., None, :] for x in observed)
        return on_device(near.of_points, whole, X, localization)[..., :points]

    # Each device picks from its own members what every other needs, and all trade at once.
    def exchange(x: Array) -> Array:
        picked = x[..., near.needed]
        return problem.shard(problem.shard(picked, 0) if x.ndim == 2 else picked, -2)

    by_point = PartitionSpec(None, None, AXIS)
    by_device = tuple(PartitionSpec(*[None] * (x.ndim - 1), AXIS) for x in observed)
    X = jax.shard_map(
        on_device,
        mesh=problem.mesh,
        in_specs=(PartitionSpec(AXIS), by_device, by_point, PartitionSpec()),
        out_specs=by_point,
        check_vma=False,
    )(near.of_points, tuple(map(exchange, observed)), problem.shard(X, 0), localization)
    return problem.shard(problem.shard(X, 0)[..., :points], 0)


def _take(table: Array, indices: Array) -> Array:
    return table.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _by_height(heights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct heights, the rows at each (padded with row 0), and each row's place there."""
    levels, which, counts = np.unique(heights, return_inverse=True, return_counts=True)
    groups, places = np.zeros((len(levels), counts.max()), int), np.zeros(len(heights), int)
    for level, size in enumerate(counts):
        rows = np.flatnonzero(which == level)
        groups[level, :size], places[rows] = rows, level * counts.max() + np.arange(size)
    return levels, groups, places
