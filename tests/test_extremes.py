"""Vague priors, very accurate reports, and settings at the ends of their ranges.

The drawn combinations cover these in general. Here are the textbook cases, with closed forms.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda
from jaxda.covariances import Diagonal
from jaxda.cycling import Status
from jaxda.variational import Posterior

TREND, TIMES = np.array([[1.0, 1.0], [0.0, 1.0]]), np.arange(12)
LINE = np.column_stack([np.ones(12), TIMES])
SERIES = 0.5 * TIMES + np.sin(TIMES) / 10


def trend(method, vague, dtype=np.float64):
    """A straight line through reports of variance 0.01, as a level and a slope."""
    observations = jaxda.Observations(SERIES, TIMES, lambda x: x[0], error=Diagonal(variance=0.01))
    prior = jaxda.Gaussian(np.zeros(2, dtype), Diagonal(variance=vague))
    model = jaxda.models.Linear(TREND)
    return jaxda.assimilate(method, model, observations, prior, save=["analysis", "variance"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("vague", "rtol"), [(1e7, 1e-5), (1e9, 1e-3)])
def test_the_smoother_of_a_vague_trend_is_the_regression_line(vague, rtol):
    result = trend(jaxda.KalmanSmoother(), vague)
    P = 0.01 * np.linalg.inv(LINE.T @ LINE)
    assert_allclose(result.analysis[0], np.linalg.lstsq(LINE, SERIES)[0], atol=rtol / 10)
    assert_allclose(result.saved["variance"][:, 0], np.diag(LINE @ P @ LINE.T), rtol=rtol)
    assert_allclose(result.saved["variance"][:, 1], P[1, 1], rtol=rtol)


@pytest.mark.parametrize(("vague", "dtype"), [(1e16, np.float64), (1e5, np.float32)])
def test_where_a_covariance_loses_its_digits_it_warns_and_its_factor_keeps_them(vague, dtype):
    with pytest.warns(jaxda.AssimilationWarning, match="round-off.*SquareRootFilter"):
        trend(jaxda.KalmanFilter(), vague, dtype)
    with warnings.catch_warnings(action="error"):
        variance = trend(jaxda.SquareRootFilter(), vague, dtype).saved["variance"]
    assert_allclose(variance[-1, 1], 0.01 / np.sum((TIMES - TIMES.mean()) ** 2), rtol=5e-3)


@pytest.mark.filterwarnings("error")
def test_a_vague_level_alone_costs_the_kalman_filter_nothing():
    observations = jaxda.Observations([1.0, 3.0], [0, 1], error=Diagonal(std=1.0))
    prior = jaxda.Gaussian(0.0, Diagonal(std=1e10))
    result = jaxda.assimilate(jaxda.KalmanSmoother(), lambda x, k: x, observations, prior)
    assert_allclose(result.analysis, 2, rtol=1e-9)


def two_thermometers(std, dtype=np.float64):
    """Both read the first of three variables, and differ."""
    observations = jaxda.Observations(
        [[1.0, 2.0]], [0], lambda x: x[np.array([0, 0])], error=Diagonal(std=np.array([1.0, 2.0]))
    )
    return observations, jaxda.Gaussian(np.zeros(3, dtype), Diagonal(std=std))


@pytest.mark.filterwarnings("error")
def test_dense_estimators_weigh_repeated_reports_under_a_vague_prior():
    observations, prior = two_thermometers(1e9)
    for space in "observation", "state":
        found = jaxda.static.blue(observations, prior, space=space)
        assert_allclose([found.mean[0], found.covariance.diagonal()[0]], [1.2, 0.8], rtol=1e-5)
    means, P = jaxda.static.recursive_least_squares(observations, prior)
    assert_allclose([means[0, 0], P[0, 0, 0]], [1.2, 0.8], rtol=1e-5)
    with pytest.warns(jaxda.AssimilationWarning, match="round-off"):
        jaxda.static.blue(*two_thermometers(1e6, np.float32))


@pytest.mark.parametrize(
    "method", [jaxda.OptimalInterpolation(), jaxda.PSAS(), jaxda.KalmanFilter()]
)
def test_repeated_reports_are_weighed_right_or_flagged(method):
    @jax.jit
    def run(std):
        result = jaxda.assimilate(method, None, *two_thermometers(std))
        return result.analysis[0, 0], result.status[0]

    for std in 10.0 ** np.arange(4, 10, 0.5):
        found, status = run(std)
        assert abs(found - 1.2) < 3e-3 or (status and std > 1e6), std


@pytest.mark.parametrize("devices", [None, 2])
def test_the_float32_etkf_has_the_gain_for_its_jacobian_with_accurate_reports(devices):
    members = np.random.default_rng(0).normal(size=(12, 16)).astype(np.float32)
    std, P = np.r_[1e-4, 1e-3, np.ones(14)], np.cov(members.T.astype(float))
    K = np.linalg.solve(P + np.diag(std**2), P).T
    prior = jaxda.Gaussian(members.mean(axis=0), Diagonal(std=1.0), members=members)

    def analysis(values):
        observations = jaxda.Observations(values[None], [0], error=Diagonal(std=std))
        result = jaxda.assimilate(
            jaxda.ETKF(members=12), None, observations, prior, devices=devices
        )
        return (result.analysis[0],) * 2

    jacobian, value = jax.jit(jax.jacrev(analysis, has_aux=True))(members[0])
    assert_allclose(value, prior.mean + K @ (members[0] - prior.mean), atol=2e-5)
    assert_allclose(jacobian, K, atol=2e-4)


def test_a_variational_variance_keeps_its_digits_or_is_flagged():
    observations = jaxda.Observations([[1.0, 1.0]], [0], error=Diagonal(std=1.0))

    @jax.jit
    def run(std):
        prior = jaxda.Gaussian(np.zeros(2), Diagonal(std=std))
        method = jaxda.ThreeDVar(posterior=Posterior(rank=2))
        result = jaxda.assimilate(method, None, observations, prior, save="variance")
        return result.saved["variance"][0], result.status[0] & int(Status.LOST_DIGITS)

    variance, is_lost = run(np.array([1e9, 1e9]))
    assert_allclose(variance, 1, rtol=1e-9)
    assert not is_lost and run(np.array([1e9, 1.0]))[1]


def test_3dvar_in_the_states_own_units_is_not_content_with_one_field():
    units = np.array([1e-8, 1.0, 1e8])
    observations = jaxda.Observations([units], [0], error=Diagonal(std=units))
    prior = jaxda.Gaussian(np.zeros(3), Diagonal(std=units))
    method = jaxda.ThreeDVar(preconditioned=False)
    result = jax.jit(lambda: jaxda.assimilate(method, None, observations, prior))()
    assert_allclose(result.analysis[0], units / 2, rtol=1e-6)


@pytest.mark.parametrize("weight", [0.0, 1.0])
def test_the_hybrid_has_a_derivative_in_its_weight_at_both_ends(weight):
    observations = jaxda.Observations([1.0], [1], error=Diagonal(std=1.0))
    prior = jaxda.Gaussian(0.0, Diagonal(std=1.0), members=np.array([-2.0, 0.0, 2.0]))

    def analysis(weight):
        method = jaxda.HybridFourDVar(window=1, ensemble=jaxda.ETKF(members=3), weight=weight)
        return jaxda.assimilate(method, lambda x, k: x, observations, prior).analysis[0]

    # B = 1 + 3 weight, and the analysis is B / (1 + B).
    assert_allclose(jax.grad(analysis)(jnp.array(weight)), 3 / (2 + 3 * weight) ** 2, rtol=1e-6)
