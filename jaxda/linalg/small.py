"""The factorization of many small matrices at once."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

Pair = tuple[Array, Array]


def small_cholesky(matrices: Array) -> Pair:
    """L with L L^T = A, and L^-1, for A of shape (batch, n, n). NaN where A is indefinite.

    It eliminates one column at a time, in all of them together. On a CPU, JAX spreads a large batch
    of LAPACK calls over its threads, and can hang if as many such batches run as there are cores.
    """
    indices = jnp.arange(matrices.shape[-1])

    def eliminate(rest: Pair, j: Array) -> tuple[Pair, Any]:
        A, W = rest
        pivot = jnp.sqrt(A[:, j, j, None])
        column, row = jnp.where(indices >= j, A[:, j], 0) / pivot, W[:, j] / pivot
        along = column[:, :, None]
        return (A - along * column[:, None], W - along * row[:, None]), (column, row)

    identity = jnp.zeros_like(matrices) + jnp.eye(len(indices), dtype=matrices.dtype)
    _, (columns, rows) = jax.lax.scan(eliminate, (matrices, identity), indices)
    return columns.transpose(1, 2, 0), rows.swapaxes(0, 1)
