"""Losses that need no truth. Each is (system, key) -> a mean over the observed values.

In all of them the first `burn_in` cycles run but do not count, and further options, such as
`checkpoint` and `truncate`, go to `assimilate`.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxda.arguments.layout import Parts
from jaxda.arguments.settings import count, positive
from jaxda.covariances import Covariance, Homogeneous
from jaxda.cycling.change import analysis_variable, to_analysis, to_state
from jaxda.cycling.prior import sized
from jaxda.cycling.result import Result
from jaxda.grids import Stencil
from jaxda.grids.sphere import EARTH_RADIUS, SphericalGrid
from jaxda.learning.system import System
from jaxda.linalg import lapack
from jaxda.linalg.functions import safe_sqrt
from jaxda.linalg.trees import PyTree, matmul
from jaxda.models.forced import Member, Wrapper, call
from jaxda.models.rollout import rollout
from jaxda.models.tangents import WithTangent
from jaxda.observations.batch import Batch
from jaxda.observations.distributions import LOG_ROOT_TWO_PI
from jaxda.observations.operators import Interpolation

_MAX_SLOTS = 10_000


def likelihood_loss(
    system: System, key: Array | None = None, *, burn_in: int = 0, **options: Any
) -> Array:
    """Minus the filter's log-likelihood, for each observed value."""
    result = system.assimilate(key=key, save="used", **options)
    if result.log_likelihood is None:
        raise ValueError(
            f"{type(system.method).__name__} has no likelihood: use a filter, or train on "
            "forecast_loss, or on static_loss for a static B"
        )
    counted = result.saved["used"] & _after(result, burn_in)[:, None]
    return _mean(-result.diagnostics["log_likelihood"][burn_in:].sum(), counted)


def forecast_loss(
    system: System,
    key: Array | None = None,
    *,
    lead: int | None = None,
    scale: ArrayLike = 1.0,
    burn_in: int = 0,
    **options: Any,
) -> Array:
    """The mean of ((y - H(forecast)) / scale)^2, over observations that the forecast has not seen.

    By default the forecasts are the method's own. With a `lead`, the model runs so many steps from
    the analysis at the end of each cycle, and meets every observation on its way. `scale`, a number
    or (slots,), evens out units; R does not, because training would then just enlarge it.
    """
    observations, scale = system.observations, positive("scale", scale)
    if scale.shape not in ((), observations.values.shape[1:]):
        raise ValueError(f"scale must be a number, or one for each slot, not shape {scale.shape}")
    saved = "forecast_equivalent" if lead is None else "end_analysis"
    result = system.assimilate(key=key, save=("used", saved), **options)
    used = result.saved["used"] & _after(result, burn_in)[:, None]
    values, predicted = observations.values, result.saved[saved]
    if lead is not None:
        rows, predicted = _forecasts(system, result, count("lead", lead), burn_in, key)
        # A cycle without data has no analysis to start from.
        seen = jnp.r_[0, jnp.cumsum(result.saved["used"].any(axis=1))]
        seen = seen[np.r_[0, np.searchsorted(result.steps, result.cycle_steps, "right")]]
        analyzed = (jnp.diff(seen) > 0)[burn_in:][: len(rows), None]
        values, used = values[rows], used[rows] & ((rows >= 0) & analyzed)[..., None]
    departures = jnp.where(used, values - predicted, 0) / scale
    return _mean(jnp.sum(departures**2).astype(predicted.dtype), used)


