"""The timed filter cases: jaxda and a rival, on the same Lorenz-96 data from the same start."""

import contextlib
import functools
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
WTOL = 0.01  # at 0.03, DAPPER loses the truth

Run = Callable[[], np.ndarray]


class Twin(NamedTuple):
    model: Any
    observations: jaxda.Observations
    prior: jaxda.Gaussian
    truth: np.ndarray  # at every step from 0

    def run(self, method: Any, **options: Any) -> Run:
        return lambda: np.asarray(jaxda.assimilate(method, *self[:3], **options).analysis)

    def race(
        self, ours: Run, name: str, rival: Run, tolerance: float, scores: float = 0.01
    ) -> Race:
        """The first 20 analyses must agree to the tolerance, and the scores to that share."""

        def agree(*analyses: np.ndarray) -> str:
            difference = np.abs(analyses[0] - analyses[1])[:20].max()
            a, b = (
                float(jaxda.diagnostics.rmse(x, self.truth[self.observations.steps]).mean())
                for x in analyses
            )
            assert difference <= tolerance and abs(a / b - 1) <= scores, (difference, a, b)
            return f"analyses within {difference:.0e}"

        return Race(len(self.observations), ours, {name: rival}, agree)


def _twin(size: int, cycles: int, members: int = 2, every: int = 1) -> Twin:
    rng, model = np.random.default_rng(0), jaxda.models.Lorenz96(size)
    start = jaxda.models.advance(model, rng.normal(size=size), 500)
    truth = np.asarray(jaxda.rollout(model, start, cycles * every))
    observations = jaxda.Observations(
        truth[every::every] + rng.normal(size=(cycles, size)),
        every * np.arange(1, cycles + 1),
        error=Diagonal(std=1.0),
        locations=np.arange(size),
    )
    ensemble = truth[0] + SPREAD * rng.normal(size=(members, size))
    prior = jaxda.Gaussian(truth[0], Diagonal(std=SPREAD), members=ensemble)
    return Twin(model, observations, prior, truth)


def etkf(cycles: int = 400) -> Race:
    """The ETKF of 40 variables and 24 members."""
    twin = _twin(40, cycles, 24)
    ours = twin.run(jaxda.ETKF(members=24, inflation=1.02))
    rival = in_dapper(twin, lambda methods: methods.EnKF("Sqrt", N=24, infl=1.02))
    return twin.race(ours, "DAPPER", rival, 1e-9)


def letkf(cycles: int = 5, size: int = 1000) -> Race:
    """The LETKF of 1,000 variables and 20 members, point by point.

    DAPPER drops observations of weight under 0.001, which is all that the two differ by.
    """
    twin = _twin(size, cycles, 20)
    localization = jaxda.Localization(jaxda.grids.Ring(size), half_width=HALF_WIDTH)
    ours = twin.run(jaxda.LETKF(members=20, inflation=1.02, localization=localization))
    rival = in_dapper(
        twin, lambda methods: methods.LETKF(N=20, infl=1.02, loc_rad=HALF_WIDTH / 1.82)
    )
    return twin.race(ours, "DAPPER", rival, 5e-3)


def ienks(cycles: int = 300) -> Race:
    """The IEnKS of the published row: 20 members, a window of 16 steps, and a shift of 4.

    Each side stops iterating as early as it can at the same score.
    """
    twin = _twin(40, cycles, 20, every=4)
    inflation = jaxda.filters.FiniteSize(2.0)
    ours = twin.run(jaxda.IEnKS(members=20, window=16, shift=4, inflation=inflation, tolerance=0.1))
    rival = in_dapper(twin, lambda methods: methods.iEnKS("Sqrt", N=20, Lag=4, xN=2, wtol=WTOL))
    return twin.race(ours, "DAPPER", rival, 0.5, scores=0.03)


def ekf(cycles: int = 2000) -> Race:
    """The extended Kalman filter of 40 variables. Both sides give the means and the likelihood."""
    from dynamax.nonlinear_gaussian_ssm import extended_kalman_filter

    return _against_dynamax(jaxda.KalmanFilter(), extended_kalman_filter, cycles)


def ukf(cycles: int = 1000) -> Race:
    """The same, for the unscented filter, with the same sigma points on both sides."""
    from dynamax.nonlinear_gaussian_ssm import UKFHyperParams, unscented_kalman_filter

    theirs = functools.partial(unscented_kalman_filter, hyperparams=UKFHyperParams(1.0, 2.0, 0.0))
    return _against_dynamax(jaxda.UnscentedKalmanFilter(), theirs, cycles)


