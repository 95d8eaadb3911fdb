"""The timed filter cases: jaxda and a rival, on the same Lorenz-96 data from the same start."""

import contextlib
import io
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxda
from benchmarks.race import Race
from jaxda.covariances import Diagonal

HALF_WIDTH = 7.28
SPREAD = 0.3

Run = Callable[[], np.ndarray]


class _Twin(NamedTuple):
    model: Any
    observations: jaxda.Observations
    prior: jaxda.Gaussian
    truth: np.ndarray  # at every step from 0

    def run(self, method: Any, **options: Any) -> Run:
        return lambda: np.asarray(jaxda.assimilate(method, *self[:3], **options).analysis)

    def race(self, ours: Run, name: str, rival: Run, tolerance: float) -> Race:
        """The first 20 analyses must agree to the tolerance, and the scores to 1%."""

        def agree(*analyses: np.ndarray) -> str:
            difference = np.abs(analyses[0] - analyses[1])[:20].max()
            a, b = (float(jaxda.diagnostics.rmse(x, self.truth[1:]).mean()) for x in analyses)
            assert difference <= tolerance and abs(a / b - 1) <= 0.01, (difference, a, b)
            return f"analyses within {difference:.0e}"

        return Race(len(self.observations), ours, {name: rival}, agree)


def _twin(size: int, cycles: int, members: int = 2) -> _Twin:
    rng, model = np.random.default_rng(0), jaxda.models.Lorenz96(size)
    start = jaxda.models.advance(model, rng.normal(size=size), 500)
    truth = np.asarray(jaxda.rollout(model, start, cycles))
    observations = jaxda.Observations(
        truth[1:] + rng.normal(size=(cycles, size)),
        np.arange(1, cycles + 1),
        error=Diagonal(std=1.0),
        locations=np.arange(size),
    )
    ensemble = truth[0] + SPREAD * rng.normal(size=(members, size))
    prior = jaxda.Gaussian(truth[0], Diagonal(std=SPREAD), members=ensemble)
    return _Twin(model, observations, prior, truth)


def etkf(cycles: int = 400) -> Race:
    """The ETKF of 40 variables and 24 members."""
    twin = _twin(40, cycles, 24)
    ours = twin.run(jaxda.ETKF(members=24, inflation=1.02))
    rival = _dapper(twin, lambda methods: methods.EnKF("Sqrt", N=24, infl=1.02))
    return twin.race(ours, "DAPPER", rival, 1e-9)


def letkf(cycles: int = 5, size: int = 1000) -> Race:
    """The LETKF of 1,000 variables and 20 members, point by point.

    DAPPER drops observations of weight under 0.001, which is all that the two differ by.
    """
    twin = _twin(size, cycles, 20)
    localization = jaxda.Localization(jaxda.grids.Ring(size), half_width=HALF_WIDTH)
    ours = twin.run(jaxda.LETKF(members=20, inflation=1.02, localization=localization))
    rival = _dapper(twin, lambda methods: methods.LETKF(N=20, infl=1.02, loc_rad=HALF_WIDTH / 1.82))
    return twin.race(ours, "DAPPER", rival, 5e-3)


def ekf(cycles: int = 2000) -> Race:
    """The extended Kalman filter of 40 variables. Both sides give the means and the likelihood."""
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    twin, identity, variance = _twin(40, cycles), jnp.eye(40), 1e-3
    ours = twin.run(jaxda.KalmanFilter(), model_error=Diagonal(variance=variance))

    def step(x: jax.Array) -> jax.Array:
        return twin.model(x, 0)

    # dynamax begins with an analysis, so it is given the first forecast.
    M = jax.jacfwd(step)(twin.prior.mean)
    first = step(twin.prior.mean), SPREAD**2 * M @ M.T + variance * identity
    parameters = ParamsNLGSSM(*first, step, variance * identity, lambda x: x, identity)

    @jax.jit
    def filtered(values: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = extended_kalman_filter(parameters, values, output_fields=["filtered_means"])
        return found.filtered_means, found.marginal_loglik

    def rival() -> np.ndarray:
        return np.asarray(filtered(twin.observations.values)[0])

    return twin.race(ours, "dynamax", rival, 1e-6)


def _dapper(twin: _Twin, make: Callable[[Any], Any]) -> Run:
    """A run as DAPPER's users make it, which includes its own statistics."""
    with contextlib.redirect_stdout(io.StringIO()):
        import dapper.da_methods
        import dapper.mods as modelling
        from dapper.mods.Lorenz96 import step
        from dapper.tools import progressbar
        from dapper.tools.localization import nd_Id_localization

    progressbar.disable_progbar = True
    values, members = np.asarray(twin.observations.values), np.asarray(twin.prior.members)
    cycles, size = values.shape
    dynamics = {"M": size, "model": step, "noise": 0}
    operator = modelling.partial_Id_Obs(size, np.arange(size))
    operator |= {"noise": 1, "localizer": nd_Id_localization((size,), (1,))}
    if not dapper.__version__.startswith("1.7"):
        dynamics, operator = modelling.Operator(**dynamics), modelling.Operator(**operator)
    times = modelling.Chronology(0.05, dko=1, Ko=cycles - 1, BurnIn=0)
    start = modelling.RV(size, func=lambda count: members.copy())
    hidden_markov_model = modelling.HiddenMarkovModel(dynamics, operator, times, start, name="twin")

    def run() -> np.ndarray:
        method = make(dapper.da_methods)
        method.assimilate(hidden_markov_model, twin.truth, values, liveplots=False)
        return np.asarray(method.stats.mu.a)

    return run
