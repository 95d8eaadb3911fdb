"""Going on without the members whose forecast failed."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxda.cycling.problem import Carried
from jaxda.observations.batch import Batch


def failed(members: Carried, batch: Batch) -> Array:
    """Which members are not finite, in their state or in an observed slot: (N,).

    None counts if fewer than two are sound, so that the run stops and names the cause.
    """
    predicted = jax.vmap(lambda x, passive: batch.given(passive).predict(x))(*members)
    is_sound = jnp.isfinite(members[0]).all(axis=1)
    is_sound &= (jnp.isfinite(predicted) | ~batch.observed).all(axis=1)
    return ~is_sound & (is_sound.sum() >= 2)


def copied(members: Carried, has_failed: Array) -> Carried:
    """With a sound member's floating values in place of each failed one's."""

    def copy(x: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.inexact):
            return x
        return jnp.where(has_failed.reshape(-1, *[1] * (x.ndim - 1)), x[jnp.argmin(has_failed)], x)

    return jax.tree.map(copy, members)


def redrawn(z: Array, has_failed: Array, key: Array) -> Array:
    """With draws from the Gaussian of the sound members in place of the failed, for z (N, ...)."""
    is_sound = (~has_failed).astype(z.dtype)
    count = is_sound.sum()
    # Each row sums to 1 over the sound members, so that it is their mean plus random anomalies.
    noise = jax.random.normal(key, (len(z), len(z)), z.dtype) * is_sound / jnp.sqrt(count - 1)
    weights = noise + is_sound * (1 - noise.sum(axis=1, keepdims=True)) / count
    draws = z[0] + jnp.tensordot(weights, z - z[0], 1, precision="highest")
    return jnp.where(has_failed.reshape(-1, *[1] * (z.ndim - 1)), draws, z)
