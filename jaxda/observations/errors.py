"""One type's observation errors at one time, reduced to the slots that were observed."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.covariances import Covariance, Dense, Diagonal
from jaxda.linalg import lapack
from jaxda.linalg.settings import is_concrete
from jaxda.linalg.trees import PyTree, flatten, matmul, replace, size_of
from jaxda.observations.distributions import LOG_ROOT_TWO_PI, AmbiguousWind, Density, Distribution

Error = Covariance | Distribution | Density


def checked_error(error: Error, times: int, slots: int) -> Error:
    """With independent errors as a scalar, (slots,) or (times, slots)."""
    if not isinstance(error, Error):
        raise TypeError(
            "the observation error must be a covariance, such as "
            f"jaxda.covariances.Diagonal(std=1.0), or a distribution, not {error!r:.60}"
        )
    if isinstance(error, Diagonal | Distribution):
        shapes = (), (1,), (slots,), (times, 1), (times, slots)
        if not eqx.is_array(error.std) or error.std.shape not in shapes:
            error = replace(error, std=_by_slot(error.std, times, slots))
        for leaf in jax.tree.leaves(error):
            if np.shape(leaf) not in shapes:
                raise ValueError(
                    f"an observation error of shape {np.shape(leaf)} does not fit values of shape "
                    f"{(times, slots)}: give a scalar, (slots,) or (times, slots)"
                )
        if is_concrete(error.std) and np.any(np.asarray(error.std) <= 0):
            raise ValueError("every observation error must be positive; mark a gap by a NaN value")
    if isinstance(error, AmbiguousWind) and slots % 2:
        raise ValueError(f"ambiguous winds come in (u, v) pairs, but there are {slots} slots")
    if isinstance(error, Dense):
        if error.size != slots:
            raise ValueError(
                f"the observation error has shape {error.matrix.shape}, but there are {slots} slots"
            )
        if is_concrete(error):
            try:
                np.linalg.cholesky(np.asarray(error.matrix))
            except np.linalg.LinAlgError:
                raise ValueError(
                    "the observation error covariance is singular, but must be positive definite: "
                    "raise its diagonal, or remove repeated observations"
                ) from None
    return error


def _by_slot(std: PyTree, times: int, slots: int) -> Array:
    """From errors shaped like what the operator returns, or like a single series of values."""
    with jax.ensure_compile_time_eval():
        if size_of(std) in (1, slots):
            return flatten(std)
        if eqx.is_array(std):
            return std[:, None] if std.shape == (times,) and slots == 1 else std
    raise ValueError(
        f"observation errors of shape {jax.tree.map(np.shape, std)} do not fit {slots} slots: give "
        "one scalar, or a value for every slot"
    )


def error_at(error: Error, rows: Array | np.ndarray) -> Error:
    """Pick times from the settings that have them: those of shape (times, slots)."""
    if not isinstance(error, Diagonal | Distribution):
        return error
    return jax.tree.map(lambda x: jnp.asarray(x)[rows] if np.ndim(x) == 2 else x, error)


class Reduced(eqx.Module):
    """R = S S^T over the observed slots, with the identity in the missing ones.

    `root` is S: (slots,) if errors are independent, else a lower triangle. Reducing R before it is
    factored matters: the inverse of a sub-block is not the sub-block of the inverse.
    """

    error: Error
    observed: Array
    root: Array

    def __init__(self, error: Error, observed: Array, dtype: jnp.dtype) -> None:
        if isinstance(error, AmbiguousWind):
            observed = jnp.repeat(observed.reshape(-1, 2).all(axis=1), 2)
        self.error, self.observed = error, observed
        if isinstance(error, Diagonal | Distribution):
            self.root = jnp.where(observed, error.std, 1).astype(dtype)
        elif isinstance(error, Density):
            self.root = jnp.ones(observed.shape, dtype)
        else:
            R = error.prepare(jnp.zeros(observed.shape, dtype)).to_matrix()
            identity = jnp.eye(len(observed), dtype=dtype)
            self.root = lapack.cholesky(jnp.where(observed & observed[:, None], R, identity))

    @property
    def is_independent(self) -> bool:
        return self.root.ndim == 1

    @property
    def variance(self) -> Array:
        return self.root**2 if self.is_independent else jnp.sum(self.root**2, axis=1)

    @property
    def matrix(self) -> Array:
        return jnp.diag(self.variance) if self.is_independent else matmul(self.root, self.root.T)

    @property
    def log_determinant(self) -> Array:
        diagonal = self.root if self.is_independent else jnp.diag(self.root)
        return 2 * jnp.sum(jnp.log(jnp.abs(diagonal)))

    def whiten(self, departure: Array) -> Array:
        departure = jnp.where(self.observed, departure, 0)
        if self.is_independent:
            return departure / self.root
        return lapack.solve_triangular(self.root, departure, lower=True)

    def color(self, noise: Array) -> Array:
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
        total = jnp.sum(jnp.where(self.observed, by_slot, 0)) - self.log_determinant / 2
        return total.astype(values.dtype)
