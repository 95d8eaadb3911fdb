"""In float32, covariances, errors and scores scale with their units, and so do their gradients."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxda
from jaxda import covariances as c
from jaxda import diagnostics
from jaxda.arguments.layout import Layout
from jaxda.grids import Ring
from jaxda.observations import AmbiguousWind, GaussianPlusFlat, Huber
from jaxda.observations.batch import Batch

f32 = np.float32
members = np.random.default_rng(0).normal(size=(6, 4)).astype(f32)
x, y, matrix = members[0], members[1], np.cov(members.T).astype(f32)
ring, ones = Ring(4), np.ones(4, f32)


def root(B):
    B = B.prepare(x)
    return B.sqrt(jnp.cos(jnp.arange(B.control_size, dtype=f32)))


def residual(error, s):
    observations = jaxda.Observations(s * y[None], [0], error=error)
    batch = Batch(observations.values[0], (observations.types[0].at(0),), Layout(x))
    return batch.residual(2 * s * x)


def increment(s):
    B = c.Homogeneous(ring, c.SOAR(f32(0.7)), std=s)
    return c.single_observation(B, x, lambda x: x[0], innovation=s, std=s)


# Name: (a function of the unit s, the power of s that it scales with).
CASES = {
    "variance": (lambda s: root(c.Diagonal(variance=s**2 * ones)), 1),
    "dense": (lambda s: root(c.Dense(s**2 * matrix)), 1),
    "dense inverse": (lambda s: c.Dense(s**2 * matrix).whiten(x), -1),
    "climatological": (lambda s: root(c.climatological(s * members, scale=f32(1))), 1),
    "homogeneous": (lambda s: c.Homogeneous(ring, c.SOAR(f32(0.7)), std=s).apply(x), 2),
    "spectral": (lambda s: root(c.Spectral(ring, s**2 * jnp.stack([matrix[:1, :1]] * 3))), 1),
    "ensemble": (lambda s: root(c.Ensemble(s * members)), 1),
    "sum": (lambda s: root(c.Sum([c.Dense(matrix)], (s**2)[None])), 1),
    "length": (lambda s: c.Matern(s, 1.2)(s * jnp.abs(x)) * c.SOAR(s)(2 * s * jnp.abs(x)), 0),
    "single observation": (increment, 1),
    "correlated error": (lambda s: residual(c.Dense(s**2 * matrix), s), 0),
    "Huber": (lambda s: residual(Huber(std=s), s), 0),
    "flat": (lambda s: residual(GaussianPlusFlat(std=s), s), 0),
    "wind": (lambda s: residual(AmbiguousWind(std=s), s), 0),
    "rmse": (lambda s: diagnostics.rmse(s * x[None], s * y[None], weights=1e9 * s * ones), 1),
    "spread": (lambda s: diagnostics.spread_ratio(s * x[None], s**2 * ones[None], s * y[None]), 0),
    "crps": (lambda s: diagnostics.gaussian_crps(s * x[None], s**2 * ones[None], s * y[None]), 1),
}


@pytest.mark.parametrize("name", CASES)
def test_results_and_gradients_follow_the_units(name):
    function, power = CASES[name]
    both = jax.jit(lambda s: (function(s), jax.jacfwd(function)(s), jax.jacrev(function)(s)))
    value = np.asarray(both(f32(1))[0], float)
    for unit in (1e-10, 1e10):
        found = [np.asarray(each, float) / unit**power for each in both(f32(unit))]
        chex.assert_trees_all_close(
            [found[0], found[1] * unit, found[2] * unit],
            [value, power * value, power * value],
            rtol=1e-4,
            atol=1e-4 * np.abs(value).max(),
        )


@pytest.mark.parametrize(
    ("error", "slope"),
    [
        (Huber(std=1.0, threshold=f32(1e30)), lambda z: z),
        (Huber(std=1.0, threshold=f32(1e-10)), lambda z: 1e-10 * np.sign(z)),
        (GaussianPlusFlat(std=1.0, probability=f32(1e-30)), lambda z: z),
        (
            GaussianPlusFlat(std=1.0, probability=f32(0.5), half_width=f32(1e-8)),
            lambda z: z / (1 + np.sqrt(np.pi / 2) * 1e8 * np.exp(z**2 / 2)),
        ),
    ],
)
def test_settings_at_the_ends_of_their_ranges(error, slope):
    z = np.array([-3, 0.5, 2], f32)
    found = jax.grad(lambda z: jnp.sum(error.residual(z, z) ** 2) / 2)(z)
    np.testing.assert_allclose(found, slope(z), rtol=1e-4)


def test_values_left_out_of_a_score_add_nothing_to_its_gradient():
    truth, variance = np.array([[0.0, np.nan], [np.nan] * 2]), np.array([[4.0, np.nan]] * 2)
    estimate = np.ones((2, 2))
    gradient = jax.grad(diagnostics.spread_ratio, (0, 1))(estimate, variance, truth)
    chex.assert_trees_all_close(gradient, (np.diag([-2.0, 0]), np.diag([0.25, 0])))
    chex.assert_tree_all_finite(
        jax.grad(lambda v: diagnostics.gaussian_crps(estimate, v, truth)[0])(variance)
    )
