"""The sliced stencil against the same equations written with rolls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxda import models


class Lopsided(models.RingModel):
    offsets = (0, 3, 1)
    gain: jax.Array

    def local_tendency(self, neighbors, time):
        x, far, near = neighbors
        return self.gain * jnp.sin(far * near) - jnp.cos(time) * x


@pytest.mark.parametrize(("size", "integrator"), [(20, models.RK4), (4, models.RK3)])
def test_values_and_derivatives_of_every_kind(size, integrator):
    def sliced(x, gain):
        return Lopsided(jnp.array(0.1), integrator, size, gain)(x, 3)

    def rolled(x, gain):
        def tendency(x, t):
            return gain * jnp.sin(jnp.roll(x, -3) * jnp.roll(x, -1)) - jnp.cos(t) * x

        return models.ODE(tendency, dt=0.1, integrator=integrator)(x, 3)

    def everything(f, x, gain):
        def gradient(x):
            return jax.grad(lambda x: jnp.sum(f(x, gain) ** 2))(x)

        second = jax.jvp(gradient, (x,), (gain,))
        return f(x, gain), jax.jacfwd(f)(x, gain), jax.jacrev(f, 1)(x, gain), *second

    x, gain = np.random.default_rng(0).normal(size=(2, size))
    got, expected = (jax.jit(everything, static_argnums=0)(f, x, gain) for f in (sliced, rolled))
    for a, b in zip(got, expected, strict=True):
        assert_allclose(a, b, atol=1e-13)


def test_lorenz96_tendency():
    x = np.random.default_rng(0).normal(size=9)
    expected = (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + np.arange(9)
    assert_allclose(models.Lorenz96(9, forcing=np.arange(9)).tendency(x, 0.0), expected)
