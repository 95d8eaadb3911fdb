"""Scores and departure statistics, against their definitions."""

import jax
import numpy as np
import pytest
from equinox import filter_jit as jit
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxda
from jaxda import diagnostics
from jaxda.covariances import Dense, Diagonal


def test_errors_are_weighted_and_skip_an_unknown_truth():
    estimate = {"a": np.array([[1.0, 2.0], [0.0, 5.0]]), "b": np.array([-3.0, 1.0])}
    truth = {"a": np.array([[0.0, 0.0], [0.0, np.nan]]), "b": np.zeros(2)}
    assert_allclose(jit(diagnostics.rmse)(estimate, truth), np.sqrt([14 / 3, 1 / 2]))
    weights = {"a": np.array([1.0, 0.0]), "b": 3.0}
    assert_allclose(jit(diagnostics.bias)(estimate, truth, weights=weights), [-2, 3 / 4])
    with pytest.raises(ValueError, match=r"truth\[result.steps\]"):
        diagnostics.rmse(np.zeros((4, 2)), np.zeros((5, 2)))


def test_weights_go_by_axis_and_are_never_rounded():
    errors, truth = np.array([[[1, 1, 1], [3, 3, 3]]]), np.zeros((1, 2, 3), int)
    assert jit(diagnostics.bias)(errors, truth, weights=np.array([[0.25], [0.75]])) == 2.5
    with pytest.raises(ValueError, match="does not fit"):
        jit(diagnostics.bias)(errors, truth, weights=np.ones((3, 2)))


def test_masks_hide_values_but_a_failed_run_gets_no_score():
    estimate, truth = np.array([[2.0, np.nan], [2.0, 2.0]]), np.zeros((2, 2))
    masked = np.ma.masked_array(truth, np.isnan(estimate))
    assert jax.jit(lambda: diagnostics.rmse(estimate, masked))().tolist() == [2, 2]
    ratio = jit(diagnostics.spread_ratio)
    assert ratio(estimate, estimate**2, truth, weights=np.array([1, 0])) == 1
    assert np.isnan(ratio(estimate, estimate**2, truth))


def test_crps_follows_its_definitions():
    rng = np.random.default_rng(0)
    members, truth = rng.normal(size=(2, 5, 3)), rng.normal(size=(2, 3))
    distance = np.abs(members - truth[:, None]).mean(axis=(1, 2))
    pairs = np.abs(members[:, None] - members[:, :, None]).sum(axis=(1, 2)).mean(axis=1)
    assert_allclose(jit(diagnostics.crps)(members, truth), distance - pairs / 50)
    assert_allclose(jit(diagnostics.crps)(members, truth, fair=True), distance - pairs / 40)
    forecast = stats.norm(1, 2)
    below = integrate.quad(lambda x: forecast.cdf(x) ** 2, -30, 0.3)[0]
    above = integrate.quad(lambda x: forecast.sf(x) ** 2, 0.3, 30)[0]
    score = jit(diagnostics.gaussian_crps)(np.ones(2), np.array([4.0, 0.0]), np.full(2, 0.3))
    assert_allclose(score, [below + above, 0.7])


def test_ranks_are_counted_and_ties_shared():
    members = np.tile([1.0, 2.0, 3.0], (4, 1))
    counts = jit(diagnostics.rank_histogram)(members, np.array([0.0, 2.0, 9.0, np.nan]))
    assert_allclose(counts, [1, 0.5, 0.5, 1])


def test_a_calibrated_ensemble_has_a_spread_ratio_of_one():
    truth, *members = np.random.default_rng(0).normal(size=(5, 400, 50))
    moments = np.mean(members, axis=0), np.var(members, axis=0, ddof=1)
    assert_allclose(jit(diagnostics.spread_ratio)(*moments, truth, members=4), 1, atol=0.02)


def test_departures_of_an_optimal_filter_recover_its_covariances():
    # With no memory, every forecast has the variance of Q.
    R, times = np.array([[0.5, 0.2], [0.2, 1.0]]), 20_000
    rng = np.random.default_rng(0)
    values = rng.multivariate_normal([0, 0], R + 2 * np.eye(2), times)
    values[5] = np.nan
    observations = jaxda.Observations(values, np.arange(1, times + 1), error=Dense(R))
    arguments = jaxda.KalmanFilter(), lambda x, k: 0 * x, observations
    prior, Q = jaxda.Gaussian(np.zeros(2), Diagonal(std=1.0)), Diagonal(variance=2.0)
    result = jaxda.assimilate(*arguments, prior, model_error=Q, save=diagnostics.Departures.SAVE)
    departures = diagnostics.Departures(result, observations)
    A = np.linalg.inv(np.eye(2) / 2 + np.linalg.inv(R))
    np.testing.assert_array_equal(departures.forecast, values)
    variances, matrix, early = jax.jit(
        lambda d: (d.desroziers(axis=0), d.error_covariance(), d[:10].statistics())
    )(departures)
    assert_allclose(variances, [np.diag(R), [2, 2], np.diag(A)], rtol=0.04)
    assert_allclose(matrix, R, atol=0.03)
    assert_allclose(jit(diagnostics.chi_square)(result), 1, atol=0.02)
    assert early.used == 18
    assert_allclose(early.forecast_mean, np.nanmean(values[:10]))
    assert_allclose(early.forecast_rms, np.sqrt(np.nanmean(values[:10] ** 2)))
