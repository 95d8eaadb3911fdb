"""The advection of vorticity on the unit sphere, in as little work as a transform allows.

With mu the sine of latitude, c^2 = 1 - mu^2, H = c^2 d/dmu, U = -H psi and V = d psi/d lambda,
two integrations by parts turn the projection of J(psi, laplacian psi) on a harmonic Y into

    mean of [(V^2 - U^2) d/dlambda (H + mu) Y + U V (n (n + 1) c^2 - 2 m^2 - 2 mu H) Y] / c^4,

which takes two syntheses and two analyses instead of the usual five transforms.

By the recurrence for mu P, every field of order m is E + mu O, where E and O are both series in
the even functions Q[l] = P[m, m + 2 l + 1] / mu. One table of Q over one hemisphere, small enough
to stay in the processor's cache, then transforms every field in a single batched product, whose
result is already laid out for the Fourier transform, itself a product.

Coefficients are "folded": (m, 2, 2, l) holds the cosine and sine parts of degree n = m + 2 l + p,
with the parity p on the third axis.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.grids.latlon import GaussianGrid
from jaxda.grids.legendre import legendre, recurrences, waves
from jaxda.linalg.trees import einsum, matmul


class Advection:
    """The tables of one truncation. Use `advection`, which builds them once."""

    def __init__(self, truncation: int) -> None:
        self.grid = grid = GaussianGrid.for_truncation(truncation)
        orders, pairs, half = truncation + 1, (truncation + 4) // 2, grid.shape[0] // 2
        m, _, p, l = np.ogrid[:orders, :2, :2, :pairs]
        self.degrees = m + 2 * l + p
        self.mask = self.degrees <= truncation
        self._turn = m * np.array([1, -1])[:, None, None]

        latitudes = np.radians(grid.latitudes[half:])
        self._mu, self._weights = np.sin(latitudes), 2 * grid.weights[half:, 0]
        size = orders + 2 * pairs + 1
        odd = self.degrees[:, 0, 1]
        self._Q = legendre(orders, size, latitudes)[m[..., 0, 0], odd] / self._mu
        self._F = waves(orders, np.radians(grid.longitudes)).swapaxes(0, 1).reshape(2 * orders, -1)

        mu, H = recurrences(orders, size)
        n, identity = np.arange(size), np.broadcast_to(np.eye(size), mu.shape)
        shear = (identity - mu @ mu) * n * (n + 1) - 2 * m[..., 0] ** 2 * identity - 2 * mu @ H

        def bands(operator: np.ndarray, flips: bool) -> _Bands:
            rows = np.stack([mu @ operator, operator], axis=1)
            return _Bands(rows, odd, self.degrees[:, 0], self.mask[:, 0], flips)

        self._same, self._U = bands(identity, False), bands(-H, True)
        self._stretch, self._shear = bands(H + mu, True), bands(shear, False)

    def to_folded(self, nodal: Array) -> Array:
        half = len(self._mu)
        north, south = nodal[half:], nodal[half - 1 :: -1]
        parts = jnp.concatenate([north + south, _times(self._mu[:, None], north - south)])
        parts = _times(np.tile(self._weights / 2, 2)[:, None], parts)
        return self._same.transpose(self._analyze(parts.T)[:, :, 0])

    def to_nodal(self, folded: Array) -> Array:
        even, odd = jnp.split(self._synthesize(self._same(folded)[:, :, None]).T, 2)
        odd = _times(self._mu[:, None], odd)
        return jnp.concatenate([(even - odd)[::-1], even + odd])

    def zonal_derivative(self, folded: Array) -> Array:
        return _times(self._turn, folded[:, ::-1])

    def __call__(self, psi: Array) -> Array:
        """J(psi, laplacian psi), from and to folded coefficients."""
        winds = jnp.stack([self._U(psi), self.zonal_derivative(self._same(psi))], axis=2)
        U, u, V, v = jnp.split(self._synthesize(winds), 4, axis=1)  # the winds are U + mu u, ...
        square = (self._mu**2).astype(psi.dtype)
        weights = (self._weights / (1 - self._mu**2) ** 2).astype(psi.dtype)
        products = [
            weights * (V * V - U * U + square * (v * v - u * u)),
            2 * weights * square * (V * v - U * u),
            weights * (U * V + square * u * v),
            weights * square * (U * v + u * V),
        ]
        moments = self._analyze(jnp.concatenate(products, axis=1))
        stretch = self.zonal_derivative(self._stretch.transpose(moments[:, :, 0]))
        return self._shear.transpose(moments[:, :, 1]) - stretch

    def _synthesize(self, series: Array) -> Array:
        """(m, 2, fields, 2, l) -> (longitudes, fields * 2 * northern latitudes)."""
        Q, F = self._Q.astype(series.dtype), self._F.astype(series.dtype)
        fourier = einsum("mcl,mlj->mcj", series.reshape(len(Q), -1, Q.shape[1]), Q)
        return matmul(F.T, fourier.reshape(len(F), -1))

    def _analyze(self, values: Array) -> Array:
        """The transpose of `_synthesize`."""
        Q, F = self._Q.astype(values.dtype), self._F.astype(values.dtype)
        fourier = matmul(F, values).reshape(len(Q), -1, Q.shape[2])
        return einsum("mcj,mjl->mcl", fourier, Q.swapaxes(1, 2)).reshape(
            len(Q), 2, -1, 2, Q.shape[1]
        )


class _Bands:
    """A banded map from folded coefficients to the series E and O, which `flips` parity or not."""

    def __init__(
        self, matrix: np.ndarray, odd: np.ndarray, n: np.ndarray, mask: np.ndarray, flips: bool
    ) -> None:
        self.order = slice(None, None, -1 if flips else 1)
        m, part = np.ogrid[: len(n), :2]
        n, mask = n[:, self.order], mask[:, self.order]
        self.bands = {}
        for shift in range(-2, 3):
            band = matrix[m[..., None], part[..., None], odd[:, None], _shifted(n, shift, np)]
            band = band * _shifted(mask, shift, np)
            if band.any():
                self.bands[shift] = band[:, None]

    def __call__(self, folded: Array) -> Array:
        folded = folded[:, :, self.order]
        terms = [_times(band, _shifted(folded, shift)) for shift, band in self.bands.items()]
        return sum(terms[1:], terms[0])

    def transpose(self, series: Array) -> Array:
        terms = [
            _times(_shifted(band, -shift, np), _shifted(series, -shift))
            for shift, band in self.bands.items()
        ]
        return sum(terms[1:], terms[0])[:, :, self.order]


def _shifted(array: Any, shift: int, xp: Any = jnp) -> Any:
    """array[..., l + shift], with zeros from beyond the ends."""
    if not shift:
        return array
    kept = array[..., shift:] if shift > 0 else array[..., :shift]
    return xp.pad(kept, [(0, 0)] * (array.ndim - 1) + [(max(-shift, 0), max(shift, 0))])


def _times(table: np.ndarray, array: Array) -> Array:
    return table.astype(array.dtype) * array


advection = functools.lru_cache(maxsize=8)(Advection)
