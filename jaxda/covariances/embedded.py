"""Correlations on any part of the sphere, interpolated from a grid that has a fast transform."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxda.covariances.base import Covariance
from jaxda.covariances.circulant import Zonal, unfolded
from jaxda.covariances.correlations import Correlation
from jaxda.grids import LatLon
from jaxda.grids.sphere import EARTH_RADIUS, SphericalGrid, tangents, unit_vectors
from jaxda.linalg.functions import safe_sqrt
from jaxda.linalg.trees import einsum, matmul


class Chart(NamedTuple):
    """A region on its stereographic plane, in km."""

    positions: np.ndarray  # (2, n), from 0 upward
    shape: tuple[int, ...]  # of the periodic mesh that covers them, with a margin
    spacing: float
    scales: np.ndarray  # (Q,) map factors that span those of the region
    blend: np.ndarray  # (n, Q) weights that interpolate from them to each point's own


@functools.lru_cache(maxsize=4)
def chart(grid: SphericalGrid) -> Chart | None:
    """None if the region reaches beyond a hemisphere."""
    vectors = unit_vectors(grid.points)
    center = vectors.mean(axis=0)
    center /= max(np.linalg.norm(center), 1e-300)
    heights = vectors @ center
    if heights.min() <= 0:
        return None
    east, north = tangents(center)
    plane = 2 * EARTH_RADIUS * (vectors @ east + 1j * (vectors @ north)) / (1 + heights)
    # Turn the middle row onto an axis, so that the bounding box is tight.
    row = plane.reshape(grid.shape)[grid.shape[0] // 2]
    plane *= np.exp(-1j * np.angle(row[-1] - row[0]))
    positions = np.stack([plane.real - plane.real.min(), plane.imag - plane.imag.min()])
    extent = positions.max(axis=1)
    periods = extent + 0.15 * extent.sum()
    cells = np.clip(periods.prod() / grid.resolution**2, 96**2, max(4 * grid.size, 96**2))
    spacing = float(np.sqrt(periods.prod() / cells))

    logs = np.log(2 / (1 + heights))
    count = 1 + np.searchsorted([0.004, 0.16, 0.4], np.ptp(logs))
    nodes = logs.min() + np.ptp(logs) * np.cos(np.pi * (np.arange(count) + 0.5) / count / 2) ** 2
    blend = np.ones((grid.size, count))
    for q, r in itertools.permutations(range(count), 2):
        blend[:, q] *= (logs - nodes[r]) / (nodes[q] - nodes[r])
    shape = tuple(_fast_size(period / spacing) for period in periods)
    return Chart(positions, shape, spacing, np.exp(nodes), blend)


class Planar(Covariance):
    """White noise on a periodic stereographic plane, filtered and interpolated to the grid.

    The projection is conformal, so a true distance is the plane's over the local map factor. The
    noise is filtered for a few such factors, and each point blends the results to its own. The
    mesh has a fixed shape; its spacing widens, in steps, where a long correlation would otherwise
    wrap around. Interpolation is by quadratic splines, and the variance is then set to exactly 1.
    """

    filters: Array  # (Q, x, y // 2 + 1)
    indices: Array  # (n, 9)
    weights: Array  # (n, 9)
    blend: Array  # (n, Q)

    def __init__(self, chart: Chart, correlation: Correlation, dtype: DTypeLike) -> None:
        spacing = _spacing(chart, jax.lax.stop_gradient(correlation), dtype)
        rows, columns = chart.shape
        kx, ky = 2 * np.pi * np.fft.fftfreq(rows), 2 * np.pi * np.fft.rfftfreq(columns)
        x, y = (unfolded(np.fft.fftfreq(size, 1 / size), dtype) for size in chart.shape)
        distance = spacing * jnp.hypot(x[:, None], y) / chart.scales.astype(dtype)[:, None, None]
        filters = safe_sqrt(jnp.fft.rfft2(correlation(distance)).real)
        # Undo the smoothing by the splines, so that they interpolate.
        filters /= (0.75 + np.cos(kx[:, None]) / 4).astype(dtype)
        self.filters = filters / (0.75 + np.cos(ky) / 4).astype(dtype)

        position = unfolded(chart.positions, dtype) / spacing
        nearest = jnp.round(position)
        t = position - nearest
        w = jnp.stack([(0.5 - t) ** 2 / 2, 0.75 - t**2, (0.5 + t) ** 2 / 2], axis=-1)
        i, j = nearest.astype(np.int32)[..., None] + np.arange(3, dtype=np.int32)
        self.indices = (i[:, :, None] * columns + j[:, None]).reshape(-1, 9)
        self.weights = (w[0, :, :, None] * w[1, :, None]).reshape(-1, 9)

        # The variance needs the covariances of the filtered fields at lags of 0, 1 and 2 cells.
        lags = np.arange(3)[:, None]
        halves = np.where((ky == 0) | (ky == ky[-1]), 1, 2) / (rows * columns)
        cos_x, cos_y = np.cos(lags * kx).astype(dtype), (halves * np.cos(lags * ky)).astype(dtype)
        near = matmul(cos_x, self.filters[:, None] * self.filters, cos_y.T)
        a, b, c = jnp.moveaxis(w, -1, 0)
        pairs = jnp.stack([a * a + b * b + c * c, 2 * b * (a + c), 2 * a * c], axis=-1)
        blend = unfolded(chart.blend, dtype)
        variances = einsum("nab,qrab->nqr", pairs[0, :, :, None] * pairs[1, :, None], near)
        variance = jnp.sum(variances * blend[:, None] * blend[:, :, None], axis=(1, 2))
        self.blend = blend / jnp.sqrt(variance)[:, None]

    @property
    def size(self) -> int:
        return len(self.blend)

    @property
    def control_size(self) -> int:
        return self.filters.shape[1] * 2 * (self.filters.shape[2] - 1)

    def sqrt(self, control: Array) -> Array:
        dtype = control.dtype
        modes = jnp.fft.rfft2(control.reshape(self.filters.shape[1], -1))
        fields = jnp.fft.irfft2(self.filters.astype(dtype) * modes).reshape(len(self.filters), -1)
        values = fields.T.at[self.indices].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        values = jnp.sum(values * self.weights.astype(dtype)[..., None], axis=1)
        return jnp.sum(values * self.blend.astype(dtype), axis=1)


class Interpolated(Covariance):
    """The exact correlation of a global grid, interpolated bilinearly, with its variance reset."""

    parent: Zonal
    indices: Array
    weights: Array

    def __init__(self, grid: SphericalGrid, correlation: Correlation, dtype: DTypeLike) -> None:
        parent = global_mesh(grid)
        indices, weights = parent.stencil(grid.points)
        self.parent, self.indices = Zonal(parent, correlation, dtype), unfolded(indices, np.int32)
        # The corners of a cell lie as those of the first cell of its row do.
        corners = parent.points.reshape(*parent.shape, 2)[:, :2]
        corners = np.concatenate([corners[:-1], corners[1:]], axis=1)
        near = correlation(parent.distance(corners[:, None], corners[:, :, None]).astype(dtype))
        near, w = near[self.indices[:, 0] // parent.shape[1]], unfolded(weights, dtype)
        self.weights = w / jnp.sqrt(jnp.sum(near * w[:, None] * w[:, :, None], (1, 2)))[:, None]

    @property
    def size(self) -> int:
        return len(self.indices)

    @property
    def control_size(self) -> int:
        return self.parent.control_size

    def sqrt(self, control: Array) -> Array:
        values = self.parent.sqrt(control)[self.indices]
        return jnp.sum(values * self.weights.astype(control.dtype), axis=1)


def global_mesh(grid: SphericalGrid) -> LatLon:
    """Twice as fine as the grid, down to 0.75 degrees."""
    rows = int(np.clip(2 * np.pi * EARTH_RADIUS / grid.resolution, 36, 240))
    return LatLon(np.linspace(-90, 90, rows + 1), np.arange(2 * rows) * 180 / rows)


def _spacing(chart: Chart, correlation: Correlation, dtype: DTypeLike) -> Array:
    """The least of spacing * 1.25^k at which the correlation dies out before it wraps around.

    Steps keep the mesh still as the length changes, so that derivatives are free of its noise.
    """
    distances = correlation.length.astype(dtype) * np.geomspace(0.5, 100, 200, dtype=dtype)
    reach = jnp.max(jnp.where(jnp.abs(correlation(distances)) > 1e-3, distances, 0))
    reach *= float(chart.scales.max())
    periods = jnp.maximum(chart.positions.max(axis=1).astype(dtype), reach) + reach
    needed = jnp.max(periods / np.array(chart.shape, dtype)) / chart.spacing
    return chart.spacing * 1.25 ** jnp.maximum(jnp.ceil(jnp.log(needed) / float(np.log(1.25))), 0)


def _fast_size(least: float) -> int:
    """The next even size whose only prime factors are 2, 3 and 5."""
    size = 2 * int(np.ceil(least / 2))
    while 30**20 % size:
        size += 2
    return size
