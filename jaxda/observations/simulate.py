"""Simulated observations, for twin experiments."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.covariances import Covariance
from jaxda.linalg.trees import Layout, PyTree, flatten, replace
from jaxda.observations.batch import Batch
from jaxda.observations.container import Observations


def simulate(
    truth: PyTree,
    steps: Any,
    operator: Callable[..., Array] | None = None,
    *,
    error: Covariance,
    key: Array,
    **options: Any,
) -> Observations:
    """y = operator(truth[step]) + Gaussian noise, from a `rollout` that has every step from 0.

    Other keywords are those of `Observations`.
    """
    steps, length = np.asarray(steps), len(jax.tree.leaves(truth)[0])
    if steps.size and steps.max() >= length:
        raise ValueError(f"step {steps.max()} is past the truth, which ends at step {length - 1}")
    if not isinstance(error, Covariance):
        raise TypeError("simulate draws Gaussian noise, so error must be a covariance")
    state, context = jax.tree.map(lambda x: x[0], (truth, options.get("context")))
    arguments = (state,) if context is None else (state, context)
    like = jax.eval_shape(lambda: flatten((operator or flatten)(*arguments)))
    blank = Observations(np.zeros((steps.size, like.size)), steps, operator, error=error, **options)
    states = jax.tree.map(lambda x: jnp.asarray(x)[blank.steps], truth)
    return replace(blank, values=_observe(blank.types, states, jnp.asarray(blank.steps), key))


@eqx.filter_jit
def _observe(types: PyTree, states: PyTree, steps: Array, key: Array) -> Array:
    def one(row: Array, state: PyTree) -> Array:
        layout, slots = Layout(state), types[0].slots
        batch = Batch(jnp.zeros(slots), (types[0].at(row),), layout)
        noise = jax.random.normal(jax.random.fold_in(key, steps[row]), (slots,), layout.dtype)
        return batch.predict(flatten(state)) + batch.color(noise)

    return jax.vmap(one)(jnp.arange(len(steps)), states)
