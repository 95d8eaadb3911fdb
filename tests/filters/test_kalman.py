"""The Kalman filters and the smoother, against dense joint posteriors and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import LinearSystem, lorenz96_twin, random_covariance

import jaxda
from jaxda.covariances import SOAR, Dense, Diagonal, Homogeneous
from jaxda.filters.square_root import leading_modes

SAVE = ("analysis", "forecast", "covariance")
EXACT = {"rtol": 0, "atol": 1e-9}


@pytest.mark.parametrize(
    ("method", "slots"),
    [
        (jaxda.KalmanFilter(), 3),
        (jaxda.KalmanFilter(), 6),
        (jaxda.KalmanFilter(order=0), 3),
        (jaxda.SquareRootFilter(), 3),
        (jaxda.RRSQRT(rank=4), 3),
    ],
)
def test_filters_equal_the_joint_posterior(method, slots):
    system = LinearSystem.random(slots=slots)
    result = jaxda.assimilate(method, *system.arguments(), model_error=Dense(system.Q), save=SAVE)
    result = jax.device_get(result)
    for time, step in enumerate(system.steps):
        means, covariances, likelihood = system.posterior(until=step)
        assert_allclose(result.analysis[time], means[step], **EXACT)
        assert_allclose(result.saved["covariance"][time], covariances[step], **EXACT)
    assert_allclose(result.log_likelihood, likelihood, **EXACT)
    assert np.array_equal(result.analysis[2], result.forecast[2])


def test_very_accurate_observations_among_more_slots_than_variables():
    system = LinearSystem.random(steps=(0,), slots=6)
    system.values[0, 2:] = np.nan
    system = system._replace(R=1e-11 * system.R)
    result = jaxda.assimilate(jaxda.KalmanFilter(), *system.arguments(), save=SAVE)
    means, covariances, _ = system.posterior()
    H, d = system.H[:2], system.values[0, :2] - system.H[:2] @ system.mean
    chi_square = d @ np.linalg.solve(H @ system.B @ H.T + system.R[:2, :2], d)
    assert_allclose(result.analysis, means, atol=1e-8)
    assert_allclose(result.saved["covariance"], covariances, atol=1e-8)
    assert_allclose(result.diagnostics["chi_square"], chi_square, atol=1e-7)


@pytest.mark.parametrize("slots", [3, 6])
def test_the_smoother_equals_the_joint_posterior_of_a_singular_prior(slots):
    system = LinearSystem.random(slots=slots)
    system = system._replace(B=system.H[:2].T @ system.H[:2], Q=np.diag([0.2, 0, 0, 0]))
    result = jaxda.assimilate(
        jaxda.KalmanSmoother(), *system.arguments(), model_error=Dense(system.Q), save=SAVE
    )
    means, covariances, _ = system.posterior()
    assert_allclose(result.analysis, means[system.steps], **EXACT)
    assert_allclose(result.saved["covariance"], covariances[system.steps], **EXACT)


def test_strong_four_d_var_meets_the_filter_at_the_end_of_its_window():
    arguments = LinearSystem.random(steps=(2, 4, 6)).arguments()
    minimizer = jaxda.GaussNewton(outer=1, inner=20, rtol=1e-13)
    smoothed = jaxda.assimilate(jaxda.FourDVar(window=6, minimizer=minimizer), *arguments)
    filtered = jaxda.assimilate(jaxda.KalmanFilter(), *arguments)
    assert_allclose(smoothed.analysis[-1], filtered.analysis[-1], **EXACT)


@pytest.mark.parametrize("make", [jaxda.KalmanFilter, jaxda.SquareRootFilter])
def test_inflation_squares_in_the_covariance_and_skips_an_empty_cycle(make):
    observations = jaxda.Observations([1.0, np.nan], [0, 1], error=Diagonal(std=1.0))
    prior = jaxda.Gaussian(0.0, Diagonal(std=1.0))
    result = jaxda.assimilate(
        make(inflation=3.0), lambda x, k: x, observations, prior, save="variance"
    )
    assert_allclose(result.saved["variance"], [4.5, 4.5])


def test_the_zeroth_order_filter_linearizes_about_its_trajectory():
    observations = jaxda.Observations([np.nan, np.nan], [1, 2], error=Diagonal(std=1.0))
    method = jaxda.KalmanFilter(order=0, trajectory=np.array([1.0, 3.0, 0.0]))
    prior = jaxda.Gaussian(2.0, Diagonal(std=1.0))
    result = jaxda.assimilate(
        method, lambda x, k: x**2, observations, prior, save=("analysis", "variance")
    )
    assert_allclose(result.analysis, [1 + 2 * (2 - 1), 9 + 6 * (3 - 3)])
    assert_allclose(result.saved["variance"], [4, 4 * 36])
    with pytest.raises(ValueError, match="every step from 0 to 3"):
        jaxda.assimilate(method, lambda x, k: x, observations.take(np.arange(2), [1, 3]), prior)


def test_the_second_order_filter_has_the_exact_moments_of_a_quadratic():
    rng = np.random.default_rng(0)
    T, mean, B = rng.normal(size=(2, 2, 2)), rng.normal(size=2), random_covariance(rng, 2)
    nodes, weights = np.polynomial.hermite_e.hermegauss(4)
    points = mean + np.array([[a, b] for a in nodes for b in nodes]) @ np.linalg.cholesky(B).T
    weights = np.outer(weights, weights).ravel() / (2 * np.pi)
    images = points + np.einsum("iab,pa,pb->pi", T, points, points)
    joint = np.cov(np.hstack([points, images]).T, aweights=weights, ddof=0)

    def quadratic(x, k=0):
        return x + T @ x @ x

    method, prior = jaxda.KalmanFilter(order=2), jaxda.Gaussian(mean, Dense(B))
    nothing = jaxda.Observations(np.full((1, 2), np.nan), [1], error=Diagonal(std=1.0))
    result = jaxda.assimilate(method, quadratic, nothing, prior, save=SAVE)
    assert_allclose(result.forecast[0], weights @ images, **EXACT)
    assert_allclose(result.saved["covariance"][0], joint[2:, 2:], **EXACT)

    seen = jaxda.Observations(np.ones((1, 2)), [0], quadratic, error=Diagonal(std=1.0))
    result = jaxda.assimilate(method, None, seen, prior, save=SAVE)
    K = joint[:2, 2:] @ np.linalg.inv(joint[2:, 2:] + np.eye(2))
    assert_allclose(result.analysis[0], mean + K @ (1 - weights @ images), **EXACT)
    assert_allclose(result.saved["covariance"][0], B - K @ joint[2:, :2], **EXACT)


def test_the_square_root_filter_stays_positive_definite_in_float32():
    steps, single = 10_000, np.float32
    A = np.array([[1, 0.1, 0.005], [0, 1, 0.1], [0, 0, 1]], single)
    H = np.array([[1, 1, 1], [1, 1, 1.001]], single)

    def run(dtype):
        observations = jaxda.Observations(
            np.zeros((steps, 2), dtype),
            np.arange(steps),
            lambda x: H @ x,
            error=Diagonal(std=1e-3),
        )
        prior = jaxda.Gaussian(np.zeros(3, dtype), Diagonal(std=100.0))
        Q = Diagonal(std=np.array([1e-7, 1e-7, 1e-6]))
        arguments = (jaxda.SquareRootFilter(), lambda x, k: A @ x, observations, prior)
        factors = jaxda.assimilate(*arguments, model_error=Q, save="factor").saved["factor"]
        assert factors.dtype == dtype
        return np.linalg.svd(np.asarray(factors, float), compute_uv=False)

    roots, precise = run(single), run(np.float64)
    assert (precise[:, 0] / precise[:, -1]).max() ** 2 > 1e10
    assert_allclose(roots, precise, rtol=0.05)


def test_the_extended_filter_stays_positive_in_float32_without_model_error():
    model, truth, observations = lorenz96_twin(3000)
    prior = jaxda.Gaussian(np.asarray(truth[0], np.float32), Diagonal(std=0.3))
    method = jaxda.KalmanFilter(inflation=1.06)
    P = jaxda.assimilate(method, model, observations, prior, save="covariance").saved["covariance"]
    assert P.dtype == np.float32
    assert np.linalg.eigvalsh(np.asarray(P, float)[::10]).min() > 0


def leading(P, rank):
    values, vectors = np.linalg.eigh(P)
    return vectors[:, -rank:] * values[-rank:] @ vectors[:, -rank:].T


@pytest.mark.parametrize(("p", "q"), [(2, 2), (4, 3)])
def test_rrsqrt_truncates_like_a_dense_filter(p, q):
    system = LinearSystem.random(steps=(1, 3), size=6)
    method = jaxda.RRSQRT(rank=p, error_rank=q)
    result = jaxda.assimilate(method, *system.arguments(), model_error=Dense(system.Q), save=SAVE)
    A, H, x, P = system.A, system.H, system.mean, leading(system.B, p)
    for k in range(3):
        x, P = A @ x + 0.1 * np.sin(k), leading(A @ P @ A.T + leading(system.Q, q), p)
        if k + 1 in system.steps:
            K = P @ H.T @ np.linalg.inv(H @ P @ H.T + system.R)
            x, P = x + K @ (system.values[k // 2] - H @ x), P - K @ H @ P
    assert_allclose(result.analysis[-1], x, **EXACT)
    assert_allclose(result.saved["covariance"][-1], P, **EXACT)


def test_factored_filters_run_a_spectral_model():
    B = Homogeneous(jaxda.grids.Ring(16), SOAR(1.0), std=1.0)
    observations = jaxda.Observations(np.eye(2, 16), [2, 4], error=Diagonal(std=1.0))
    arguments = jaxda.models.Advection(16), observations, jaxda.Gaussian(np.zeros(16), B)
    dense, *factored = (
        jaxda.assimilate(method, *arguments, model_error=B).analysis
        for method in (jaxda.KalmanFilter(), jaxda.SquareRootFilter(), jaxda.RRSQRT(rank=16))
    )
    assert_allclose(factored, [dense, dense], **EXACT)


def test_rrsqrt_chooses_its_rank_by_explained_variance():
    observations = jaxda.Observations(np.full((1, 4), np.nan), [0], error=Diagonal(std=1.0))
    prior = jaxda.Gaussian(np.zeros(4), Diagonal(variance=np.array([1.0, 6.0, 0.5, 2.5])))
    method = jaxda.RRSQRT(explained_variance=0.85)
    result = jax.jit(lambda: jaxda.assimilate(method, None, observations, prior, save="variance"))()
    assert_allclose(result.saved["variance"][0], [0, 6, 0, 2.5])


def test_the_modes_of_a_large_covariance_are_found_without_its_matrix():
    like = jnp.zeros(4096)
    B = Homogeneous(jaxda.grids.Ring(4096), SOAR(200.0), std=1.0).prepare(like)
    spectrum = np.sort(np.fft.fft(B.apply(like.at[0].set(1))).real)[::-1]
    modes = np.asarray(jax.jit(lambda: leading_modes(B, 5))())
    assert_allclose(modes @ modes.T, np.diag(spectrum[:5]), atol=1e-8 * spectrum[0])


@pytest.mark.parametrize("make", [jaxda.KalmanFilter, jaxda.KalmanSmoother, jaxda.SquareRootFilter])
def test_dense_methods_refuse_a_state_too_large(make):
    observations = jaxda.Observations([0.0], [0], lambda x: x[:1], error=Diagonal(std=1.0))
    prior = jaxda.Gaussian(np.zeros(10**6), Diagonal(std=1.0))
    with pytest.raises(ValueError, match=r"needs about [\d,.]+ GB.*: use"):
        jaxda.assimilate(make(), None, observations, prior)


def test_departures_far_beyond_the_spread_warn_and_healthy_ones_do_not():
    values = np.random.default_rng(0).normal(size=10_000)
    prior = jaxda.Gaussian(0.0, Diagonal(std=1.0))

    def run(values):
        observations = jaxda.Observations(values, np.arange(10_000), error=Diagonal(std=1.0))
        return jaxda.assimilate(jaxda.KalmanFilter(), jaxda.models.Linear(1.0), observations, prior)

    assert not run(values).status.any()
    values[70] = 9
    with pytest.warns(jaxda.AssimilationWarning, match="far beyond the spread.*cycle 70"):
        run(values)
