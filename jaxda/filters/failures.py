"""Going on without the members whose forecast failed."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxda.arguments.layout import Leaves
from jaxda.cycling.problem import Carried, Problem
from jaxda.filters.innovations import equivalents
from jaxda.filters.mixing import in_analysis_variable, random_key
from jaxda.linalg.trees import PyTree, replace
from jaxda.observations.batch import Batch


def failed(members: Carried, batch: Batch) -> Array:
    """Which members are not finite, in their state or in an observed slot: (N,).

    None counts if fewer than two are sound, so that the run stops and names the cause.
    """
    return not_finite(members[0], equivalents(batch, members), batch.observed)


def not_finite(states: Array, predicted: Array, observed: Array) -> Array:
    """`failed`, from the members' equivalents at one time or at several."""
    is_sound = jnp.isfinite(states).all(axis=1)
    is_sound &= (jnp.isfinite(predicted) | ~observed).reshape(len(states), -1).all(axis=1)
    return ~is_sound & (is_sound.sum() >= 2)


def mended(
    stack: Array, passive: Leaves, has_failed: Array, step: Array, problem: Problem
) -> tuple[Array, Leaves]:
    """With the failed members of (N, copies, n) drawn anew, by the weights of that step."""

    def mend(members: tuple[Array, Leaves]) -> tuple[Array, Leaves]:
        stack, passive = copied(members, has_failed)
        z, to_state = in_analysis_variable(stack, passive, problem)
        z = redrawn(z, has_failed, step, problem)
        return jnp.where(has_failed[:, None, None], to_state(z), stack), passive

    return jax.lax.cond(has_failed.any(), mend, lambda x: x, (stack, passive))


def copied(members: PyTree, has_failed: Array) -> PyTree:
    """With a sound member's floating values in place of each failed one's."""

    def copy(x: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.inexact):
            return x
        return jnp.where(has_failed.reshape(-1, *[1] * (x.ndim - 1)), x[jnp.argmin(has_failed)], x)

    return jax.tree.map(copy, members)


def redrawn(z: Array, has_failed: Array, step: Array, problem: Problem) -> Array:
    """With draws from the Gaussian of the sound members in place of the failed, for z (N, ...)."""
    # A filter that was given its members needs no key otherwise.
    keyed = problem if problem.key is not None else replace(problem, key=jax.random.key(0))
    key = random_key(keyed, step, 2**16)
    is_sound = (~has_failed).astype(z.dtype)
    count = is_sound.sum()
    # Each row sums to 1 over the sound members, so that it is their mean plus random anomalies.
    noise = jax.random.normal(key, (len(z), len(z)), z.dtype) * is_sound / jnp.sqrt(count - 1)
    weights = noise + is_sound * (1 - noise.sum(axis=1, keepdims=True)) / count
    draws = z[0] + jnp.tensordot(weights, z - z[0], 1, precision="highest")
    return jnp.where(has_failed.reshape(-1, *[1] * (z.ndim - 1)), draws, z)