def _against_dynamax(method: Any, theirs: Callable[..., Any], cycles: int) -> Race:
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM

    twin, identity, Q = _twin(40, cycles), jnp.eye(40), Diagonal(variance=1e-3)

    def step(x: jax.Array) -> jax.Array:
        return twin.model(x, 0)

    # dynamax begins with an analysis, so it is given the first forecast.
    save = ["forecast", "forecast_covariance"]
    one = jaxda.assimilate(
        method, twin.model, twin.observations[:1], twin.prior, model_error=Q, save=save
    )
    first = one.forecast[0], one.saved["forecast_covariance"][0]
    parameters = ParamsNLGSSM(*first, step, 1e-3 * identity, lambda x: x, identity)

    @jax.jit
    def filtered(values: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = theirs(parameters, values, output_fields=["filtered_means"])
        return found.filtered_means, found.marginal_loglik

    def rival() -> np.ndarray:
        return np.asarray(filtered(twin.observations.values)[0])

    return twin.race(twin.run(method, model_error=Q), "dynamax", rival, 1e-6)


def esmda(size: int = 10_000, slots: int = 1000, members: int = 100, updates: int = 4) -> Race:
    """ES-MDA of a NumPy forward model, which each side calls once a member in each of its runs.

    The model is cheap, so that the time is the methods' own. Both end with a run of the result.
    """
    from iterative_ensemble_smoother import ESMDA

    rng, x = np.random.default_rng(0), np.linspace(0, np.pi, size)
    modes = np.cos(np.arange(30)[:, None] * x) / np.arange(1, 31)[:, None]
    truth, *prior = rng.normal(size=(members + 1, 30)) @ modes
    first, std = np.array(prior), 0.5

    def forward(field: np.ndarray) -> np.ndarray:
        seen = field[:: size // slots]
        return seen + 0.2 * np.sin(seen)

    values = forward(truth) + std * rng.normal(size=slots)
    operator = jaxda.observations.ExternalOperator(forward)
    observations = jaxda.Observations(values[None], [0], operator, error=Diagonal(std=std))
    gaussian = jaxda.Gaussian(first.mean(axis=0), Diagonal(std=1.0), members=first)
    method, key = jaxda.ESMDA(members=members, iterations=updates), jax.random.key(0)

    def ours() -> np.ndarray:
        result = jaxda.assimilate(method, None, observations, gaussian, key=key, save="ensemble")
        return np.asarray(result.saved["ensemble"])[0]

    def rival() -> np.ndarray:
        smoother, X = ESMDA(np.full(slots, std**2), values, alpha=updates, seed=0), first.T.copy()
        for update in range(updates + 1):
            Y = np.array([forward(member) for member in X.T]).T
            if update < updates:
                smoother.prepare_assimilation(Y=Y, truncation=1.0, overwrite=True)
                X = smoother.assimilate_batch(X=X, overwrite=True)
        return X.T

    def agree(a: np.ndarray, b: np.ndarray) -> str:
        spreads = [float(np.sqrt(each.var(axis=0).mean())) for each in (a, b)]
        apart = float(np.sqrt(np.mean((a.mean(axis=0) - b.mean(axis=0)) ** 2))) / spreads[1]
        assert apart < 0.4 and abs(spreads[0] / spreads[1] - 1) < 0.1, (apart, spreads)
        return f"means within {apart:.2f} of the spread"

    return Race(updates, ours, {"iterative_ensemble_smoother": rival}, agree)


def in_dapper(twin: Twin, make: Callable[[Any], Any]) -> Run:
    """DAPPER at its quickest, with no statistics but its errors."""
    with contextlib.redirect_stdout(io.StringIO()):
        import dapper.da_methods
        import dapper.mods as modelling
        from dapper.mods.Lorenz96 import step
        from dapper.tools import progressbar
        from dapper.tools.localization import nd_Id_localization

    progressbar.disable_progbar, dapper.rc.comps["error_only"] = True, True
    values, members = np.asarray(twin.observations.values), np.asarray(twin.prior.members)
    cycles, size = values.shape
    dynamics = {"M": size, "model": step, "noise": 0}
    operator = modelling.partial_Id_Obs(size, np.arange(size))
    operator |= {"noise": 1, "localizer": nd_Id_localization((size,), (1,))}
    if not dapper.__version__.startswith("1.7"):
        dynamics, operator = modelling.Operator(**dynamics), modelling.Operator(**operator)
    times = modelling.Chronology(0.05, dko=int(twin.observations.steps[0]), Ko=cycles - 1, BurnIn=0)
    start = modelling.RV(size, func=lambda count: members.copy())
    hidden_markov_model = modelling.HiddenMarkovModel(dynamics, operator, times, start, name="twin")

    def run() -> np.ndarray:
        method = make(dapper.da_methods)
        method.assimilate(hidden_markov_model, twin.truth, values, liveplots=False)
        return np.asarray(method.stats.mu.a)

    return run
