"""Observations of angles, and of anything else that repeats with a period.

A period is a scalar or (slots,), and is infinite in the slots that do not repeat.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.arguments.settings import Constant, is_concrete, on_host


def checked_period(period: Any, slots: int) -> Constant | None:
    if period is None:
        return None
    if not is_concrete(period):
        raise TypeError("period must be concrete: inside jax.jit, make it with NumPy")
    period = on_host(period)
    if period.shape not in ((), (slots,)) or not np.all(period > 0):
        raise ValueError(
            f"period must be a positive number, such as 360 for degrees, or one for each of the "
            f"{slots} slots with np.inf where a value is no angle, not {period!r:.60}"
        )
    return Constant(period) if np.isfinite(period).any() else None


def nearest_branch(angles: Array, to: Array, period: Constant | None) -> Array:
    """The angles, moved by whole periods to within half of one of `to`, unless that is NaN."""
    if period is None:
        return angles
    return angles + _whole_turns(to - angles, period).astype(angles.dtype)


def on_one_branch(members: Array, weights: Array, to: Array, period: Constant | None) -> Array:
    """Members' angles, (N, slots), unwrapped about their circular mean, then moved as one to `to`.

    If each took its own branch nearest `to`, an ensemble that lies opposite would be torn in two:
    its mean would seem to agree with the observation, and its spread to be half a period.
    """
    if period is None:
        return members
    scale = 2 * np.pi / _finite(period, members)[0]
    fixed, weights = jax.lax.stop_gradient((members, weights[:, None]))
    sine, cosine = (jnp.sum(weights * f(scale * fixed), axis=0) for f in (jnp.sin, jnp.cos))
    members = nearest_branch(members, jnp.arctan2(sine, cosine) / scale, period)
    mean = jax.lax.stop_gradient(jnp.sum(weights * members, axis=0))
    return members + _whole_turns(to - mean, period)


def _whole_turns(difference: Array, period: Constant) -> Array:
    """The multiple of the period that is nearest the difference, with no derivative."""
    length, repeats = _finite(period, difference)
    turns = jnp.round(jax.lax.stop_gradient(difference) / length)
    return length * jnp.where(repeats & jnp.isfinite(turns), turns, 0)


def _finite(period: Constant, like: Array) -> tuple[np.ndarray, np.ndarray]:
    repeats = np.isfinite(period.array)
    return np.where(repeats, period.array, 1).astype(like.dtype), repeats
