"""The Kalman update of a covariance factor, in whitened observations (R = I).

Factors have modes or members as rows: P = X^T X, and Y = X H^T is (N, m). With d the innovation,

    increment = X^T (I + Y Y^T)^-1 Y d,    analysis factor = (I + Y Y^T)^(-1/2) X.

Only the smaller of Y Y^T and Y^T Y is formed. Where it is well conditioned, its root comes from
Newton-Schulz iterations. Elsewhere, and for all derivatives, `stable_transform` takes over.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxda.linalg import lapack
from jaxda.linalg.gram import Gram, is_ill_conditioned, shifted_gram
from jaxda.linalg.trees import PyTree, matmul


class Fit(NamedTuple):
    """d^T S^-1 d and log det S, for S = I + H P H^T.

    An update that works with covariances, not their factors, says by what factor `cancellation`
    has raised its relative round-off.
    """

    chi_square: Array
    log_determinant: Array
    cancellation: Array | None = None


class Transform(NamedTuple):
    """`weights`, (N,), give the increment, and `root` is (I + Y Y^T)^(-1/2).

    If m < N, `root` is (I + Y^T Y)^(-1/2) instead, and `basis` is Y root, (N, m).
    """

    weights: Array
    root: Array
    basis: Array | None
    fit: Fit

    def apply(self, X: Array) -> Array:
        """The analysis factor."""
        if self.basis is None:
            return matmul(self.root, X)
        # For each eigenvalue r of the root, the basis has the length sqrt(1 - r^2).
        L = lapack.cholesky(self.root + jnp.eye(self.root.shape[-1], dtype=X.dtype))
        return X - matmul(lapack.cho_solve(L, self.basis.mT).mT, self.basis.mT, X)

    def column(self, index: int) -> Self:
        """The update by one of several innovations."""
        fit = self.fit._replace(chi_square=self.fit.chi_square[..., index])
        return self._replace(weights=self.weights[..., index], fit=fit)


def is_wide(Y: Array) -> bool:
    return Y.shape[-2] <= Y.shape[-1]


def otherwise(is_needed: Array, compute: Callable[[], PyTree], default: PyTree) -> PyTree:
    """`lax.cond` for a rare and costly branch, which `vmap` would run every time."""
    return jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(carry[0]), compute()),
        (is_needed, default),
    )[1]


def transform(Y: Array, d: Array) -> Transform:
    """The symmetric square-root update, for Y (N, m) and d (m,); or d (m, k), for k weights."""
    return _transform(Y, d) if d.ndim == 2 else _transform(Y, d[:, None]).column(0)


@jax.custom_jvp
def _transform(Y: Array, d: Array) -> Transform:
    A = shifted_gram(Y if is_wide(Y) else Y.T)
    bound = 1 + jnp.sqrt(jnp.sum((A - jnp.eye(len(A), dtype=A.dtype)) ** 2))
    is_hard = is_ill_conditioned(bound)
    root = _newton_schulz(A, jnp.where(is_hard, 1, bound))
    basis = None if is_wide(Y) else matmul(Y, root)
    weights = matmul(root, root, Y, d) if basis is None else matmul(basis, root, d)
    log_determinant = 2 * jnp.sum(jnp.log(jnp.diag(lapack.cholesky(A))))
    quick = Transform(weights, root, basis, Fit(_chi_square(Y, d, weights), log_determinant))
    return otherwise(is_hard, lambda: stable_transform(Y, d), quick)


@_transform.defjvp
def _transform_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> PyTree:
    return _transform(*primals), jax.jvp(stable_transform, primals, tangents)[1]


@jax.custom_jvp
def stable_transform(Y: Array, d: Array) -> Transform:
    """For Y (..., N, m) and d (..., m, k), without squaring the accuracy of the observations."""
    return _Solver(Y, Gram.of(Y if is_wide(Y) else Y.mT)).transform(d)


@stable_transform.defjvp
def _stable_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> PyTree:
    (Y, d), (dY, dd) = primals, tangents
    solver = _Solver(Y, Gram.of(Y if is_wide(Y) else Y.mT, may_be_easy=True))
    found = solver.transform(d)
    w, misfit = found.weights, solver.misfit(d)
    change = dd - matmul(dY.mT, w)
    dweights = solver.weight_covariance(matmul(dY, misfit)) + solver.gain(change)
    droot, dbasis, dlog_determinant = solver.gram.tangents(dY if is_wide(Y) else dY.mT)
    dfit = Fit(2 * jnp.sum(misfit * change, axis=-2), dlog_determinant)
    return found, Transform(dweights, droot, None if is_wide(Y) else dbasis.mT, dfit)


class _Solver(NamedTuple):
    """The least-squares problem |d - Y^T w|^2 + |w|^2, from the Gram matrix of either side."""

    Y: Array
    gram: Gram

    def gain(self, v: Array) -> Array:
        """(I + Y Y^T)^-1 Y v."""
        P, Q = self.gram.P, self.gram.Q
        return matmul(P.mT, Q, v) if is_wide(self.Y) else matmul(Q.mT, P, v)

    def weight_covariance(self, u: Array) -> Array:
        """(I + Y Y^T)^-1 u."""
        return self.gram.solve(u) if is_wide(self.Y) else self.gram.solve_other(u)

    def misfit(self, d: Array) -> Array:
        """d - Y^T w = (I + Y^T Y)^-1 d."""
        return self.gram.solve_other(d) if is_wide(self.Y) else self.gram.solve(d)

    def transform(self, d: Array) -> Transform:
        weights = self.gain(d)
        weights += self.gain(d - matmul(self.Y.mT, weights)) - self.weight_covariance(weights)
        basis = None if is_wide(self.Y) else self.gram.scaled().mT
        fit = Fit(_chi_square(self.Y, d, weights), self.gram.log_determinant)
        return Transform(weights, self.gram.root(), basis, fit)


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


def _chi_square(Y: Array, d: Array, weights: Array) -> Array:
    # A sum of squares, where d^T d - w^T Y d would cancel.
    return jnp.sum((d - matmul(Y.mT, weights)) ** 2, axis=-2) + jnp.sum(weights**2, axis=-2)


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
