"""The lists of observations near each grid point, packed in chunks that are analyzed together.

The lists of a chunk are padded to one width. On a real network their lengths differ a hundredfold,
so the points are then sorted by that length, and each chunk takes the least of a few widths that
holds it. Time and memory follow the mean length, not the greatest.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.grids import Grid
from jaxda.observations.networks import Lists, rounded

# Points analyzed together: few enough for a CPU's cache, or enough to fill an accelerator.
_CHUNK = {"cpu": 128}
_LARGE_CHUNK = 16384
# Each width is compiled apart, which repays only so many padded pairs of a point and a report.
_WIDTHS, _RATIO, _MANY_PAIRS = 5, 3, 2**20
# Uneven lists of a lone cycle get at least this room, so that the next cycle shares its program.
_SPARE_WIDTH, _SPARE_PAIRS = 2**13, 2**23
_SEARCHES = 16


class Ragged(NamedTuple):
    """The lists of one time, one after another, and the length of each."""

    indices: np.ndarray
    distances: np.ndarray
    lengths: np.ndarray
    truncated: int

    @classmethod
    def search(
        cls, grid: Grid, locations: np.ndarray, cutoff: float, limit: int | None, dtype: Any
    ) -> Self:
        """A few rows of the grid at a time, since a search pads its lists to the longest."""
        parts, size = [], max(256, -(-grid.size // _SEARCHES))
        for first in range(0, grid.size, size):
            near = grid.neighbors(grid.points[first : first + size], locations, cutoff, limit)
            is_real = np.isfinite(near.distances)
            found = (
                near.indices[is_real],
                near.distances[is_real].astype(dtype),
                is_real.sum(axis=1),
            )
            parts.append((*found, [near.truncated]))
        indices, distances, lengths, truncated = map(np.concatenate, zip(*parts, strict=True))
        return cls(indices, distances, lengths, int(truncated.sum()))


class Chunks(eqx.Module):
    """Every array has leading axes of times and devices, which share the points in their order.

    lists:  (rows, size): a chunk of `size` points fills as many rows as it is wide.
    starts: (chunks,) the first row of each chunk, and
    kinds:  (chunks,) which of the `widths` it has.
    order:  (chunks * size,) the device's points as they lie in the chunks; None if unsorted.
    """

    lists: Lists
    starts: Any
    kinds: Any
    order: Any
    widths: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def pack(cls, found: Sequence[Ragged], devices: int, least: int, most: int | None) -> Self:
        """At `least` so wide. For a network that moves, of `most` slots, shapes are rounded up."""
        points = len(found[0].lengths)
        chunks, size = _chunking(points, devices)
        lengths: np.ndarray = np.zeros((len(found), devices * chunks * size), int)
        lengths[:, :points] = [each.lengths for each in found]
        lengths = lengths.reshape(len(found), devices, -1)
        width, is_streamed = max(1, least, int(lengths.max())), most is not None and len(found) == 1
        # Several widths, where one would be mostly padding, and much of it.
        if chunks > 1 and width * points >= _MANY_PAIRS and width > 2 * lengths.mean():
            width = width if most is None else _power_of_two(width)
            widths = _ladder(max(width, _SPARE_WIDTH * is_streamed))
        else:
            widths = (width if most is None else rounded(width, most),)
        order = np.argsort(lengths * (len(widths) > 1), kind="stable")
        longest = np.take_along_axis(lengths, order, -1).reshape(-1, devices, chunks, size).max(-1)
        kinds = np.searchsorted(widths, longest)
        ends = np.cumsum(taken := np.array(widths)[kinds], axis=-1)
        rows = int(ends.max())
        if most is not None:
            room = max(_power_of_two(rows), _SPARE_PAIRS // size * is_streamed)
            rows = min(room, chunks * widths[-1])

        # Where each point's list begins, counted through all the devices' rows.
        begins = ((ends - taken)[..., None] * size + taken[..., None] * np.arange(size)).reshape(
            order.shape
        )
        begins = np.take_along_axis(begins, np.argsort(order), -1)
        begins += np.arange(devices)[:, None] * rows * size
        indices = np.zeros((len(found), devices, rows, size), np.int32)
        distances = np.full(indices.shape, np.inf, found[0].distances.dtype)
        for time, each in enumerate(found):
            shifts = begins[time].ravel()[:points] - (np.cumsum(each.lengths) - each.lengths)
            places = np.repeat(shifts, each.lengths) + np.arange(len(each.indices))
            indices[time].ravel()[places] = each.indices
            distances[time].ravel()[places] = each.distances
        starts = (ends - taken).astype(np.int32)
        sorting = order.astype(np.int32) if len(widths) > 1 else None
        return cls(Lists(indices, distances), starts, kinds.astype(np.int32), sorting, widths)

    @property
    def points(self) -> int:
        """On each device, with the padding."""
        return self.starts.shape[-1] * self.lists.indices.shape[-1]

    def map(self, function: Callable[[Lists, Array], Array], X: Array) -> Array:
        """For one time and device: function(lists (b, K), X (b, ...)) over X (points, ...)."""
        size = self.lists.indices.shape[-1]

        def of_width(width: int, start: Array, X: Array) -> Array:
            rows = (jax.lax.dynamic_slice_in_dim(x, start, width) for x in self.lists)
            return function(Lists(*(x.reshape(size, width) for x in rows)), X)

        @jax.checkpoint
        def one(chunk: tuple[Array, Array, Array]) -> Array:
            branches = [functools.partial(of_width, width) for width in self.widths]
            return jax.lax.switch(chunk[0], branches, *chunk[1:])

        X = X if self.order is None else X[self.order]
        X = jax.lax.map(one, (self.kinds, self.starts, X.reshape(-1, size, *X.shape[1:])))
        X = X.reshape(-1, *X.shape[2:])
        return X if self.order is None else X[jnp.argsort(self.order)]


def _ladder(widest: int) -> tuple[int, ...]:
    return tuple(sorted({-(-widest // (8 * _RATIO**i)) * 8 for i in range(_WIDTHS)}))


def _chunking(points: int, devices: int) -> tuple[int, int]:
    """The number of chunks on each device, and their size."""
    each = -(-points // devices)
    chunks = -(-each // _CHUNK.get(jax.default_backend(), _LARGE_CHUNK))
    return chunks, -(-each // (8 * chunks)) * 8


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()
