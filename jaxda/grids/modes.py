"""One view of the Fourier and spherical transforms, for statistics by total wavenumber."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.grids.base import Grid
from jaxda.grids.box import Box
from jaxda.grids.harmonics import SphericalHarmonics
from jaxda.grids.latlon import LatLon
from jaxda.linalg.trees import einsum


class Modes:
    """Real modes of unit mean square, up to a total wavenumber. Fields are (levels, size).

    Coefficients are (levels, *mask.shape), and `wavenumbers` labels their last axis. On a box, the
    total wavenumber is the number of waves over the longest side, rounded.
    """

    def __init__(self, grid: Grid, truncation: int | None = None) -> None:
        self.grid = grid
        if isinstance(grid, Box) and all(grid.periodic):
            axes = (np.fft.fftfreq(n, d) for n, d in zip(grid.shape, grid.spacing, strict=True))
            total = np.sqrt(sum(k**2 for k in np.meshgrid(*axes, indexing="ij"))).ravel()
            wavenumbers = np.rint(total * grid.periods.max()).astype(int)
            self.truncation = int(wavenumbers.max()) if truncation is None else truncation
            if self.truncation > wavenumbers.max():
                raise ValueError(
                    f"{grid} has total wavenumbers up to {wavenumbers.max()}, not {truncation}"
                )
            self.mask = (wavenumbers <= self.truncation)[None]
            self.wavenumbers = np.minimum(wavenumbers, self.truncation)
        elif isinstance(grid, LatLon) and truncation is not None:
            self.truncation, self._harmonics = truncation, SphericalHarmonics(truncation, grid)
            self.mask = self._harmonics.mask.reshape(-1, truncation + 1)
            self.wavenumbers = self._harmonics.degrees
        else:
            raise ValueError(
                f"{grid} has no wavenumbers, as only periodic boxes and the globe do: use a "
                'Homogeneous covariance, and a Balance by="constant"'
            )
        self.counts = np.bincount(self.wavenumbers, self.mask.sum(axis=0), self.truncation + 1)

    def analyze(self, fields: Array) -> Array:
        fields = fields.reshape(-1, *self.grid.shape)
        if isinstance(self.grid, Box):
            coefficients = jax.vmap(hartley)(fields) / self.grid.size
        else:
            coefficients = self._harmonics.to_modal(fields)
        return coefficients.reshape(-1, *self.mask.shape) * self.mask

    def synthesize(self, coefficients: Array) -> Array:
        if isinstance(self.grid, Box):
            fields = jax.vmap(hartley)((coefficients * self.mask).reshape(-1, *self.grid.shape))
        else:
            fields = self._harmonics.to_nodal(
                coefficients.reshape(-1, *self._harmonics.modal_shape)
            )
        return fields.reshape(len(fields), -1)

    def mix(self, matrices: Array, coefficients: Array) -> Array:
        """Apply to the levels of each mode the matrix of its total wavenumber."""
        matrices = matrices.astype(coefficients.dtype)[self.wavenumbers]
        return einsum("kab,bxk->axk", matrices, coefficients)


def hartley(field: Array, axes: int | None = None) -> Array:
    """The real Fourier transform over the first `axes`, or all. Its square is their size."""
    axes = field.ndim if axes is None else axes
    if not axes:
        return field
    for start in range(0, axes, 3):  # XLA transforms at most three axes at once
        field = jnp.fft.fftn(field, axes=range(start, min(start + 3, axes)))
    return field.real - field.imag
