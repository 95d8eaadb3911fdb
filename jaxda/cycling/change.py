"""Analyzing a function of the state."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxda.linalg.trees import Layout, PyTree, as_module, flatten


class ChangeOfVariable(eqx.Module):
    """Analyze z = to_analysis(x) in place of x, with B the covariance of z.

    Both functions map states to states. ChangeOfVariable(jnp.log, jnp.exp) keeps x positive.
    """

    to_analysis: Callable[[PyTree], PyTree] = eqx.field(converter=as_module)
    to_state: Callable[[PyTree], PyTree] = eqx.field(converter=as_module)


def to_analysis(change: ChangeOfVariable | None, x: Array, layout: Layout) -> Array:
    """z, for flat states on any leading axes."""
    return x if change is None else _on_flat(change.to_analysis, x, layout)


def to_state(change: ChangeOfVariable | None, z: Array, layout: Layout) -> Array:
    return z if change is None else _on_flat(change.to_state, z, layout)


def _on_flat(function: Callable[[PyTree], PyTree], states: Array, layout: Layout) -> Array:
    def one(state: Array) -> Array:
        return flatten(function(layout.unflatten(state))).astype(state.dtype)

    return jnp.vectorize(one, signature="(n)->(n)")(states)
