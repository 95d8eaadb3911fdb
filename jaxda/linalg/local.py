"""Many small square-root updates at once.

Each is that of `transform`, for Y (batch, m, N), d (batch, m) and X (batch, rows, N). Factoring a
matrix for each would be most of the cost. Instead (I + C)^-1 and (I + C)^(-1/2) are expanded in
Chebyshev polynomials of the Gram matrix C, and applied to the few vectors that need them. The
degree follows from a bound on C's eigenvalues; where it would be too high, factors take over.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.linalg.transform import otherwise, stable_transform
from jaxda.linalg.trees import PyTree, einsum, matmul

_MOST_TERMS = 256


def local_update(Y: Array, d: Array, X: Array, with_weights: bool = False) -> Array:
    """T X, plus w^T X added to each member: (batch, rows, N). `with_weights`, w is one more row."""
    return _update(with_weights, Y, d, X)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _update(with_weights: bool, Y: Array, d: Array, X: Array) -> Array:
    is_wide = Y.shape[2] <= Y.shape[1]
    C = einsum("bki,bkj->bij" if is_wide else "bik,bjk->bij", Y, Y)
    bound = jnp.sqrt(jnp.max(einsum("bij,bij->b", C, C), initial=1e-2))
    # Both functions are singular at -1, which sets the rate at which their coefficients fall.
    rate = 2 * jnp.arcsinh(jax.lax.rsqrt(bound))
    tolerance = max(1e-11, float(jnp.finfo(Y.dtype).eps))
    terms = jnp.ceil(jnp.log((1 + bound) / tolerance) / rate)
    is_hard = ~(terms <= min(_MOST_TERMS, 8 * _MOST_TERMS // X.shape[1]))
    terms = jnp.where(is_hard, 0, terms).astype(jnp.int32)

    # With V the rows of X and u = Y^T d, or else V Y^T and u = d, w^T X is V (I + C)^-1 u.
    V, u = (X, matmul(d[:, None], Y)) if is_wide else (matmul(X, Y.mT), d[:, None])
    root = jax.lax.rsqrt if is_wide else lambda a: 1 / (a + jnp.sqrt(a))
    solved, shrunk = _expand(C, jnp.hstack([V, u]) if with_weights else V, bound, terms, root)
    rows = X.shape[1]
    analysis = shrunk[:, :rows] if is_wide else X - matmul(shrunk[:, :rows], Y)
    analysis += matmul(solved[:, :rows], u.mT)
    if with_weights:
        w = solved[:, rows:]
        analysis = jnp.hstack([analysis, w if is_wide else matmul(w, Y)])
    return otherwise(is_hard, lambda: _by_factors(with_weights, Y, d, X), analysis)


@_update.defjvp
def _update_jvp(with_weights: bool, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    by_factors = functools.partial(_by_factors, with_weights)
    return _update(with_weights, *primals), jax.jvp(by_factors, primals, tangents)[1]


def _by_factors(with_weights: bool, Y: Array, d: Array, X: Array) -> Array:
    found = stable_transform(Y.mT, d[..., None])
    analysis = found.apply(X.mT).mT + matmul(X, found.weights)
    return jnp.hstack([analysis, found.weights.mT]) if with_weights else analysis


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
