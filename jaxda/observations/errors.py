"""One type's observation errors at one time, reduced to the slots that were observed."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array

from jaxda.covariances import Covariance, Diagonal
from jaxda.covariances.gaps import matrix_with_gaps
from jaxda.covariances.varying import taken, varying_parts
from jaxda.linalg import lapack
from jaxda.linalg.trees import einsum, matmul
from jaxda.observations.distributions import (
    LOG_ROOT_TWO_PI,
    AmbiguousWind,
    Density,
    Distribution,
)
from jaxda.observations.profiles import ByProfile

Error = Covariance | Distribution | Density


def in_pairs(error: Error, observed: Any) -> Any:
    """Half an ambiguous wind is missing too."""
    if not isinstance(error, AmbiguousWind):
        return observed
    return observed.reshape(*observed.shape[:-1], -1, 2).all(axis=-1).repeat(2, axis=-1)


def _harmless(error: Distribution, observed: Array) -> Distribution:
    """With every setting at 1/2, which suits them all, in the missing slots."""

    def fill(leaf: Any) -> Any:
        is_by_slot = eqx.is_inexact_array(leaf) and leaf.ndim
        return jnp.where(observed, leaf, 0.5) if is_by_slot else leaf

    return jax.tree.map(fill, error)


def error_at(error: Error, rows: Array | np.ndarray) -> Error:
    """Pick times from what has them: settings of shape (times, slots), and `Varying` parts."""
    if isinstance(error, ByProfile):
        return error._at_rows(rows)
    if isinstance(error, Covariance) and varying_parts(error):
        return taken(error, rows) if np.ndim(rows) else error.at(rows)
    if not isinstance(error, Diagonal | Distribution):
        return error
    return jax.tree.map(lambda x: jnp.asarray(x)[rows] if np.ndim(x) == 2 else x, error)


class Entries(NamedTuple):
    """A block-diagonal R without its zeros: within a block, R_ij = values[row_i + column_j]."""

    values: Array
    block: Array
    row: Array
    column: Array

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        starts = np.cumsum([0, *(len(part.values) for part in parts)]).tolist()
        moved = (
            part._replace(block=part.block + start, row=part.row + start)
            for part, start in zip(parts, starts, strict=False)
        )
        return cls(*map(jnp.concatenate, zip(*moved, strict=True)))

    def between(self, slots: Array) -> Array:
        """R among some slots: (K,) -> (K, K)."""
        block, entry = self.block[slots], self.row[slots, None] + self.column[slots]
        return jnp.where(block[:, None] == block, self.values[entry], 0)


class Reduced(eqx.Module):
    """R = S S^T over the observed slots, with the identity in the missing ones.

    `root` is S: (slots,) if errors are independent, one lower triangle, or one for each block of
    a `ByProfile`. Reducing R before it is factored matters: the inverse of a sub-block is not the
    sub-block of the inverse.
    """

    error: Error
    observed: Array
    root: Array
    inverse: Array | None  # of each block's triangle

    def __init__(
        self, error: Error, observed: Array, dtype: jnp.dtype, is_complex: bool = False
    ) -> None:
        observed = in_pairs(error, observed)
        if isinstance(error, Distribution):
            error = _harmless(error, observed)
        self.error, self.observed, self.inverse = error, observed, None
        if isinstance(error, Diagonal | Distribution):
            self.root = jnp.where(observed, error.std, 1).astype(dtype)
        elif isinstance(error, Density):
            self.root = jnp.ones(observed.shape, dtype)
        elif isinstance(error, ByProfile):
            self.root, self.inverse = (x.astype(dtype) for x in error._factors(observed))
        else:
            copies = 2 if is_complex and error.size != len(observed) else 1  # one for each part
            R = matrix_with_gaps(error, jnp.zeros(len(observed) // copies, dtype)).astype(dtype)
            R = R if copies == 1 else jax.scipy.linalg.block_diag(R, R)
            identity = jnp.eye(len(observed), dtype=dtype)
            self.root = lapack.cholesky(jnp.where(observed & observed[:, None], R, identity))

    @property
    def is_independent(self) -> bool:
        return self.root.ndim == 1

    @property
    def variance(self) -> Array:
        variance = self.root**2 if self.is_independent else jnp.sum(self.root**2, axis=-1)
        return self.error._to_slots(variance) if isinstance(self.error, ByProfile) else variance

    @property
    def entries(self) -> "Entries":
        slots = jnp.arange(len(self.observed))
        if self.is_independent:
            return Entries(self.variance, slots, slots, jnp.zeros_like(slots))
        places = self.error._places if isinstance(self.error, ByProfile) else slots
        R, width = einsum("...ik,...jk->...ij", self.root, self.root), self.root.shape[-1]
        return Entries(R.ravel(), places // width, places * width, places % width)

    @property
    def matrix(self) -> Array:
        if isinstance(self.error, ByProfile):
            return self.entries.between(jnp.arange(len(self.observed)))
        return jnp.diag(self.variance) if self.is_independent else matmul(self.root, self.root.T)

    @property
    def log_determinant(self) -> Array:
        diagonal = self.root if self.is_independent else jnp.diagonal(self.root, 0, -2, -1)
        return 2 * jnp.sum(jnp.log(jnp.abs(diagonal)))

    def whiten(self, departure: Array) -> Array:
        departure = jnp.where(self.observed, departure, 0)
        if self.is_independent:
            return departure / self.root
        if isinstance(self.error, ByProfile):
            return self.error._multiply(self.inverse, departure)
        return lapack.solve_triangular(self.root, departure, lower=True)

    def color(self, noise: Array) -> Array:
        if isinstance(self.error, ByProfile):
            colored = self.error._multiply(self.root, noise)
        else:
            colored = self.root * noise if self.is_independent else matmul(self.root, noise)
        return jnp.where(self.observed, colored, 0)

    def residual(self, values: Array, predicted: Array) -> Array:
        if isinstance(self.error, Density):
            raise TypeError(
                "a Density serves only the particle filter; variational methods take a covariance, "
                "Huber, GaussianPlusFlat or AmbiguousWind"
            )
        z = self.whiten(values - predicted)
        if isinstance(self.error, Distribution):
            return jnp.where(self.observed, self.error.residual(z, values), 0)
        return z

    def log_density(self, values: Array, predicted: Array) -> Array:
        total = jnp.sum(self.log_densities(values, predicted)) - self.log_determinant / 2
        return total.astype(values.dtype)

    def log_densities(self, values: Array, predicted: Array) -> Array:
        """Of each whitened slot, and 0 in the missing ones."""
        z = self.whiten(values - predicted)
        if isinstance(self.error, Density):
            predicted = jnp.where(self.observed, predicted, 1)
            by_slot = self.error.log_density(jnp.where(self.observed, values, predicted), predicted)
            if jnp.shape(by_slot) != values.shape:
                raise ValueError("a Density must return one log-density a slot, not their sum")
        elif isinstance(self.error, Distribution):
            by_slot = self.error.log_density(z, values)
        else:
            by_slot = -(z**2) / 2 - LOG_ROOT_TWO_PI
        return jnp.where(self.observed, by_slot, 0).astype(values.dtype)
