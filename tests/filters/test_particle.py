"""The particle filter, against quadrature and the Kalman filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxda
from jaxda.covariances import Diagonal
from jaxda.observations import Density

KEY = jax.random.key(0)
PRIOR = jaxda.Gaussian(0.0, Diagonal(std=1.0))


def test_any_density_gives_the_posterior_of_quadrature():
    def poisson(counts, rate):
        return counts * jnp.log(rate) - rate - jax.scipy.special.gammaln(counts + 1)

    observations = jaxda.Observations([1.0], [0], jnp.exp, error=Density(poisson))
    x = np.linspace(-8, 8, 40_001)
    density = stats.norm.pdf(x) * stats.poisson.pmf(1, np.exp(x)) * (x[1] - x[0])
    shares = density / density.sum()
    for estimate, expected in [("mean", shares @ x), ("median", x[shares.cumsum() > 0.5][0])]:
        method = jaxda.ParticleFilter(particles=100_000, estimate=estimate)
        result = jaxda.assimilate(method, None, observations, PRIOR, key=KEY)
        assert_allclose(result.analysis, expected, atol=0.01)
        assert_allclose(result.log_likelihood, np.log(density.sum()), atol=0.005)


def one_cycle(members, value, **options):
    observations = jaxda.Observations([value], [0], error=Diagonal(std=1.0))
    prior = jaxda.Gaussian(0.0, Diagonal(std=1.0), members=members)
    method = jaxda.ParticleFilter(particles=len(members), **options)
    return jaxda.assimilate(method, None, observations, prior, key=KEY)


@pytest.mark.parametrize(("resampling", "slack"), [("systematic", 1), ("multinomial", 100)])
def test_resampling_copies_particles_by_their_weights(resampling, slack):
    kinds = np.array([0.0, 1.0, 2.5])
    weights = stats.norm.pdf(kinds - 0.8) / stats.norm.pdf(kinds - 0.8).sum()
    result = one_cycle(
        np.repeat(kinds, 1000), 0.8, threshold=1.0, resampling=resampling, estimate="heaviest"
    )
    _, counts = np.unique(result.final_state.state.members, return_counts=True)
    assert_allclose(counts, 3000 * weights, atol=slack)
    assert_allclose(result.diagnostics["effective_size"], 1000 / np.sum(weights**2))
    assert result.analysis[0] == 1


def test_jitter_moves_only_duplicates_and_by_the_weighted_spread():
    members = np.random.default_rng(0).normal(size=8000)
    plain, shaken = (
        np.ravel(one_cycle(members, 2.0, jitter=jitter).final_state.state.members)
        for jitter in (None, 0.9)
    )
    is_copy = np.r_[False, np.diff(plain) == 0]
    assert np.array_equal(plain != shaken, is_copy)
    assert_allclose(np.std((shaken - plain)[is_copy]), 0.9 * 8000**-0.2 * 0.5**0.5, rtol=0.05)


def test_collapsed_weights_warn_and_do_not_underflow():
    with pytest.warns(jaxda.AssimilationWarning, match="weights collapsed"):
        result = one_cycle(np.arange(5.0), 1000.0, jitter=1.0)
    assert result.analysis[0] == 4
    assert len(np.unique(result.final_state.state.members)) == 5


@pytest.mark.long
def test_the_gradient_of_the_likelihood_tends_to_the_kalman_filters():
    values = np.random.default_rng(0).normal(size=8).cumsum() / 2

    def likelihood(parameters, method, key):
        rate, q, r = parameters
        observations = jaxda.Observations(values, np.arange(8), error=Diagonal(std=r))
        arguments = (method, lambda x, k: rate * x, observations, PRIOR)
        return jaxda.assimilate(*arguments, model_error=Diagonal(std=q), key=key).log_likelihood

    point, method = np.array([0.6, 0.7, 0.5]), jaxda.ParticleFilter(particles=4000, threshold=1.0)
    exact = jax.jit(jax.grad(likelihood))(point, jaxda.KalmanFilter(), KEY)
    estimate = jax.jit(jax.grad(likelihood))
    estimates = np.array([estimate(point, method, key) for key in jax.random.split(KEY, 40)])
    error = estimates.std(axis=0) / np.sqrt(40)
    assert np.all(np.abs(estimates.mean(axis=0) - exact) < 4 * error)
    assert np.all(error < 0.05 * np.abs(exact))
