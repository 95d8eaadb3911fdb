"""Wind on the sphere, to and from its streamfunction and velocity potential."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.grids.harmonics import SphericalHarmonics, left_inverse, resolved_truncation
from jaxda.grids.latlon import LatLon
from jaxda.grids.legendre import legendre, recurrences, waves
from jaxda.grids.sphere import EARTH_RADIUS
from jaxda.linalg.trees import einsum

RADIUS = 1000 * EARTH_RADIUS  # m


def to_winds(harmonics: SphericalHarmonics, psi: Array, chi: Array) -> tuple[Array, Array]:
    """(u, v) = k x grad psi + grad chi, in m/s on the grid, from modal psi and chi in m^2/s."""
    north, east, F = (table.astype(psi.dtype) for table in _synthesis(harmonics))
    both = jnp.stack([psi, chi]) / RADIUS
    dy = einsum("mnj,...rmn->...rmj", north, both)
    dx = einsum("mnj,...rmn->...rmj", east, _turned(both))
    u, v = einsum("...rmj,rml->...jl", jnp.stack([dx[1] - dy[0], dx[0] + dy[1]]), F)
    return u, v


def to_potentials(harmonics: SphericalHarmonics, u: Array, v: Array) -> tuple[Array, Array]:
    """The modal psi and chi whose wind is the area-weighted best fit to (u, v) on a global grid."""
    north, east, F = (table.astype(u.dtype) for table in _analysis(harmonics))
    both = einsum("...jl,rml->...rmj", jnp.stack([u, v]), F)
    dy = einsum("mnj,...rmj->...rmn", north, both)
    dx = -_turned(einsum("mnj,...rmj->...rmn", east, both))
    return RADIUS * (dx[1] - dy[0]), RADIUS * (dx[0] + dy[1])


def resample_winds(
    u: Array, v: Array, source: LatLon, target: LatLon, truncation: int
) -> tuple[Array, Array]:
    """`resample` for a vector, whose components are not smooth across the poles."""
    potentials = to_potentials(SphericalHarmonics(truncation, source), u, v)
    return to_winds(SphericalHarmonics(truncation, target), *potentials)


def common_truncation(truncation: int, grid: LatLon) -> int:
    """The truncation, or less if that is all that a global grid resolves of a wind."""
    return min(truncation, resolved_truncation(grid))


def _turned(modal: Array) -> Array:
    """The derivative in longitude, without its factor m."""
    return jnp.stack([modal[..., 1, :, :], -modal[..., 0, :, :]], axis=-3)


@functools.lru_cache(maxsize=8)
def _synthesis(harmonics: SphericalHarmonics) -> tuple[np.ndarray, ...]:
    """dP/dlatitude, m P / cos(latitude), and the waves."""
    size, grid = harmonics.truncation + 1, harmonics.grid
    # Both have a limit at a pole, which a point a few meters from it gives.
    latitudes = np.clip(np.radians(grid.latitudes), 1e-6 - np.pi / 2, np.pi / 2 - 1e-6)
    P = legendre(size, size + 1, latitudes) / np.cos(latitudes)
    north = recurrences(size, size + 1)[1].mT[:, :size] @ P
    east = np.arange(size)[:, None, None] * P[:, :size]
    return north, east, waves(size, np.radians(grid.longitudes))


@functools.lru_cache(maxsize=8)
def _analysis(harmonics: SphericalHarmonics) -> tuple[np.ndarray, ...]:
    """The sum and the difference of the two tables act on separate unknowns, so each is fitted."""
    grid, (north, east, F) = harmonics.grid, _synthesis(harmonics)
    rows, columns = grid.weights.sum(axis=1), grid.weights.sum(axis=0)
    plus, minus = (
        np.stack([left_inverse(order, rows) for order in north + sign * east]) for sign in (1, -1)
    )
    F = left_inverse(F.reshape(-1, grid.shape[1]), columns).reshape(F.shape)
    return (plus + minus) / 2, (plus - minus) / 2, F
