"""Predators and prey."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxda.arguments.settings import positive, require_shape
from jaxda.models.integrators import RK4, Continuous, RungeKutta


class LotkaVolterra(Continuous):
    """u' = (alpha - beta v) u, v' = (delta u - gamma) v. The state is (prey u, predators v)."""

    alpha: Array
    beta: Array
    gamma: Array
    delta: Array

    def __init__(
        self,
        *,
        dt: ArrayLike = 0.1,
        alpha: ArrayLike = 1.0,
        beta: ArrayLike = 0.05,
        gamma: ArrayLike = 1.0,
        delta: ArrayLike = 0.05,
        integrator: RungeKutta = RK4,
    ) -> None:
        self.dt, self.integrator = positive("dt", dt), integrator
        self.alpha, self.beta = positive("alpha", alpha), positive("beta", beta)
        self.gamma, self.delta = positive("gamma", gamma), positive("delta", delta)

    def tendency(self, state: Array, time: Array) -> Array:
        u, v = require_shape("the state of LotkaVolterra", state, (2,))
        return jnp.stack([(self.alpha - self.beta * v) * u, (self.delta * u - self.gamma) * v])
