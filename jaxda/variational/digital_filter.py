"""A penalty on fast oscillations."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.arguments.settings import is_concrete, number
from jaxda.covariances import Covariance
from jaxda.linalg.trees import PyTree, dot, flatten, matmul


class DigitalFilter(eqx.Module):
    """The term Jc = d^T C^-1 d / 2, where d = sum over k of w_k x_k, minus the middle state.

    d is the part of the trajectory that the low-pass weights w remove, such as gravity waves, and
    `covariance` C is how much of it to tolerate. The window needs an even number W of steps. The
    default weights are binomial, w_k = C(W, k) / 2^W; others must be W + 1 that add up to 1.
    Use it as FourDVar(terms={"Jc": DigitalFilter(Diagonal(std=0.1))}).
    """

    covariance: Covariance
    weights: Array | None = eqx.field(
        default=None, kw_only=True, converter=lambda w: None if w is None else number("weights", w)
    )

    def __check_init__(self) -> None:
        if self.weights is not None and is_concrete(self.weights):
            total = np.asarray(self.weights).sum()
            if abs(total - 1) > 1e-5:
                raise ValueError(
                    f"the weights must add up to 1, not {total:g}: divide them by that"
                )

    def __call__(self, trajectory: PyTree) -> Array:
        states = jax.vmap(flatten)(trajectory)
        steps = len(states) - 1
        binomial = np.array([math.comb(steps, k) / 2**steps for k in range(steps + 1)])
        weights = jnp.asarray(binomial if self.weights is None else self.weights, states.dtype)
        if steps % 2 or weights.shape != (steps + 1,):
            raise ValueError(
                f"a digital filter needs an even window and one weight a state, but the window "
                f"has {steps} steps and there are {weights.size} weights"
            )
        middle = jax.tree.map(lambda x: x[steps // 2], trajectory)
        fast = self.covariance.prepare(middle).whiten(matmul(weights, states) - flatten(middle))
        return dot(fast, fast) / 2
