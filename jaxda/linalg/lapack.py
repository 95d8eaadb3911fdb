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

from jaxda.linalg.trees import matmul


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


def _over_batch(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """For matrices (..., n, n). A CPU takes them in turn, since its batched calls can hang."""

    def call(matrices: Array) -> Any:
        if matrices.ndim == 2:
            return function(matrices)
        found = jax.lax.platform_dependent(
            matrices.reshape(-1, *matrices.shape[-2:]),
            cpu=lambda flat: jax.lax.map(function, flat),
            default=function,
        )
        return jax.tree.map(lambda x: x.reshape(*matrices.shape[:-2], *x.shape[1:]), found)

    return call


each_eigh = _over_batch(eigh)
_inverses = _over_batch(_guarded(jnp.linalg.inv))


@jax.custom_jvp
def inverses(matrices: Array) -> Array:
    return _inverses(matrices)


@inverses.defjvp
def _inverses_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    found = inverses(*primals)
    return found, -matmul(found, tangents[0], found)
