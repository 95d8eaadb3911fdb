import functools

import equinox as eqx
import jax
import numpy as np
import pytest
from problems import LinearSystem
from scipy.stats import multivariate_normal

import jaxda
from jaxda.covariances import SOAR, Dense, Diagonal, Homogeneous
from jaxda.learning import (
    Parameters,
    System,
    forecast_error,
    forecast_loss,
    likelihood_loss,
    simulation_loss,
    static_loss,
)
from jaxda.observations import Interpolation
from jaxda.variational import ChangeOfVariable

LINEAR = LinearSystem.random()
FILTER = System(jaxda.KalmanFilter(), *LINEAR.arguments(), model_error=Dense(LINEAR.Q))
STATIC = System(jaxda.OptimalInterpolation(), *LINEAR.arguments())


def test_the_likelihood_after_a_burn_in_is_conditional_on_it():
    expected = (LINEAR.posterior(until=1)[2] - LINEAR.posterior()[2]) / 6
    assert eqx.filter_jit(likelihood_loss)(FILTER, burn_in=2) == pytest.approx(expected)


def misfits(origin, steps, model_error=True):
    means = LINEAR.posterior(until=origin, model_error=model_error)[0]
    return [LINEAR.values[LINEAR.steps == step][0] - LINEAR.H @ means[step] for step in steps]


def test_the_forecast_misfit_of_a_filter():
    scale, loss = np.array([1.0, 2.0, 4.0]), eqx.filter_jit(forecast_loss)
    own = np.array(misfits(0, [1]) + misfits(3, [4]) + misfits(4, [6]))
    assert loss(FILTER, burn_in=1, scale=scale) == pytest.approx(np.nanmean((own / scale) ** 2))
    # Nothing is observed at step 3, so no forecast starts there.
    ahead = misfits(0, [1, 3]) + misfits(1, [3, 4]) + misfits(4, [6])
    assert loss(FILTER, lead=3) == pytest.approx(np.nanmean(np.square(ahead)))


def test_a_forecast_of_4dvar_starts_where_its_window_ends():
    system = System(jaxda.FourDVar(window=3), *LINEAR.arguments())
    expected = np.mean(np.square(misfits(3, [4, 6], model_error=False)))
    assert eqx.filter_jit(forecast_loss)(system, lead=3) == pytest.approx(expected)


def test_a_window_sees_the_true_steps_and_the_gaps_of_the_record():
    # From step 1 with the filter's own moments, it goes on as the whole run does.
    means, covariances, before = LINEAR.posterior(until=1)
    system = eqx.tree_at(lambda s: s.prior.covariance, FILTER, Dense(covariances[1]))
    loss = jax.jit(lambda start: likelihood_loss(system.window(start, 5, means[1])))(1)
    assert loss == pytest.approx((before - LINEAR.posterior()[2]) / 6)


def test_the_static_likelihood_of_any_b_in_cycles():
    S, total = LINEAR.H @ LINEAR.B @ LINEAR.H.T + LINEAR.R, 0
    for y, background in zip(
        LINEAR.values, STATIC.assimilate(save="forecast").forecast, strict=True
    ):
        if (seen := np.isfinite(y)).any():
            total -= multivariate_normal(LINEAR.H[seen] @ background, S[seen][:, seen]).logpdf(
                y[seen]
            )
    assert eqx.filter_jit(static_loss)(STATIC) == pytest.approx(total / 11)


def test_the_static_likelihood_takes_b_in_the_analysis_variable():
    method = jaxda.ThreeDVar(change_of_variable=ChangeOfVariable(jax.numpy.log, jax.numpy.exp))
    observations = jaxda.Observations([12.0], [0], error=Diagonal(std=1.0))
    system = System(method, None, observations, jaxda.Gaussian([10.0], Diagonal(std=0.2)))
    assert eqx.filter_jit(static_loss)(system) == pytest.approx(
        -multivariate_normal(10, 5).logpdf(12)
    )