def static_loss(
    system: System, key: Array | None = None, *, burn_in: int = 0, **options: Any
) -> Array:
    """Minus the log-density of y - H(xb) under N(0, H B H^T + R), for each observed value.

    This is the marginal likelihood of a static analysis, with the prior's B. xb is the prior's mean
    if all observations are at step 0, and otherwise the method's forecast. The matrix is formed,
    so the cost is cubic in the slots. For a `Homogeneous` B on the sphere seen through an
    `Interpolation`, H B H^T is the correlation function between the stations themselves, which is
    quick, and smooth in the length. Otherwise it takes one product with B for each slot.
    """
    observations, mean, layout = system.observations, system.prior.mean, system.prior.layout
    if observations.values.shape[1] > _MAX_SLOTS:
        raise ValueError(
            f"static_loss forms a matrix over {observations.values.shape[1]:,} slots: keep a "
            f"subset of at most {_MAX_SLOTS:,}"
        )
    if system.prior.first is not None and not burn_in:
        raise ValueError(
            "static_loss scores one B, but the prior has another in its first cycle: give burn_in=1"
        )
    if observations.steps[-1] == 0 and not burn_in:
        rows, backgrounds = np.arange(1), jax.tree.map(lambda x: x[None], layout.split(mean))
    else:
        result = system.assimilate(key=key, save="forecast", **options)
        rows = np.flatnonzero(_after(result, burn_in))
        backgrounds = jax.tree.map(lambda x: x[rows], layout.split(result.forecast))
    return _static(system, jnp.asarray(rows), backgrounds)


@eqx.filter_jit
def _static(system: System, rows: Array, backgrounds: Parts) -> Array:
    B, mean, layout = system.prior.covariance, system.prior.mean, system.prior.layout
    change = getattr(system.method, "change_of_variable", None)
    # B is the covariance of the analysis variable.
    analyzed = analysis_variable(change, mean, layout) if change else (mean, layout)

    def one(time: tuple[Array, Parts]) -> tuple[Array, Array]:
        row, parts = time
        background = layout.flat(parts)
        batch = _batch(system, row).given(parts.passive).screened(background)
        if change:
            background, own = to_analysis(change, background, parts.passive, layout)

        def departure(z: Array) -> Array:
            x = to_state(change, z, own, layout) if change else z
            return batch.whiten(batch.predict(x) - batch.values)

        misfit, H = jax.linearize(WithTangent(departure), background)
        identity = jnp.eye(len(misfit), dtype=misfit.dtype)
        stencil = None if change else _stencil(B, batch)
        if stencil is None:
            transpose = jax.linear_transpose(H, background)
            apply = sized("The prior's covariance", B, *analyzed).apply
            column = jax.checkpoint(lambda unit: H(apply(transpose(unit)[0])))
            S = jax.lax.map(column, identity, batch_size=min(16, len(identity)))
        else:
            whiten = jax.vmap(batch.whiten)
            S = whiten(whiten(_between_stations(B, stencil, misfit.dtype)).T)
        energy = _gaussian_energy(identity + S, misfit) + batch.log_determinant / 2
        return energy + LOG_ROOT_TWO_PI * batch.observed.sum(dtype=energy.dtype), batch.observed

    energies, used = jax.lax.map(one, (rows, backgrounds))
    return _mean(energies.sum(), used)


@jax.custom_jvp
def _gaussian_energy(S: Array, d: Array) -> Array:
    """(d^T S^-1 d + log det S) / 2."""
    L = lapack.cholesky(S)
    z = lapack.solve_triangular(L, d, lower=True)
    return jnp.sum(z**2 / 2 + jnp.log(jnp.diag(L)))


@_gaussian_energy.defjvp
def _gaussian_energy_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> PyTree:
    # One inverse, where the derivative of the factorization takes four such products.
    (S, d), (dS, dd) = primals, tangents
    inverse = lapack.cho_solve(lapack.cholesky(S), jnp.eye(len(d), dtype=d.dtype))
    w = matmul(inverse, d)
    return _gaussian_energy(S, d), jnp.sum((inverse - jnp.outer(w, w)) * dS) / 2 + jnp.sum(w * dd)


