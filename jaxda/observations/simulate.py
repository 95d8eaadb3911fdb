"""Simulated observations, for twin experiments."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.covariances import Covariance
from jaxda.linalg.settings import unmasked
from jaxda.linalg.trees import Layout, PyTree, flatten, replace
from jaxda.observations.batch import Batch
from jaxda.observations.container import Observations
from jaxda.observations.error_checks import shaped_error, unknown_errors
from jaxda.observations.inputs import checked_context, checked_steps, masked_slots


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

    A value is missing where the truth or the error is NaN or masked, or its context is masked.
    Other keywords are those of `Observations`.
    """
    truth, steps = unmasked(truth), checked_steps(steps)
    length = len(jax.tree.leaves(truth)[0])
    if steps.max() >= length:
        raise ValueError(f"step {steps.max()} is past the truth, which ends at step {length - 1}")
    if not isinstance(error, Covariance):
        raise TypeError("simulate draws Gaussian noise, so error must be a covariance")
    context = checked_context(options.get("context"), np.full((len(steps), 1), np.nan))
    state, context = jax.tree.map(lambda x: x[0], (truth, context))
    arguments = (state,) if context is None else (state, context)
    like = jax.eval_shape(lambda: flatten((operator or flatten)(*arguments)))
    shape = len(steps), like.size
    gaps = np.where(unknown_errors(shaped_error(error, *shape), *shape), np.nan, 0)
    gaps[masked_slots(options.get("context"), *shape)] = np.nan
    blank = Observations(gaps, steps, operator, error=error, **options)
    states = jax.tree.map(lambda x: jnp.asarray(x)[blank.steps], truth)
    values = _observe(blank.types, blank.values, states, jnp.asarray(blank.steps), key)
    return replace(blank, values=values)


@eqx.filter_jit
def _observe(types: PyTree, gaps: Array, states: PyTree, steps: Array, key: Array) -> Array:
    def one(row: Array, state: PyTree) -> Array:
        layout, slots = Layout(state), types[0].slots
        batch = Batch(gaps[row], (types[0].at(row),), layout)
        noise = jax.random.normal(jax.random.fold_in(key, steps[row]), (slots,), layout.dtype)
        values = batch.predict(flatten(state)) + batch.color(noise)
        return jnp.where(batch.observed, values, jnp.nan)

    return jax.vmap(one)(jnp.arange(len(steps)), states)
