"""A prior with a covariance of its own for the first cycle."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import random_covariance

import jaxda
from jaxda.covariances import Dense, Diagonal

B = random_covariance(np.random.default_rng(0), 3)
B0, VALUES = np.diag([9.0, 4.0, 16.0]), np.random.default_rng(1).normal(size=(3, 3))
TIGHT = jaxda.LBFGS(rtol=1e-12)


def observed(steps, values=VALUES):
    return jaxda.Observations(values, steps, error=Diagonal(std=1.0))


def gain(P):
    return P @ np.linalg.inv(P + np.eye(3))


@pytest.mark.parametrize(
    ("method", "steps", "first"),
    [
        (jaxda.OptimalInterpolation(), [0, 1, 2], Diagonal(variance=np.diag(B0))),
        (jaxda.FourDVar(window=2, shift=1, minimizer=TIGHT), [1, 2, 3], Dense(B0)),
    ],
    ids=["another structure", "overlapping windows"],
)
def test_only_the_first_cycle_of_a_whole_or_a_split_run_uses_it(method, steps, first):
    prior, observations = jaxda.Gaussian(np.zeros(3), Dense(B), first=first), observed(steps)
    x, expected = np.zeros(3), []
    for y, P in zip(VALUES, [B0, B, B], strict=True):
        expected.append(x := x + gain(P) @ (y - x))

    def run(times, start=None):
        return jaxda.assimilate(method, steady, observations[times], prior, start=start)

    assert_allclose(run(slice(None)).analysis, expected, atol=1e-8)
    rest = run(slice(1, 2), run(slice(1)).final_state)
    assert_allclose(rest.analysis, expected[1:2], atol=1e-8)


def steady(x, k):
    return x


def test_two_of_one_structure_share_one_trace_and_each_has_its_gradient():
    traces = []

    class Nudging(jaxda.cycling.Method):
        def initialize(self, problem):
            return problem.mean

        def cycle(self, state, cycle, problem):
            traces.append(cycle)
            analysis = state + problem.covariance.apply(cycle.observations.values)
            return analysis, jaxda.cycling.Info(analysis, state)

    def total(variances):
        first, later = (Diagonal(variance=v) for v in variances)
        prior = jaxda.Gaussian(np.zeros(3), later, first=first)
        return jaxda.assimilate(Nudging(), steady, observed([1, 2, 3]), prior).analysis[-1].sum()

    assert_allclose(jax.grad(total)(np.array([9.0, 1.0])), [VALUES[0].sum(), VALUES[1:].sum()])
    assert len(traces) == 1


def test_filters_and_draws_start_from_it():
    prior = jaxda.Gaussian(np.zeros(3), Dense(B), first=Dense(B0))
    result = jaxda.assimilate(jaxda.KalmanFilter(), steady, observed([0, 1, 2]), prior)
    assert_allclose(result.analysis[-1], gain(3 * B0) @ VALUES.mean(axis=0))
    assert_allclose(jaxda.static.blue(observed([0], VALUES[:1]), prior).mean, gain(B0) @ VALUES[0])
    assert_allclose(np.var(prior.sample(jax.random.key(0), 4000), 0), np.diag(B0), rtol=0.1)


def test_a_first_covariance_that_is_wasted_or_unfit_is_named():
    def trace(first, values):
        prior = jaxda.Gaussian(np.zeros(3), Dense(B), first=first)
        arguments = jaxda.OptimalInterpolation(), steady, observed([1, 2, 3], values), prior
        jax.eval_shape(lambda: jaxda.assimilate(*arguments).analysis)

    with pytest.warns(UserWarning, match="first covariance is never used"):
        trace(Dense(B0), VALUES * [[np.nan], [1], [1]])
    with pytest.raises(TypeError, match="first covariance must be a covariance"):
        trace(B0, VALUES)
    with pytest.raises(ValueError, match="over 2 values"):
        trace(Dense(np.eye(2)), VALUES)
