"""JAX's dense factorizations, with their memory layout kept to themselves.

LAPACK wants matrices by columns. XLA lets that layout spread to the operations around a call, and
its FFT on the CPU then fails at run time. Any model or covariance may hold an FFT, so every
factorization in the package goes through here.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array


def by_rows(array: Array) -> Array:
    """The same values, which XLA must lay out by rows."""
    if jnp.ndim(array) < 2:
        return array
    return jax.lax.optimization_barrier(jnp.ravel(array)).reshape(array.shape)


def _guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arrays: Array, **options: Any) -> Any:
        return jax.tree.map(by_rows, function(*map(by_rows, arrays), **options))

    return call


cholesky = _guarded(jnp.linalg.cholesky)
eigh = _guarded(jnp.linalg.eigh)
matrix_rank = _guarded(jnp.linalg.matrix_rank)
pinv = _guarded(jnp.linalg.pinv)
qr = _guarded(jnp.linalg.qr)
slogdet = _guarded(jnp.linalg.slogdet)
solve = _guarded(jnp.linalg.solve)
svd = _guarded(jnp.linalg.svd)
solve_triangular = _guarded(jax.scipy.linalg.solve_triangular)
# (L, b) -> (L L^T)^-1 b
cho_solve = _guarded(lambda L, b: jax.scipy.linalg.cho_solve((L, True), b))
