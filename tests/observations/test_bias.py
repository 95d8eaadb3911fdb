"""Bias correction and weighted layers, against dense algebra and a planted bias."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxda
from jaxda.covariances import BlockDiagonal, Diagonal
from jaxda.models import Augmented
from jaxda.observations import BiasCorrected, ExternalOperator, WeightedLayers, simulate

rng, ring = np.random.default_rng(0), jaxda.grids.Ring(4)
WEIGHTS = np.array([[0.6, 0.3, 0.1], [0.1, 0.4, 0.5]])
CONTEXT = {
    "locations": rng.uniform(0, 4, (2, 7, 1)),
    "channel": rng.integers(0, 2, (2, 7)),
    "angle": rng.uniform(-1, 1, (2, 7)),
}
VALUES = rng.normal(size=(2, 7))
VALUES[0, 1] = CONTEXT["angle"][0, 1] = np.nan
CONTEXT["channel"][0, 1] = 99
LAYERS = WeightedLayers(ring, WEIGHTS)
CORRECTED = BiasCorrected(LAYERS, [1, "angle"], channel="channel")
MODEL = Augmented(lambda _: lambda x, k: 0.9 * x)
MEAN = {"parameters": np.full((2, 2), 0.1), "state": rng.normal(size=(3, 4))}
B = BlockDiagonal({"parameters": Diagonal(std=0.3), "state": Diagonal(std=1.0)})


def long(*values):
    return pytest.param(*values, marks=pytest.mark.long)


def observations(operator=CORRECTED, context=CONTEXT):
    return jaxda.Observations(VALUES, [0, 1], operator, error=Diagonal(std=0.5), context=context)


def dense_analyses(is_static):
    z = np.r_[MEAN["parameters"].ravel(), MEAN["state"].ravel()]
    P = static = np.diag(np.r_[[0.09] * 4, [1.0] * 12])
    M = np.diag(np.r_[[1.0] * 4, [0.9] * 12])
    for time in 0, 1:
        rows, used = [], np.flatnonzero(~np.isnan(VALUES[time]))
        for (place,), channel, angle in zip(
            *(x[time, used] for x in CONTEXT.values()), strict=True
        ):
            near = [np.interp(place, range(4), unit, period=4) for unit in np.eye(4)]
            bias = np.outer(np.eye(2)[channel], [1, angle])
            rows.append(np.r_[bias.ravel(), np.outer(WEIGHTS[channel], near).ravel()])
        H = np.array(rows)
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + 0.25 * np.eye(len(H)))
        z, P = z + gain @ (VALUES[time, used] - H @ z), P - gain @ H @ P
        if not time:
            z, P = M @ z, static if is_static else M @ P @ M
    return {"parameters": z[:4].reshape(2, 2), "state": z[4:].reshape(3, 4)}


def last(result):
    return jax.tree.map(lambda x: x[-1], result.analysis)


@pytest.mark.long
def test_3dvar_carries_the_coefficients_through_a_restart():
    method, prior = jaxda.ThreeDVar(), jaxda.Gaussian(MEAN, B)
    first = jaxda.assimilate(method, MODEL, observations()[:1], prior)
    second = jaxda.assimilate(method, MODEL, observations()[1:], prior, start=first.final_state)
    chex.assert_trees_all_close(last(second), dense_analyses(is_static=True), atol=1e-6)


@pytest.mark.parametrize("method", [long(jaxda.FourDVar(window=1)), jaxda.KalmanFilter()])
def test_two_times_equal_the_dense_filter(method):
    result = jaxda.assimilate(method, MODEL, observations(), jaxda.Gaussian(MEAN, B))
    chex.assert_trees_all_close(last(result), dense_analyses(is_static=False), atol=1e-6)


@pytest.mark.long
def test_an_ensemble_corrects_an_external_operator():
    def in_numpy(x, context):
        columns = [np.interp(context["locations"][:, 0], range(4), level, period=4) for level in x]
        return np.sum(WEIGHTS[context["channel"] % 2].T * columns, axis=0)

    spread = np.linalg.svd(np.ones((1, 17)))[2][1:].T * 4  # no mean, and a covariance of I
    members = {
        "parameters": MEAN["parameters"] + 0.3 * spread[:, :4].reshape(17, 2, 2),
        "state": MEAN["state"] + spread[:, 4:].reshape(17, 3, 4),
    }
    external = BiasCorrected(ExternalOperator(in_numpy), [1, "angle"], channel="channel")
    prior, key = jaxda.Gaussian(MEAN, B, members=members), jax.random.key(0)
    result = jaxda.assimilate(jaxda.ETKF(members=17), MODEL, observations(external), prior, key=key)
    chex.assert_trees_all_close(last(result), dense_analyses(is_static=False), atol=1e-8)


@pytest.mark.parametrize(
    ("method", "std"), [(jaxda.ThreeDVar(), 0.02), long(jaxda.KalmanFilter(), 1.0)]
)
def test_a_twin_recovers_a_planted_bias(method, std):
    """Three levels that drift at different speeds, seen by a sounder and by unbiased sondes."""
    rng, ring, steps = np.random.default_rng(1), jaxda.grids.Ring(12), np.arange(1, 201)
    planted = np.array([[1.0, 0.6, 0.3], [-0.7, 0.4, -0.2]])

    def drift(T, k):
        return jnp.stack([jnp.roll(level, 1 + speed) for speed, level in enumerate(T)])

    def lapse(T, context):
        return ring.interpolate(T[0] - T[2], context["locations"])

    context = {
        "locations": rng.uniform(0, 12, (200, 20, 1)).repeat(2, axis=1),
        "channel": np.tile([0, 1], (200, 20)),
        "angle": rng.uniform(-1, 1, (200, 20)).repeat(2, axis=1),
    }
    model, start = Augmented(lambda _: drift), rng.normal(size=(3, 12))
    truth = jaxda.rollout(model, {"parameters": planted, "state": start}, 200)
    sounder = BiasCorrected(WeightedLayers(ring, WEIGHTS), [1, "angle", lapse], channel="channel")
    sonde = jaxda.observations.Interpolation(ring, [0, 1, 2], field="state")
    R, keys = Diagonal(std=0.2), jax.random.split(jax.random.key(0))
    both = jaxda.Observations.combine(
        {
            "sounder": simulate(truth, steps, sounder, error=R, key=keys[0], context=context),
            "sondes": simulate(truth, steps, sonde, error=R, key=keys[1]),
        }
    )
    guess = {"parameters": 0 * planted, "state": start + 0.2 * rng.normal(size=start.shape)}
    B = BlockDiagonal({"parameters": Diagonal(std=std), "state": Diagonal(std=0.1)})
    result = jaxda.assimilate(method, model, both, jaxda.Gaussian(guess, B))
    found = result.analysis["parameters"][-1]
    np.testing.assert_allclose(found, planted, rtol=0.1)


@pytest.mark.parametrize(
    ("operator", "mean", "message"),
    [
        (CORRECTED, MEAN["state"], "Augmented"),
        (CORRECTED, MEAN | {"parameters": np.zeros((1, 2))}, "channel 1, but the coefficients"),
        (CORRECTED, MEAN | {"parameters": np.zeros((2, 3))}, r"need \(channels, 2\)"),
        (CORRECTED, MEAN | {"state": np.zeros((2, 4))}, "a weight for each level"),
        (BiasCorrected(LAYERS, [1, "scan"], channel="channel"), MEAN, "needs 'scan'"),
        (BiasCorrected(LAYERS, name="amsu"), MEAN, "no coefficients of name='amsu'"),
        (WeightedLayers(ring, WEIGHTS[:1]), MEAN["state"], "channel 1, but the weights"),
    ],
)
def test_refusals(operator, mean, message):
    prior = jaxda.Gaussian(mean, Diagonal(std=1.0))
    with pytest.raises(ValueError, match=message):
        jaxda.assimilate(jaxda.KalmanFilter(), lambda x, k: x, observations(operator), prior)
