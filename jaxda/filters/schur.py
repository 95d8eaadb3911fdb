"""The gain with Schur-product localization, K = (rho * P H^T) (rho * H P H^T + R)^-1.

The first factor is applied through neighbor lists, and never formed.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxda.cycling.problem import Problem
from jaxda.filters.ensemble import Departures
from jaxda.filters.pointwise import Fields, map_points
from jaxda.grids.localization import Localization
from jaxda.linalg.trees import einsum, matmul


def report_taper(seen: Departures, localization: Localization) -> tuple[Array, Array]:
    """The neighbors of each observation among the others, and their weights: (m, K)."""
    assert seen.near is not None and seen.near.of_reports is not None
    (indices, distances), heights = seen.near.of_reports, seen.near.heights
    return indices, localization.taper(distances, heights[indices] - heights[:, None])


def departure_covariance(seen: Departures, localization: Localization) -> Array:
    """S = I + R^(-1/2) (rho * H P H^T) R^(-T/2), (m, m)."""
    indices, weights = report_taper(seen, localization)
    m, whiten = len(indices), jax.vmap(seen.batch.whiten)
    rho = jnp.zeros((m, m), weights.dtype).at[jnp.arange(m)[:, None], indices].add(weights)
    Y = jax.vmap(seen.batch.color)(seen.Y)
    return jnp.eye(m, dtype=Y.dtype) + whiten(whiten(rho * matmul(Y.T, Y)).T)


def solve(D: Array, seen: Departures, localization: Localization) -> Array:
    """S^-1 D_i for each row of D (N, m), by conjugate gradients, without forming S."""
    indices, weights = report_taper(seen, localization)
    Y = jax.vmap(seen.batch.color)(seen.Y).T
    entries = weights * einsum("jki,ji->jk", Y[indices], Y)

    def S(Z: Array) -> Array:
        product = einsum("jk,jki->ij", entries, _whiten_transposed(Z, seen).T[indices])
        return Z + jax.vmap(seen.batch.whiten)(product)

    tolerance = 8 * jnp.finfo(D.dtype).eps
    return jax.scipy.sparse.linalg.cg(S, D, tol=tolerance, maxiter=10 * len(indices))[0]


def _whiten_transposed(Z: Array, seen: Departures) -> Array:
    return jax.vmap(lambda z: jax.vjp(seen.batch.whiten, z)[1](z)[0])(Z)


def add_increments(
    X: Array, Z: Array, seen: Departures, localization: Localization, problem: Problem
) -> Array:
    """X_i + (rho * X^T Y) R^(-T/2) Z_i for each member i, with Y not whitened and Z (N, m)."""
    assert seen.near is not None
    Y = jax.vmap(seen.batch.color)(seen.Y)
    Z = _whiten_transposed(Z, seen)

    def update(nearby: tuple[Array, ...], taper: Array, X: Array) -> Array:
        covariance = taper[:, None] * matmul(X, nearby[0].mT)
        return X + matmul(covariance, nearby[1])

    fields = Fields.split(X, localization, problem.layout)
    slices = map_points(update, (Y, Z), fields, seen.near, localization, problem)
    rest = fields.rest + matmul(Z, Y.T, fields.rest)
    return fields._replace(slices=slices, rest=rest).join(localization, problem.layout)
