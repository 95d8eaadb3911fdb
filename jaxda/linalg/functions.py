"""Functions of symmetric matrices, with derivatives that survive repeated eigenvalues.

For A = U diag(a) U^T, f(A) = U diag(f(a)) U^T has the derivative U (F * (U^T dA U)) U^T, where
F[i, j] = (f(a_i) - f(a_j)) / (a_i - a_j). Each F below is written without that division.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxda.linalg import lapack
from jaxda.linalg.trees import matmul


def safe_sqrt(x: Array) -> Array:
    """The elementwise root of max(x, 0), with derivative 0 instead of infinity at 0."""
    vanishes = x <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, x)))


def cancellation(L: Array) -> Array:
    """The factor by which the worst pivot of a Cholesky factor has lost relative accuracy."""
    L = jax.lax.stop_gradient(L)
    return jnp.max(jnp.sum((L / jnp.diag(L)[:, None]) ** 2, axis=1))


def _compose(U: Array, values: Array) -> Array:
    return matmul(U * values, U.T)


def _derivative(U: Array, F: Array, dA: Array) -> Array:
    return matmul(U, F * matmul(U.T, (dA + dA.T) / 2, U), U.T)


def _roots(A: Array) -> tuple[Array, Array]:
    """Roots of the eigenvalues: 0 within round-off of zero, NaN where clearly negative."""
    a, U = lapack.eigh(A)
    epsilon, largest = jnp.finfo(A.dtype).eps, jnp.max(jnp.abs(a))
    # The matrix may have been estimated in float32, whatever its dtype now.
    slack = float(jnp.finfo(jnp.float32).eps) ** 0.5
    is_round_off = (a < 4 * epsilon * largest) & (a >= -slack * largest)
    return jnp.sqrt(jnp.where(is_round_off, 0, a)), U


@jax.custom_jvp
def sqrtm(A: Array) -> Array:
    """The symmetric root of a positive semi-definite matrix; NaN if it is indefinite.

    The root has no derivative within the null space, where it is taken as zero.
    """
    roots, U = _roots(A)
    return _compose(U, roots)


@sqrtm.defjvp
def _sqrtm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    roots, U = _roots(primals[0])
    sums = roots[:, None] + roots
    F = jnp.where(sums == 0, 0, 1 / jnp.where(sums == 0, 1, sums))
    return _compose(U, roots), _derivative(U, F, tangents[0])


@jax.custom_jvp
def inverse_sqrtm(A: Array) -> Array:
    """The symmetric inverse root of a positive definite matrix."""
    a, U = lapack.eigh(A)
    return _compose(U, 1 / jnp.sqrt(a))


@inverse_sqrtm.defjvp
def _inverse_sqrtm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    a, U = lapack.eigh(primals[0])
    roots = jnp.sqrt(a)
    F = -1 / (roots[:, None] * roots * (roots[:, None] + roots))
    return _compose(U, 1 / roots), _derivative(U, F, tangents[0])
