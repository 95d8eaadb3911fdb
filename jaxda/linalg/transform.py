"""The Kalman update of a covariance factor, in whitened observations (R = I).

Factors have modes or members as rows: P = X^T X, and Y = X H^T is (N, m). With d the departure,

    increment = X^T (I + Y Y^T)^-1 Y d,    analysis factor = (I + Y Y^T)^(-1/2) X.

Only the smaller of Y Y^T and Y^T Y is formed. Values come from Newton-Schulz iterations, or from an
SVD of Y where squaring it would lose too many digits. Derivatives are those of matrix functions.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxda.linalg import lapack
from jaxda.linalg.functions import inverse_sqrtm
from jaxda.linalg.trees import PyTree, matmul


class Fit(NamedTuple):
    """d^T S^-1 d and log det S, for S = I + H P H^T."""

    chi_square: Array
    log_determinant: Array


class Transform(NamedTuple):
    """`weights` (N,) give the increment. `matrix` is T, (N, N); or, if m < N, A in I - A Y^T."""

    weights: Array
    matrix: Array
    log_determinant: Array

    def apply(self, Y: Array, X: Array) -> Array:
        """The analysis factor, T X."""
        return matmul(self.matrix, X) if is_wide(Y) else X - matmul(self.matrix, Y.T, X)

    def fit(self, Y: Array, d: Array) -> Fit:
        # A sum of squares, where d^T d - w^T Y d would cancel.
        misfit = d - matmul(self.weights, Y)
        return Fit(jnp.sum(misfit**2) + jnp.sum(self.weights**2), self.log_determinant)


def is_wide(Y: Array) -> bool:
    return Y.shape[0] <= Y.shape[1]


def otherwise(is_needed: Array, compute: Callable[[], PyTree], default: PyTree) -> PyTree:
    """`lax.cond` for a rare and costly branch, which `vmap` would run every time."""
    return jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(carry[0]), compute()),
        (is_needed, default),
    )[1]


def by_eigenvalues(Y: Array, d: Array) -> Transform:
    """The differentiable form. It needs only sums over observations, which may be sharded."""
    A = _shifted_gram(Y)
    return _from_root(Y, d, inverse_sqrtm(A), _log_determinant(lapack.cholesky(A)))


def by_singular_values(Y: Array, d: Array) -> Transform:
    """The form that keeps its digits however accurate the observations are."""
    # LAPACK may not return from a matrix that is not finite.
    is_finite = jnp.isfinite(Y).all()
    U, s, Vt = lapack.svd(jnp.where(is_finite, Y, 0), full_matrices=False)
    s = jnp.where(is_finite, s, jnp.nan)
    root = jnp.hypot(1, s)
    weights = matmul(U * (s / root / root), Vt, d)
    matrix = matmul(U / root, U.T) if is_wide(Y) else matmul(U * (s / root / (1 + root)), Vt)
    return Transform(weights, matrix, 2 * jnp.sum(jnp.log(root)))


def _by_two_passes(Y: Array, d: Array) -> Transform:
    """As accurate as the SVD of Y, and many times quicker for very many observations.

    Turned to the rough eigenvectors of Y Y^T, the rows of Y differ in length but are nearly
    orthogonal. Their Gram matrix and its Cholesky factor then lose no digits.
    """
    A = _shifted_gram(Y)
    is_finite = jnp.isfinite(A).all()
    U = lapack.eigh(jnp.where(is_finite, A, 0))[1]
    Z = matmul(U.T, Y)
    L = lapack.cholesky(_shifted_gram(Z))
    V, roots, _ = lapack.svd(jnp.where(jnp.isfinite(L), L, 0))
    V, weights = matmul(U, V), matmul(U, lapack.cho_solve(L, matmul(Z, d)))
    return Transform(weights, matmul(V / roots, V.T), _log_determinant(L))


@jax.custom_jvp
def transform(Y: Array, d: Array) -> Transform:
    """The symmetric square-root update, for Y (N, m) and d (m,); or d (m, k), for k weights."""
    A = _shifted_gram(Y)
    bound = 1 + jnp.sqrt(jnp.sum((A - jnp.eye(len(A), dtype=A.dtype)) ** 2))
    is_hard = bound > jnp.finfo(A.dtype).eps ** -0.3
    root = _newton_schulz(A, jnp.where(is_hard, 1, bound))
    quick = _from_root(Y, d, root, _log_determinant(lapack.cholesky(A)))
    careful = _by_two_passes if Y.shape[1] > 100 * len(Y) else by_singular_values
    return otherwise(is_hard, lambda: careful(Y, d), quick)


@transform.defjvp
def _transform_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> PyTree:
    return transform(*primals), jax.jvp(by_eigenvalues, primals, tangents)[1]


def potter(X: Array, H: Array, d: Array) -> tuple[Array, Array, Fit]:
    """The increment and the analysis factor, one row of H (m, n) at a time."""

    def assimilate(carry: tuple[Array, Array], row: tuple[Array, Array]) -> PyTree:
        (increment, X), (h, departure) = carry, row
        y, departure = matmul(X, h), departure - jnp.sum(h * increment)
        variance = 1 + jnp.sum(y**2)
        gain = matmul(y, X) / variance
        X = X - jnp.outer(y / (1 + jax.lax.rsqrt(variance)), gain)
        return (increment + gain * departure, X), (departure, variance)

    (increment, X), (d, variance) = jax.lax.scan(assimilate, (jnp.zeros_like(X[0]), X), (H, d))
    return increment, X, Fit(jnp.sum(d**2 / variance), jnp.sum(jnp.log(variance)))


def _shifted_gram(Y: Array) -> Array:
    gram = matmul(Y, Y.T) if is_wide(Y) else matmul(Y.T, Y)
    return gram + jnp.eye(len(gram), dtype=Y.dtype)


def _log_determinant(L: Array) -> Array:
    return 2 * jnp.sum(jnp.log(jnp.diag(L)))


def _from_root(Y: Array, d: Array, root: Array, log_determinant: Array) -> Transform:
    if is_wide(Y):
        return Transform(matmul(root, root, Y, d), root, log_determinant)
    # (1 - r) / (1 / r^2 - 1) = r^2 / (1 + r), for each eigenvalue r of the inverse root.
    L = lapack.cholesky(root + jnp.eye(len(root), dtype=Y.dtype))
    matrix = matmul(Y, lapack.cho_solve(L, matmul(root, root)))
    return Transform(matmul(Y, root, root, d), matrix, log_determinant)


def _newton_schulz(A: Array, bound: Array) -> Array:
    """A^(-1/2) to round-off, for eigenvalues in [1, bound].

    The roots of the eigenvalues of Z W lie in [least, 1]. Each step maps them by the cubic that
    raises `least` the most (Chen and Chow), so that `least` also says when to stop.
    """
    identity = jnp.eye(len(A), dtype=A.dtype)

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        W, Z, least = carry
        scale = jnp.sqrt(3 / (1 + least + least**2))
        T = 1.5 * scale * identity - 0.5 * scale**3 * matmul(Z, W)
        return matmul(W, T), matmul(T, Z), scale * least * (1.5 - 0.5 * (scale * least) ** 2)

    tolerance = 8 * jnp.finfo(A.dtype).eps
    first = (A / bound, identity, jax.lax.rsqrt(bound))
    _, Z, _ = jax.lax.while_loop(lambda carry: carry[2] < 1 - tolerance, improve, first)
    return Z * jax.lax.rsqrt(bound)
