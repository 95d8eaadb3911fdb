"""From the control variable to a state."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxda.cycling.problem import Problem
from jaxda.linalg.trees import PyTree, as_module, flatten


class ChangeOfVariable(eqx.Module):
    """Analyze z = to_analysis(x) in place of x, with B the covariance of z.

    Both functions map states to states. ChangeOfVariable(jnp.log, jnp.exp) keeps x positive.
    """

    to_analysis: Callable[[PyTree], PyTree] = eqx.field(converter=as_module)
    to_state: Callable[[PyTree], PyTree] = eqx.field(converter=as_module)


def incremented(
    background: Array, increment: Array, change: ChangeOfVariable | None, problem: Problem
) -> Array:
    """x = xb + dx, with the sum taken in the analysis variable."""
    if change is None:
        return problem.shard(background + increment, 0)
    z = flatten(change.to_analysis(problem.layout.unflatten(background))) + increment
    return jnp.asarray(flatten(change.to_state(problem.layout.unflatten(z))), background.dtype)
