import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import LinearSystem

import jaxda
from jaxda.covariances import Dense, Diagonal
from jaxda.observations import BackgroundCheck
from jaxda.static import analysis_covariance, blue, least_squares, recursive_least_squares


@pytest.mark.parametrize("space", [None, "observation", "state"])
def test_blue_is_the_gaussian_posterior(space):
    system = LinearSystem.random()._replace(A=np.eye(4))
    _, observations, prior = system.arguments()
    means, covariances, _ = system.posterior(until=1, model_error=False)  # no drift until step 1
    estimate = blue(observations[:2], prior, space=space)
    assert_allclose(estimate.mean, means[0], atol=1e-12)
    assert_allclose(estimate.covariance.to_matrix(), covariances[0], atol=1e-12)


def test_blue_keeps_its_digits_and_applies_the_background_check():
    system = LinearSystem.random(steps=(0,), slots=6)
    system.values[0, 2:] = np.nan
    system = system._replace(R=1e-12 * system.R, values=system.values.copy())
    expected = system.posterior()[0][0]
    system.values[0, 5] = 1e3
    _, observations, prior = system.arguments(background_check=BackgroundCheck(background_std=9))
    assert_allclose(blue(observations, prior, space="state").mean, expected, atol=1e-8)
    with pytest.raises(ValueError, match="has no background"):
        least_squares(observations, prior.mean)


def test_network_design_needs_no_values():
    prior = jaxda.Gaussian(0.0, Diagonal(variance=8.0))

    def variance(s):
        error = Diagonal(variance=jnp.array([1.0, s]))
        return analysis_covariance(lambda x: jnp.stack([x, x]), error, prior)[0, 0]

    value, slope = jax.jit(jax.value_and_grad(variance))(8 / 7)
    assert value == pytest.approx(0.5, rel=1e-13)
    assert slope == pytest.approx((0.5 * 7 / 8) ** 2, rel=1e-12)


def regression(times=12):
    rng = np.random.default_rng(0)
    design, values = rng.normal(size=(times, 1, 3)), rng.normal(size=(times, 1))
    std = rng.uniform(0.5, 2, size=(times, 1))
    observations = jaxda.Observations(
        values, np.arange(times), lambda x, row: row @ x, error=Diagonal(std=std), context=design
    )
    return observations, design[:, 0] / std, (values / std)[:, 0]


def test_batch_and_recursive_least_squares_match_numpy():
    observations, H, y = regression()
    expected, covariance = np.linalg.lstsq(H, y)[0], np.linalg.inv(H.T @ H)
    batch = least_squares(observations, np.zeros(3))
    assert_allclose(batch.mean, expected, atol=1e-12)
    assert_allclose(batch.covariance.to_matrix(), covariance, atol=1e-12)
    start = least_squares(observations[:4], np.zeros(3))
    means, covariances = jax.device_get(recursive_least_squares(observations[4:], start))
    assert_allclose(means[-1], expected, atol=1e-12)
    assert_allclose(covariances[-1], covariance, atol=1e-12)

    weights = np.sqrt(0.8 ** np.minimum(np.arange(12)[::-1], 8))
    means, _ = recursive_least_squares(observations[4:], start, forgetting=0.8)
    assert_allclose(means[-1], np.linalg.lstsq(H * weights[:, None], y * weights)[0], atol=1e-12)


def test_maximum_likelihood_with_a_nonlinear_operator():
    observations = jaxda.Observations([3.0, 5.0], [0, 1], jnp.exp, error=Diagonal(std=0.1))
    estimate = least_squares(observations, 1.0)
    assert estimate.mean == pytest.approx(np.log(4), rel=1e-12)
    assert estimate.covariance.diagonal()[0] == pytest.approx(0.01 / 32, rel=1e-10)
    with pytest.warns(jaxda.AssimilationWarning, match="did not converge"):
        least_squares(observations, 40.0)


def test_underdetermined_problems_say_so():
    with pytest.raises(ValueError, match="underdetermined.*2 of 3"):
        least_squares(regression()[0][:2], np.zeros(3))
    sums = jaxda.Observations(np.ones(5), np.arange(5), jnp.sum, error=Dense(np.eye(1)))
    with pytest.raises(ValueError, match="underdetermined.*1 of 3"):
        least_squares(sums, np.zeros(3))
