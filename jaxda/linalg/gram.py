"""Factors of A = I + B B^T that keep their digits when the columns of B differ greatly in length.

Forming A loses its small eigenvalues. But turned to A's rough eigenvectors, the rows of B differ in
length and are nearly orthogonal, so their Gram matrix and its Cholesky factor lose nothing. Both
passes need only sums over the columns, which may therefore lie on several devices.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxda.linalg import lapack
from jaxda.linalg.trees import matmul


def shifted_gram(B: Array) -> Array:
    return matmul(B, B.mT) + jnp.eye(B.shape[-2], dtype=B.dtype)


def is_ill_conditioned(largest_eigenvalue: Array) -> Array:
    return largest_eigenvalue > jnp.finfo(largest_eigenvalue.dtype).eps ** -0.3


class Gram(NamedTuple):
    """A^-1 = P^T P, Q = P B, and the SVD P = W diag(sigma) V^T, over any leading axes of B."""

    P: Array
    Q: Array
    W: Array
    sigma: Array
    V: Array
    log_determinant: Array

    @classmethod
    def of(cls, B: Array, *, may_be_easy: bool = False) -> Self:
        """If A `may_be_easy`, and is, its eigenvectors stand in for the SVD."""
        values, U = lapack.eigh(_finite(shifted_gram(B)))
        # The longest rows come first, so that the triangular solves take them out of the others.
        values, U = values[..., ::-1], U[..., ::-1]
        Z, identity = matmul(U.mT, B), jnp.eye(U.shape[-1], dtype=B.dtype)
        # The margin keeps the factor real where B is too ill-conditioned even for two passes.
        margin = 2 * len(identity) ** 0.5 * jnp.finfo(B.dtype).eps
        L = lapack.cholesky(shifted_gram(Z) * (1 + margin * identity))
        inverse = lapack.solve_triangular(L, jnp.broadcast_to(identity, L.shape), lower=True)
        P = matmul(inverse, U.mT)

        def hard() -> tuple[Array, Array, Array]:
            W, sigma, Vt = lapack.svd(_finite(P))
            return W, sigma, Vt.mT

        def easy() -> tuple[Array, Array, Array]:
            return jnp.broadcast_to(identity, U.shape), jax.lax.rsqrt(values), U

        is_hard = is_ill_conditioned(values).any()
        W, sigma, V = jax.lax.cond(is_hard, hard, easy) if may_be_easy else hard()
        log_determinant = 2 * jnp.sum(jnp.log(jnp.diagonal(L, 0, -2, -1)), axis=-1)
        return cls(P, matmul(inverse, Z), W, sigma, V, log_determinant)

    def solve(self, u: Array) -> Array:
        """A^-1 u."""
        return matmul(self.P.mT, self.P, u)

    def solve_other(self, v: Array) -> Array:
        """(I + B^T B)^-1 v = v - Q^T Q v. That cancels; a second projection mends it."""
        P, Q = self.P, self.Q
        rough = v - matmul(Q.mT, Q, v)
        return rough - matmul(Q.mT, matmul(Q, rough) - matmul(P, P.mT, Q, v))

    def root(self) -> Array:
        """A^(-1/2)."""
        return matmul(self.V, self.W.mT, self.P)

    def scaled(self) -> Array:
        """A^(-1/2) B."""
        return matmul(matmul(self.V, self.W.mT), self.Q)

    def tangents(self, dB: Array) -> tuple[Array, Array, Array]:
        """Those of `root`, `scaled` and `log_determinant`, also where eigenvalues repeat.

        With C = W^T P dB Q^T W, the root's is -V (F * (C + C^T)) V^T, where F[i, j] is
        sigma_i sigma_j / (sigma_i + sigma_j). Every factor is of order 1 or less.
        """
        turned, moved = matmul(self.W.mT, self.Q), matmul(matmul(self.W.mT, self.P), dB)
        C, sigma = matmul(moved, turned.mT), self.sigma + jnp.finfo(dB.dtype).tiny
        rows, columns = sigma[..., :, None], sigma[..., None, :]
        E = -rows / (rows + columns) * (C + C.mT)
        root = matmul(self.V, E * columns, self.V.mT)
        return root, matmul(self.V, matmul(E, turned) + moved), 2 * jnp.trace(C, 0, -2, -1)


def _finite(A: Array) -> Array:
    """LAPACK may not return from a matrix that is not finite. P is then NaN all the same."""
    return jnp.where(jnp.isfinite(A), A, 0)
