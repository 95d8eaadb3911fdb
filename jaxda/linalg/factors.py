"""Fewer rows for a covariance factor Z, (r, n), where only P = Z^T Z matters.

The derivatives of QR and of singular vectors are infinite for a factor of low rank or with equal
singular values. Their infinite part only rotates the rows among themselves, and is left out.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxda.linalg import lapack
from jaxda.linalg.trees import matmul


def compress(Z: Array) -> Array:
    """A factor of the same P with at most n rows."""
    return Z if len(Z) <= Z.shape[1] else _triangularize(Z)[1]


@jax.custom_jvp
def _triangularize(Z: Array) -> tuple[Array, Array]:
    V, X = lapack.qr(Z)
    return V, X


@_triangularize.defjvp
def _triangularize_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    (V, X), dZ = _triangularize(*primals), tangents[0]
    dX = matmul(V.T, dZ)
    # Only second derivatives read dV.
    dV = matmul(dZ - matmul(V, dX), lapack.pinv(X))
    return (V, X), (dV, dX)


def truncate(Z: Array, rank: int) -> Array:
    """The factor of the `rank` leading eigenmodes of P, largest first.

    Modes that tie across the cut have no derivative, and are held fixed.
    """
    return _leading(Z, min(rank, *Z.shape))


def _rotation(Z: Array) -> tuple[Array, Array]:
    # LAPACK may not return from a matrix that is not finite.
    W, s, _ = lapack.svd(jnp.where(jnp.isfinite(Z), Z, 0), full_matrices=False)
    return W.T, s


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _leading(Z: Array, rank: int) -> Array:
    return matmul(_rotation(Z)[0][:rank], Z)


@_leading.defjvp
def _leading_jvp(rank: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    W, s = _rotation(primals[0])
    A, dA = matmul(W, primals[0]), matmul(W, tangents[0])
    gap, total = s[:rank, None] - s, s[:rank, None] + s
    # Among the kept modes a rotation changes nothing, so near ties are dropped as well.
    floor = 64 * jnp.finfo(s.dtype).eps * s[0] + 1e-4 * total * (jnp.arange(len(s)) < rank)
    is_apart = jnp.abs(gap) > floor
    F = jnp.where(is_apart, 1 / jnp.where(is_apart, gap * total, 1), 0)
    coupling = matmul(dA[:rank], A.T) + matmul(A[:rank], dA.T)
    return A[:rank], dA[:rank] + matmul(F * coupling, A)