def _stencil(B: Covariance, batch: Batch) -> Stencil | None:
    """That of all slots, if they interpolate the one field of a `Homogeneous` on the sphere."""
    if not (isinstance(B, Homogeneous) and isinstance(B.grid, SphericalGrid)):
        return None
    stencils = []
    for kind in batch.types:
        operator = kind.operator
        if type(operator) is not Interpolation or operator.grid != B.grid:
            return None
        if callable(operator.field) or operator.vertical is not None:
            return None
        stencils.append(operator.stencil or B.grid.stencil(kind.context))
    if batch.layout.size != B.size:
        return None
    return Stencil(*map(jnp.concatenate, zip(*stencils, strict=True)))


def _between_stations(B: Any, stencil: Stencil, dtype: Any) -> Array:
    # Stations outside the grid have NaN weights. They are missing, so any place will do.
    stencil = stencil._replace(weights=jnp.nan_to_num(stencil.weights, nan=1.0))
    places = stencil.apply(B.grid.embed(B.grid.points).T.astype(dtype)).T
    places /= jnp.linalg.norm(places, axis=1, keepdims=True)
    chord = safe_sqrt(jnp.sum((places[:, None] - places) ** 2, axis=-1))
    distance = 2 * EARTH_RADIUS * jnp.arcsin(jnp.minimum(chord / 2, 1))
    std = stencil.apply(jnp.sqrt(B.diagonal()).astype(dtype))
    return std[:, None] * B.correlation(distance) * std


def _forecasts(
    system: System, result: Result, lead: int, burn_in: int, key: Array | None
) -> tuple[np.ndarray, Array]:
    """For each analysis: the rows that its forecast passes, or -1, and H(forecast) there."""
    steps, ends = result.steps, result.cycle_steps[burn_in:]
    ends = ends[ends < steps[-1]]
    stride = max(int(np.gcd.reduce(np.r_[steps, ends] - steps[0])), 1)
    wanted = ends[:, None] + stride * np.arange(1, lead // stride + 1)
    rows = np.where(np.isin(wanted, steps), np.searchsorted(steps, wanted), -1)
    if not (rows >= 0).any():
        raise ValueError(
            f"no observation lies within {lead} steps after an analysis: lengthen the lead, or "
            "the run, which needs at least two cycles after the burn-in"
        )
    model = _Until(system.dynamics, int(steps[-1]))

    def forecast(state: PyTree, start: Array, rows: Array) -> Array:
        own = None if key is None else jax.random.fold_in(jax.random.split(key)[1], start)
        states = rollout(model, state, stride * len(rows), start=start, every=stride, key=own)
        later = jax.tree.map(lambda x: x[1:], system.prior.layout.split(states))
        return jax.vmap(lambda row, x: _batch(system, row).predict(x))(jnp.maximum(rows, 0), later)

    analyses = jax.tree.map(lambda x: x[burn_in:][: len(ends)], result.saved["end_analysis"])
    return rows, jax.vmap(forecast)(analyses, jnp.asarray(ends), jnp.asarray(rows))


class _Until(Wrapper):
    """Forecasts past the last observation count for nothing, but must not run out of forcing."""

    model: Any
    last: int = eqx.field(static=True)

    def __call__(self, state: PyTree, k: Any, *extra: Any, member: Member | None = None) -> PyTree:
        return call(self.model, state, jnp.minimum(k, self.last - 1), *extra, member=member)


def _batch(system: System, row: Array) -> Batch:
    types = tuple(kind.at(row) for kind in system.observations.types)
    return Batch(system.observations.values[row], types, system.prior.layout)


def _after(result: Result, burn_in: int) -> np.ndarray:
    """Whether each observation time comes after the burn-in."""
    burn_in = count("burn_in", burn_in, least=0)
    if burn_in >= len(result.cycle_steps):
        raise ValueError(
            f"a burn_in of {burn_in} cycles leaves none of the {len(result.cycle_steps)} that the "
            "run or window has: shorten it"
        )
    return result.steps > np.r_[-1, result.cycle_steps][burn_in]


def _mean(total: Array, counted: Array) -> Array:
    return total / jnp.maximum(counted.sum(), 1).astype(total.dtype)
