"""Correlations that a Fourier transform diagonalizes, wholly or along longitude."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxda.covariances.base import Covariance
from jaxda.covariances.correlations import Correlation
from jaxda.grids import Box, LatLon
from jaxda.grids.legendre import waves
from jaxda.grids.modes import hartley
from jaxda.grids.sphere import EARTH_RADIUS
from jaxda.linalg import lapack
from jaxda.linalg.functions import safe_sqrt
from jaxda.linalg.trees import einsum, matmul


class Circulant(Covariance):
    """On a periodic box: L = F^-1 diag(F c)^(1/2) F, with c the correlation with one point."""

    grid: Box = eqx.field(static=True)
    spectrum: Array

    def __init__(self, grid: Box, correlation: Correlation, dtype: DTypeLike) -> None:
        offsets = np.ogrid[tuple(slice(size) for size in grid.shape)]
        squares = (
            unfolded((np.minimum(offset, size - offset) * step) ** 2, dtype)
            for offset, size, step in zip(offsets, grid.shape, grid.spacing, strict=True)
        )
        spectrum = jnp.maximum(hartley(correlation(jnp.sqrt(sum(squares)))), 0)
        self.grid, self.spectrum = grid, spectrum / spectrum.mean()

    @property
    def size(self) -> int:
        return self.grid.size

    def sqrt(self, control: Array) -> Array:
        return self._filter(safe_sqrt(self.spectrum), control)

    def sqrt_transpose(self, vector: Array) -> Array:
        return self.sqrt(vector)

    def apply(self, vector: Array) -> Array:
        return self._filter(self.spectrum, vector)

    def whiten(self, vector: Array) -> Array:
        return self._filter(jax.lax.rsqrt(self.spectrum), vector)

    def log_determinant(self) -> Array:
        return jnp.sum(jnp.log(self.spectrum))

    def _filter(self, gain: Array, vector: Array) -> Array:
        gain = gain.astype(vector.dtype)
        return hartley(gain * hartley(vector.reshape(self.grid.shape))).ravel() / self.size


class Zonal(Covariance):
    """On evenly spaced longitudes: for each zonal wavenumber, an exact matrix between latitudes.

    The transform runs over the whole circle, of which a regional grid keeps its own columns.
    """

    grid: LatLon = eqx.field(static=True)
    roots: Array

    def __init__(self, grid: LatLon, correlation: Correlation, dtype: DTypeLike) -> None:
        size, latitudes = circle_size(grid), np.radians(grid.latitudes)
        m = np.arange(size // 2 + 1)
        counts = np.where((m == 0) | (2 * m == size), 1, 2)
        along = unfolded(np.sin(np.pi * m / size)[:, None, None] ** 2, dtype)
        across = np.sin((latitudes[:, None] - latitudes) / 2) ** 2
        haversine = across.astype(dtype) + along * np.outer(*2 * [np.cos(latitudes)]).astype(dtype)
        distance = 2 * EARTH_RADIUS * jnp.arcsin(jnp.sqrt(jnp.clip(haversine, 0, 1)))
        cosines = np.outer(counts, counts) / size * np.cos(2 * np.pi * np.outer(m, m) / size)
        matrices = einsum("md,dij->mij", cosines.astype(dtype), correlation(distance))
        roots = jax.lax.map(clipped_sqrtm, matrices)
        self.grid = grid
        self.roots = roots / jnp.sqrt(jnp.sum(roots**2, axis=(0, 1)))

    @property
    def size(self) -> int:
        return self.grid.size

    @property
    def control_size(self) -> int:
        return 2 * self.roots.shape[0] * self.roots.shape[1]

    def sqrt(self, control: Array) -> Array:
        roots = self.roots.astype(control.dtype)
        F = waves(len(roots), np.radians(self.grid.longitudes)).astype(control.dtype)
        fourier = einsum("mrk,mkj->mrj", control.reshape(len(roots), 2, -1), roots)
        return einsum("mrj,rml->jl", fourier, F).ravel()


def circle_size(grid: LatLon) -> int:
    """How many longitude steps go round the Earth; 0 unless that is a whole number."""
    meridians = grid._meridians - grid._meridians[0]
    size = round(360 * (len(meridians) - 1) / meridians[-1])
    is_even = np.abs(meridians * size / 360 - np.arange(len(meridians))).max() < 1e-3
    return size if is_even else 0


def unfolded(table: np.ndarray, dtype: DTypeLike) -> Array:
    """A constant that the compiler will not spend minutes and gigabytes computing with."""
    return jax.lax.optimization_barrier(jnp.asarray(table, dtype))


def _decompose(A: Array) -> tuple[Array, Array, Array]:
    a, U = lapack.eigh(A)
    epsilon = jnp.finfo(A.dtype).eps
    return a, jnp.where(a <= epsilon * jnp.maximum(a[-1], epsilon), 0, jnp.sqrt(jnp.abs(a))), U


@jax.custom_jvp
def clipped_sqrtm(A: Array) -> Array:
    """The root of the nearest positive semi-definite matrix; see `jaxda.linalg.functions`."""
    _, roots, U = _decompose(A)
    return matmul(U * roots, U.T)


@clipped_sqrtm.defjvp
def _clipped_sqrtm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    a, roots, U = _decompose(primals[0])
    sums, clipped = roots[:, None] + roots, jnp.where(roots == 0, jnp.minimum(a, 0), 0)
    denominator = sums**2 - clipped[:, None] - clipped
    F = sums / jnp.where(sums == 0, 1, denominator)
    return matmul(U * roots, U.T), matmul(U, F * matmul(U.T, tangents[0], U), U.T)
