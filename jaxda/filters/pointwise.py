"""Running an update at every grid point, in chunks and across devices."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxda.cycling.problem import Problem
from jaxda.cycling.sharding import AXIS
from jaxda.filters.neighborhoods import Neighborhoods
from jaxda.grids.localization import Localization
from jaxda.linalg.layout import Layout
from jaxda.observations.networks import Lists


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
    weigh: Callable[..., Array] = lambda local, distance, a, b: local.taper(distance, a - b),
) -> Array:
    """The new `fields.slices`, chunk by chunk, with grid points across the devices.

    `observed` holds arrays (m,) or (N, m). For each height in a chunk of b points it calls
    update(those arrays nearby, (b, K) or (b, K, N); the taper, (b, K); the slices, (b, rows, N)).
    A vertical taper is weigh(localization, distances, the observations' heights, that height).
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
                weights = weigh(taper, distances, _take(heights, indices), level[0])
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
