"""Diagnostics that need no truth, from the differences between observations and estimates."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxda.arguments.settings import count
from jaxda.cycling.result import Result
from jaxda.linalg.trees import matmul
from jaxda.observations.container import Observations


class DepartureStatistics(NamedTuple):
    """The number of values used, and the mean and RMS of y - H(forecast) and y - H(analysis)."""

    used: Array
    forecast_mean: Array
    forecast_rms: Array
    analysis_mean: Array
    analysis_rms: Array


class DesroziersEstimates(NamedTuple):
    """Error variances in observation space: the diagonals of R, H B H^T and H A H^T."""

    observation: Array
    forecast: Array
    analysis: Array


class Departures(eqx.Module):
    """y - H(forecast) and y - H(analysis), (times, slots), with NaN where `used` is false.

    It needs a run with `save=Departures.SAVE`, of any method. An `axis` of None pools all values,
    0 pools the times of each slot, and 1 the slots of each time. Slice it to leave out a burn-in,
    or to pick one type's slots: `departures[100:, :20]`.
    """

    SAVE = ("used", "forecast_equivalent", "analysis_equivalent")

    forecast: Array
    analysis: Array
    used: Array

    def __init__(self, result: Result, observations: Observations) -> None:
        if any(name not in result.saved for name in self.SAVE):
            raise ValueError(f"departures need a run that keeps them: pass save={self.SAVE}")
        self.used, forecast, analysis = (result.saved[name] for name in self.SAVE)
        if self.used.shape != observations.values.shape:
            raise ValueError(
                f"the run had values of shape {self.used.shape}, but these observations have "
                f"{observations.values.shape}: give those of the run"
            )
        self.forecast = jnp.where(self.used, observations.values - forecast, jnp.nan)
        self.analysis = jnp.where(self.used, observations.values - analysis, jnp.nan)

    def __getitem__(self, index: slice | tuple[slice, slice]) -> "Departures":
        return jax.tree.map(lambda x: x[index], self)

    def statistics(self, axis: int | None = None) -> DepartureStatistics:
        b, a = self._filled()
        return DepartureStatistics(
            self.used.sum(axis),
            self._mean(b, axis),
            jnp.sqrt(self._mean(b**2, axis)),
            self._mean(a, axis),
            jnp.sqrt(self._mean(a**2, axis)),
        )

    def desroziers(self, axis: int | None = None) -> DesroziersEstimates:
        """The means of a b, (b - a) b and (b - a) a, for departures b before and a after.

        They equal the variances assumed if those were right, and otherwise lie nearer the truth.
        """
        b, a = self._filled()
        return DesroziersEstimates(
            *(self._mean(x, axis) for x in (a * b, (b - a) * b, (b - a) * a))
        )

    def error_covariance(self) -> Array:
        """Desroziers' estimate of the whole of R, (slots, slots), made symmetric."""
        b, a = self._filled()
        used, sums = self.used.astype(b.dtype), matmul(a.T, b)
        return (sums + sums.T) / 2 / matmul(used.T, used)

    def _filled(self) -> tuple[Array, Array]:
        return jnp.where(self.used, self.forecast, 0), jnp.where(self.used, self.analysis, 0)

    def _mean(self, values: Array, axis: int | None) -> Array:
        return values.sum(axis) / self.used.sum(axis).astype(values.dtype)


def chi_square(result: Result, *, burn_in: int = 0) -> Array:
    """d^T (H P H^T + R)^-1 d for each observed value, over the cycles after `burn_in`.

    It is near 1 if the error covariances are right, and larger if they are too small.
    """
    if not {"chi_square", "observations"} <= result.diagnostics.keys():
        raise ValueError("chi-square needs the result of a Kalman or ensemble Kalman filter")
    burn_in = count("burn_in", burn_in, least=0)
    if burn_in >= (cycles := len(result.cycle_steps)):
        raise ValueError(f"a burn_in of {burn_in} cycles leaves none of the {cycles}: shorten it")
    total, used = (
        result.diagnostics[name][..., burn_in:] for name in ("chi_square", "observations")
    )
    return total.sum(axis=-1) / used.sum(axis=-1).astype(total.dtype)
