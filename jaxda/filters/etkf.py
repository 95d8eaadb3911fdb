"""The ensemble transform Kalman filter, global and local."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxda.cycling.problem import Problem
from jaxda.filters.ensemble import EnsembleFilter, Innovations, by_column, mix_members
from jaxda.filters.pointwise import Fields, map_points
from jaxda.grids.localization import Localization
from jaxda.linalg import lapack
from jaxda.linalg.functions import safe_sqrt
from jaxda.linalg.local import local_update
from jaxda.linalg.transform import Fit, is_wide, transform
from jaxda.linalg.trees import matmul


class ETKF(EnsembleFilter):
    """The ensemble transform Kalman filter, with the symmetric square root.

    members:      N, at least 2.
    inflation:    multiplies the analysis anomalies. It may also be a scheme from `jaxda.filters`,
                  such as `RelaxToPriorSpread(0.8)`, or a tuple of them to apply in order.
    rotate:       then mixes the anomalies by a random rotation that keeps their mean.
    localization: makes it the `LETKF`.
    change_of_variable: draw, analyze and inflate a function of the state, such as its logarithm.
                  The prior's covariance is of that. Q and all outputs are of the state.
    replace_failed: a member whose forecast is not finite is drawn anew from the others, with a
                  warning. The diagnostic "replaced", (N,), says which were.

    Besides what every filter saves, it has "ensemble" and "forecast_ensemble".
    """

    def update(self, X: Array, seen: Innovations, problem: Problem) -> tuple[Array, Fit]:
        if self.localization is None:
            return global_update(X, seen, problem)
        return _local_update(X, seen, self.localization, problem)


class LETKF(ETKF):
    """An `ETKF` at each grid point, of the observations nearby, at a cost linear in their number.

    A taper w gives an observation the variance R_jj / w. With correlated errors the local block of
    R is used, and only its diagonal is raised, as if by more, independent, error. The likelihood
    and chi-square are those of the untapered ensemble covariance. The diagnostic "truncated"
    counts the lists that `max_observations` cut short.
    """

    def __check_init__(self) -> None:
        if self.localization is None:
            raise ValueError(
                "the LETKF needs localization=jaxda.Localization(grid, half_width=...); "
                "without it, use the ETKF"
            )


def global_update(X: Array, seen: Innovations, problem: Problem) -> tuple[Array, Fit]:
    """The symmetric square-root update of any anomalies X (N, ...) by all observations."""
    Y, d, scale = seen.Y, seen.d, math.sqrt(len(X) - 1)
    if is_wide(Y):
        Y = by_column(Y, problem)
    found = transform(Y, jnp.pad(d, (0, Y.shape[1] - len(d))))
    if X.size:
        X = mix_members(lambda X: found.apply(X) + matmul(found.weights / scale, X), X, problem)
    return X, found.fit


def _local_update(
    X: Array, seen: Innovations, localization: Localization, problem: Problem
) -> tuple[Array, Fit]:
    assert seen.near is not None
    batch, Y, d = seen.batch, seen.Y, seen.d / math.sqrt(len(X) - 1)

    def independent(nearby: tuple[Array, ...], taper: Array, X: Array) -> Array:
        (Y, d), root = nearby, safe_sqrt(taper)
        return local_update(Y * root[..., None], d * root, X)

    def correlated(nearby: tuple[Array, ...], taper: Array, X: Array) -> Array:
        def whiten(Y: Array, d: Array, slots: Array, root: Array) -> tuple[Array, Array]:
            block = R.between(slots)
            scale = jnp.where(jnp.eye(len(d), dtype=bool), 1, jnp.outer(root, root))
            L = lapack.cholesky(block * scale)
            both = lapack.solve_triangular(L, jnp.column_stack([Y, d]) * root[:, None], lower=True)
            return both[:, :-1], both[:, -1]

        Y, d, slots = nearby
        Y, d = jax.vmap(whiten)(Y, d, slots, safe_sqrt(taper))
        return local_update(Y, d, X)

    fields = Fields.split(X, localization, problem.layout)
    where = fields, seen.near, localization, problem
    if batch.is_independent:
        slices = map_points(independent, (Y, d), *where)
    else:
        R = batch._error_entries()
        colored = jax.vmap(batch.color)(Y), batch.color(d), jnp.arange(len(d))
        slices = map_points(correlated, colored, *where)
    rest, fit = global_update(fields.rest, seen, problem)
    return fields._replace(slices=slices, rest=rest).join(localization, problem.layout), fit
