"""Many small square-root updates at once.

Each is that of `transform`, for Y (batch, m, N), d (batch, m) and X (batch, rows, N). Factoring a
matrix for each would be most of the cost. Instead (I + C)^-1 and (I + C)^(-1/2) are expanded in
Chebyshev polynomials of the Gram matrix C, and applied to the few vectors that need them. The
degree follows from a bound on C's eigenvalues; where it would be too high, factors take over.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.linalg.transform import otherwise, stable_transform
from jaxda.linalg.trees import PyTree, einsum, matmul

_MOST_TERMS = 256


@jax.custom_jvp
def local_update(Y: Array, d: Array, X: Array) -> Array:
    """T X, plus w^T X added to each member: (batch, rows, N)."""
    is_wide = Y.shape[2] <= Y.shape[1]
    C = einsum("bki,bkj->bij" if is_wide else "bik,bjk->bij", Y, Y)
    bound = jnp.sqrt(jnp.max(einsum("bij,bij->b", C, C), initial=1e-2))
    # Both functions are singular at -1, which sets the rate at which their coefficients fall.
    rate = 2 * jnp.arcsinh(jax.lax.rsqrt(bound))
    tolerance = max(1e-11, float(jnp.finfo(Y.dtype).eps))
    terms = jnp.ceil(jnp.log((1 + bound) / tolerance) / rate)
    is_hard = ~(terms <= min(_MOST_TERMS, 8 * _MOST_TERMS // X.shape[1]))
    terms = jnp.where(is_hard, 0, terms).astype(jnp.int32)

    if is_wide:
        solved, analysis = _expand(C, X, bound, terms, jax.lax.rsqrt)
        increment = matmul(solved, matmul(d[:, None], Y).mT)
    else:
        seen = matmul(X, Y.mT)
        solved, shrunk = _expand(C, seen, bound, terms, lambda a: 1 / (a + jnp.sqrt(a)))
        analysis = X - matmul(shrunk, Y)
        increment = matmul(solved, d[..., None])
    return otherwise(is_hard, lambda: _by_factors(Y, d, X), analysis + increment)


@local_update.defjvp
def _local_update_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    return local_update(*primals), jax.jvp(_by_factors, primals, tangents)[1]


def _by_factors(Y: Array, d: Array, X: Array) -> Array:
    found = stable_transform(Y.mT, d[..., None])
    return found.apply(X.mT).mT + matmul(X, found.weights)


def _expand(
    C: Array, V: Array, bound: Array, terms: Array, function: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """(I + C)^-1 V and function(I + C) V, for eigenvalues of C in [0, bound]."""
    angles = np.pi * (np.arange(_MOST_TERMS) + 0.5) / _MOST_TERMS
    cosines = np.cos(np.arange(_MOST_TERMS)[:, None] * angles) * 2 / _MOST_TERMS
    cosines[0] /= 2
    nodes = 1 + bound * (np.cos(angles / 2) ** 2).astype(C.dtype)
    coefficients = matmul(cosines.astype(C.dtype), jnp.stack([1 / nodes, function(nodes)], axis=1))

    def add(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        before, now, first, second = carry
        doubled = 4 / bound * matmul(now, C) - 2 * now
        after = jnp.where(k == 0, doubled / 2, doubled - before)
        return now, after, first + coefficients[k, 0] * now, second + coefficients[k, 1] * now

    zero = jnp.zeros_like(V)
    return jax.lax.fori_loop(0, terms, add, (zero, V, zero, zero))[2:]
