"""What the Kalman and ensemble filters report of each cycle."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import Array

from jaxda.cycling.method import Info, Status, lost_digits
from jaxda.linalg.transform import Fit
from jaxda.linalg.trees import PyTree
from jaxda.observations.batch import Batch
from jaxda.observations.distributions import LOG_ROOT_TWO_PI


def gaussian_info(
    batch: Batch,
    fit: Fit,
    *,
    forecast: Array,
    analysis: Array,
    forecast_variance: Array,
    variance: Array,
    departure: Array,
    departure_variance: Array,
    optional: Mapping[str, Callable[[], PyTree]],
    status: Array | int = 0,
    diagnostics: Mapping[str, Array] | None = None,
    history: PyTree = None,
) -> Info:
    """The report of a filter that takes the departure for Gaussian.

    `departure` is whitened, and `departure_variance` is what the filter expects of each entry.
    """
    count, unflatten = jnp.sum(batch.observed, dtype=jnp.int32), batch.layout.unflatten_spread
    constant = count.astype(forecast.dtype) * LOG_ROOT_TWO_PI + batch.log_determinant / 2
    # A small ensemble overstates the first, and correlated departures the second.
    excess = jnp.minimum(
        fit.chi_square, jnp.sum((departure * jax.lax.rsqrt(departure_variance)) ** 2)
    )
    status |= jnp.where(excess > 4 * count + 36, int(Status.LARGE_DEPARTURES), 0)
    status |= round_off_status(fit, departure_variance)
    spread = jnp.sqrt(jnp.mean(jax.lax.stop_gradient(variance)))
    return Info(
        analysis=analysis,
        forecast=forecast,
        observations=batch,
        log_likelihood=-(fit.chi_square + fit.log_determinant) / 2 - constant,
        status=status | jnp.where(jnp.isfinite(variance).all(), 0, int(Status.NON_FINITE)),
        diagnostics={
            "observations": count,
            "chi_square": fit.chi_square,
            "spread": spread,
            **(diagnostics or {}),
        },
        optional={
            "variance": lambda: unflatten(variance),
            "forecast_variance": lambda: unflatten(forecast_variance),
            **optional,
        },
        history=history,
    )


def round_off_status(fit: Fit, departure_variance: Array) -> Array:
    """An update that narrows a spread by some factor raises its relative round-off by as much."""
    growth = jnp.sqrt(jnp.max(jax.lax.stop_gradient(departure_variance)))
    is_finite = jnp.isfinite(growth)
    if fit.cancellation is not None:
        growth = jnp.maximum(growth, jax.lax.stop_gradient(fit.cancellation))
    return jnp.where(is_finite, lost_digits(growth), 0)
