"""The finite-size and local adaptive inflations, and the DEnKF."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import taper
from scipy import stats
from scipy.optimize import minimize

import jaxda
from benchmarks import self_tuning
from jaxda.covariances import Diagonal
from jaxda.filters import FiniteSize, LocalAdaptiveInflation

RING, rng = jaxda.grids.Ring(8), np.random.default_rng(0)
X, VALUES = rng.normal(size=(5, 8)), 2 * rng.normal(size=8)
A, DEPARTURE = X - X.mean(axis=0), VALUES - X.mean(axis=0)
APART = np.minimum(
    *(
        np.abs(np.arange(8)[:, None] - np.arange(8)),
        8 - np.abs(np.arange(8)[:, None] - np.arange(8)),
    )
)


def analyzed(kind, values=VALUES, save="ensemble", **options):
    observations = jaxda.Observations(
        values[None], [0], error=Diagonal(std=1.0), locations=np.arange(8)
    )
    prior = jaxda.Gaussian(X.mean(axis=0), Diagonal(std=1.0), members=X)
    return np.asarray(
        jaxda.assimilate(kind(members=5, **options), None, observations, prior, save=save).saved[
            save
        ][0]
    )


def primal_weights(weights):
    """The minimum of Bocquet's cost in the weights, where ours solves the dual in one number."""
    N, root = len(X), np.sqrt(weights)
    kept = np.trace(np.linalg.inv(np.eye(N) + (A * weights) @ A.T / (N - 1))) / N
    c = ((1 + 1 / N) * (N - 1) / N) ** (kept / 2)

    def cost(w):
        return np.sum((root * (DEPARTURE - w @ A)) ** 2) + N * c * np.log((1 + 1 / N) / c + w @ w)

    return minimize(cost, np.zeros(N), tol=1e-12).x


@pytest.mark.parametrize("observed", [8, 3], ids=["more values than members", "fewer"])
def test_finite_size_inflation_gives_the_minimum_of_the_enkf_n(observed):
    values = np.where(np.arange(8) < observed, VALUES, np.nan)
    expected = X.mean(axis=0) + primal_weights(np.arange(8) < observed) @ A
    observations = jaxda.Observations(
        values[None, :observed], [0], lambda x: x[:observed], error=Diagonal(std=1.0)
    )
    prior = jaxda.Gaussian(X.mean(axis=0), Diagonal(std=1.0), members=X)
    for kind in jaxda.ETKF, jaxda.DEnKF:
        result = jaxda.assimilate(
            kind(members=5, inflation=FiniteSize()), None, observations, prior
        )
        assert_allclose(result.analysis[0], expected, atol=1e-6)


def test_a_local_filter_finds_it_at_each_point_and_not_where_nothing_is_observed():
    values, local = (
        np.where(np.arange(8) < 3, VALUES, np.nan),
        jaxda.Localization(RING, half_width=1.3),
    )
    found = analyzed(jaxda.LETKF, values, inflation=FiniteSize(), localization=local)
    weights = taper(APART / 1.3) * np.isfinite(values)
    expected = [X[:, i].mean() + primal_weights(weights[i]) @ A[:, i] for i in range(8)]
    assert_allclose(found.mean(axis=0), expected, atol=1e-6)
    assert_allclose(found[:, 5], X[:, 5], atol=1e-10)
    with pytest.raises(ValueError, match="serves the LETKF and the IEnKS"):
        jaxda.EnKF(members=5, inflation=FiniteSize(), localization=local)


@pytest.mark.parametrize("half_width", [None, 1.5])
def test_the_denkf_moves_its_anomalies_by_half_the_gain(half_width):
    local = half_width and jaxda.Localization(RING, half_width=half_width)
    P = np.cov(X.T) * taper(APART / (half_width or np.inf))
    K = P @ np.linalg.inv(P + np.eye(8))
    expected = X.mean(axis=0) + K @ DEPARTURE + A - A @ K.T / 2
    assert_allclose(analyzed(jaxda.DEnKF, localization=local), expected, atol=1e-10)


@pytest.mark.parametrize("kind", [jaxda.ETKF, jaxda.EnSRF])
def test_a_local_factor_climbs_andersons_likelihood(kind):
    local = None if kind is jaxda.ETKF else jaxda.Localization(RING, half_width=1.5)
    inflation = LocalAdaptiveInflation(rate=0.02, least=0.5)
    found = analyzed(kind, save="inflation", inflation=inflation, localization=local)
    shares = np.abs(np.corrcoef(X.T)) * (1 if local is None else taper(APART / 1.5))

    def slope(departures):
        def likelihood(factor):
            spread = np.hypot(1, (1 + shares * (factor - 1)) * X.std(axis=0, ddof=1))
            return stats.norm.logpdf(departures[..., None, :], scale=spread).sum(axis=-1)

        return (likelihood(1 + 1e-5) - likelihood(1 - 1e-5)) / 2e-5

    draws = np.random.default_rng(1).normal(size=(40_000, 8)) * np.hypot(1, X.std(axis=0, ddof=1))
    assert_allclose(np.log(found), 0.02 * slope(DEPARTURE) / slope(draws).std(axis=0), rtol=0.03)


@pytest.mark.exhaustive
def test_on_an_uneven_network_local_inflation_does_as_well_as_the_best_constant():
    # Every setting loses track now and then, so only long runs can rank them.
    twins = [self_tuning.uneven(seed, 3000) for seed in range(3)]
    best = min(self_tuning.inflated(twins, factor) for factor in (1.02, 1.03, 1.05))
    assert self_tuning.inflated(twins, LocalAdaptiveInflation()) < best