def test_the_static_likelihood_of_stations_and_its_gradient():
    rng, grid = np.random.default_rng(0), jaxda.grids.LatLon(np.arange(40, 61), np.arange(21))
    places, y = rng.uniform([40, 0], [60, 20], (12, 2)), rng.normal(size=12)
    places[0], places[1], y[0] = (0, 0), places[2], np.nan  # one outside, and two in one place

    def ours(numbers):
        std, length, error, mean = numbers
        operator = Interpolation(grid, places)
        observations = jaxda.Observations(y[None], [0], operator, error=Diagonal(std=error))
        B = Homogeneous(grid, SOAR(length), std=std)
        prior = jaxda.Gaussian(mean + np.zeros(grid.shape), B)
        return static_loss(System(jaxda.ThreeDVar(), None, observations, prior))

    def dense(numbers):
        std, length, error, mean = numbers
        r = grid.distance(places[1:, None], places[1:]) / length
        S = std**2 * (1 + r) * np.exp(-r) + error**2 * np.eye(11)
        return -multivariate_normal(cov=S).logpdf(y[1:] - mean) / 11

    at = np.array([1.5, 300, 0.7, 0.2])
    value, gradient = jax.jit(jax.value_and_grad(ours))(at)
    assert value == pytest.approx(dense(at), rel=1e-3)
    slopes = [(dense(at + h) - dense(at - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-2)


def test_losses_that_do_not_exist_are_refused():
    with pytest.raises(ValueError, match="has no likelihood"):
        eqx.filter_eval_shape(likelihood_loss, STATIC)
    with pytest.raises(ValueError, match="leaves none of the 5"):
        eqx.filter_eval_shape(likelihood_loss, FILTER, burn_in=5)


def test_listed_leads_count_by_their_weights_and_are_reported_apart():
    one = misfits(0, [1]) + misfits(3, [4])  # the analysis at step 3 has seen nothing
    by_lead = {1: np.square(one[:1]), 2: np.square(misfits(1, [3]) + misfits(4, [6]))}
    by_lead[3] = np.square(misfits(0, [3]) + misfits(1, [4]))
    loss = eqx.filter_jit(forecast_loss)(FILTER, lead={3: 1.0, 2: 3.0})
    assert loss == pytest.approx((np.nanmean(by_lead[3]) + 3 * np.nanmean(by_lead[2])) / 4)
    found = forecast_error(FILTER, 3)
    assert found.leads.tolist() == [1, 2, 3]
    expected = [np.sqrt(np.nanmean(x)) for x in by_lead.values()]
    np.testing.assert_allclose(found.rms["observations"], expected)
    assert found.counts["observations"].tolist() == [np.isfinite(x).sum() for x in by_lead.values()]
    with pytest.raises(ValueError, match="no observation lies 7 steps after"):
        eqx.filter_eval_shape(forecast_loss, FILTER, lead=[1, 7])


def test_the_misfit_of_a_free_run():
    expected = np.nanmean(np.square(misfits(-1, [1, 3, 4, 6])))
    assert eqx.filter_jit(simulation_loss)(FILTER, burn_in=1) == pytest.approx(expected)


@pytest.mark.parametrize(
    "loss", [simulation_loss, functools.partial(forecast_loss, lead=[1, 3])], ids=["free", "leads"]
)
def test_gradients_of_the_misfits_match_differences(loss):
    parameters = Parameters(FILTER, lambda s: (s.prior.mean, s.model_error))
    along = jax.tree.map(lambda x: np.cos(np.arange(x.size)).reshape(x.shape), parameters.free)

    @jax.jit
    @jax.value_and_grad
    def moved(t):
        return loss(parameters(jax.tree.map(lambda x: t * x, along)))

    np.testing.assert_allclose(moved(0.0)[1], (moved(1e-5)[0] - moved(-1e-5)[0]) / 2e-5, 1e-7)
