"""The sliced stencil against the same equations written with rolls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.rivals import numpy_lorenz
from jaxda import models


class Lopsided(models.RingModel):
    offsets = (0, 3, 1)
    gain: jax.Array

    def local_tendency(self, neighbors, time):
        x, far, near = neighbors
        return self.gain * jnp.sin(far * near) - jnp.cos(time) * x


# Its last slope is unused, so the slopes cannot be had from the stages.
MIDPOINT_AND_MORE = models.RungeKutta(a=((), (0.5,), (0.0, 1.0)), b=(0.0, 1.0, 0.0))


@pytest.mark.parametrize(
    ("size", "integrator"), [(33, models.RK4), (4, models.RK3), (5, MIDPOINT_AND_MORE)]
)
def test_values_and_derivatives_of_every_kind(size, integrator):
    def sliced(x, gain):
        return Lopsided(gain, size=size, dt=0.1, integrator=integrator)(x, 3)

    def rolled(x, gain):
        def tendency(x, t):
            return gain * jnp.sin(jnp.roll(x, -3) * jnp.roll(x, -1)) - jnp.cos(t) * x

        slopes = []
        for row in integrator.a:
            stage = x + 0.1 * sum(w * k for w, k in zip(row, slopes, strict=True))
            slopes.append(tendency(stage, 0.1 * (3 + sum(row))))
        return x + 0.1 * sum(w * k for w, k in zip(integrator.b, slopes, strict=True))

    def everything(f, x, gain):
        def gradient(x):
            return jax.grad(lambda x: jnp.sum(f(x, gain) ** 2))(x)

        second = jax.jvp(gradient, (x,), (gain,))
        return f(x, gain), jax.jacfwd(f)(x, gain), jax.jacrev(f, 1)(x, gain), *second

    x, gain = np.random.default_rng(0).normal(size=(2, size))
    got, expected = (jax.jit(everything, static_argnums=0)(f, x, gain) for f in (sliced, rolled))
    for a, b in zip(got, expected, strict=True):
        assert_allclose(a, b, atol=1e-13)


def test_an_ode_whose_stages_are_compiled_apart():
    def tendency(x, t):
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    x = np.random.default_rng(0).normal(size=40)
    ode, by_hand = models.ODE(tendency, dt=0.05), numpy_lorenz.Lorenz96(dt=0.05)
    assert_allclose(ode(x, 0), by_hand.step(x, 0), atol=1e-14)
    pulled = jax.jit(lambda x: models.adjoint(ode, x, 1)(x[::-1]))(x)
    assert_allclose(pulled, by_hand.adjoint(x, 0, x[::-1]), atol=1e-14)


def test_lorenz96_tendency():
    x = np.random.default_rng(0).normal(size=9)
    expected = (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + np.arange(9)
    assert_allclose(models.Lorenz96(9, forcing=np.arange(9)).tendency(x, 0.0), expected)
