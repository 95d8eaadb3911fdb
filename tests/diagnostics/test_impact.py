import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import LinearSystem
from scipy.linalg import sqrtm

import jaxda
from jaxda.covariances import Dense, Diagonal
from jaxda.diagnostics import degrees_of_freedom, observation_impact, position_sensitivity
from jaxda.observations import Interpolation

SYSTEM = LinearSystem.random(steps=(1, 2, 3, 4))
ARGUMENTS = SYSTEM.arguments()


def error(state):
    return ((SYSTEM.A @ state - 1) ** 2).sum()


def score(result):
    return error(result.analysis[-1])


def dense(values):
    return error(SYSTEM._replace(values=values).posterior(model_error=False)[0][-1])


@pytest.mark.parametrize(
    "method",
    [jaxda.KalmanFilter(), jaxda.ETKF(members=5), jaxda.FourDVar(window=4)],
    ids=lambda method: type(method).__name__,
)
def test_impacts_add_up_to_the_change_in_the_score(method):
    model, observations, prior = ARGUMENTS
    anomalies = 2 * np.linalg.svd(np.eye(5) - 0.2)[0][:, :4] @ sqrtm(SYSTEM.B)
    prior = jaxda.Gaussian(prior.mean, prior.covariance, members=SYSTEM.mean + anomalies)
    found = observation_impact(score, method, model, observations, prior)

    y = SYSTEM.values
    np.testing.assert_allclose([found.score, found.baseline], [dense(y), dense(y * np.nan)], 1e-6)
    assert found.impact.sum() == pytest.approx(dense(y) - dense(y * np.nan), rel=1e-6)
    units = np.eye(y.size).reshape(-1, *y.shape)
    slopes = [(dense(y + unit) - dense(y - unit)) / 2 for unit in units]
    np.testing.assert_allclose(found.sensitivity.ravel(), slopes, atol=1e-6)
    assert not found.impact[np.isnan(y)].any()


def test_more_points_close_the_sum_for_any_score_in_cycles_with_a_static_b():
    def quartic(result):
        return score(result) ** 2

    gaps = []
    for points in (2, 3):
        found = observation_impact(quartic, jaxda.OptimalInterpolation(), *ARGUMENTS, points=points)
        gaps.append(abs(found.impact.sum() / (found.score - found.baseline) - 1))
    assert gaps[0] > 1e-3 and gaps[1] < 1e-10


def test_degrees_of_freedom_are_the_diagonal_of_h_k():
    expected = np.zeros(SYSTEM.values.shape)
    for row, step in enumerate(SYSTEM.steps):
        seen = np.isfinite(SYSTEM.values[row])
        H, P = SYSTEM.H[seen], SYSTEM.posterior(until=step)[1][step]
        expected[row, seen] = np.diag(H @ P @ H.T @ np.linalg.inv(SYSTEM.R[np.ix_(seen, seen)]))
    arguments, Q = (jaxda.KalmanFilter(), *ARGUMENTS), Dense(SYSTEM.Q)
    np.testing.assert_allclose(degrees_of_freedom(*arguments, model_error=Q), expected, atol=1e-12)
    estimate = degrees_of_freedom(*arguments, model_error=Q, probes=4000)
    np.testing.assert_allclose(estimate, expected, atol=0.05)


@pytest.mark.parametrize("moves", [False, True])
def test_the_gradient_in_a_position_is_that_of_the_dense_analysis_variance(moves):
    ring, places = jaxda.grids.Ring(6), np.array([0.3, 2.6])
    B = np.exp(-ring.distance(ring.points[:, None], ring.points))

    def variance(places):
        H = np.maximum(1 - np.abs(places[:, None] - np.arange(6)), 0)
        return np.trace(np.linalg.inv(np.linalg.inv(B) + 4 * H.T @ H))

    where = {"context": places[None]} if moves else {"locations": places}
    operator = Interpolation(ring, None if moves else places)
    observations = jaxda.Observations([[1.0, 2.0]], [0], operator, error=Diagonal(std=0.5), **where)
    found = position_sensitivity(
        lambda result: result.saved["variance"].sum(),
        jaxda.KalmanFilter(),
        None,
        observations,
        jaxda.Gaussian(jnp.zeros(6), Dense(B)),
        save="variance",
    )
    slopes = [(variance(places + h) - variance(places - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(found.ravel(), slopes, rtol=1e-6)


def test_what_has_no_derivative_is_refused():
    with pytest.raises(ValueError, match="no positions"):
        position_sensitivity(score, jaxda.KalmanFilter(), *ARGUMENTS)
    with pytest.raises(TypeError, match="resampling"):
        method = jaxda.ParticleFilter(particles=9)
        observation_impact(score, method, *ARGUMENTS, key=jax.random.key(0))
