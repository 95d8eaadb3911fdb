"""Running any model over a window, with its tangent-linear and adjoint."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxda.linalg.settings import as_state, choice, count, whole_steps
from jaxda.linalg.trees import PyTree, same_structure
from jaxda.models.derivatives import require_forward_mode as require_forward_mode
from jaxda.models.loops import CHECKPOINTS, Checkpoint, repeat, scan

Model = Callable[[PyTree, Array], PyTree]

_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


def checked_step(model: Model, state: PyTree, k: Array) -> PyTree:
    """model(state, k), held to the structure, shapes and dtypes of the state."""
    if not callable(model):
        raise TypeError(f"the model must be a function (state, k) -> state, not {model!r:.80}")
    try:
        # The widest integer, since jnp.sin of an int32 would be computed in float32.
        advanced = model(state, jnp.asarray(k, int))
    except _UNTRACEABLE as error:
        raise TypeError(
            "JAX cannot trace the model: write it with jax.numpy and without Python branches on "
            "the state or on k, or wrap it in jaxda.models.External"
        ) from error
    before, after = (jax.tree.map(jnp.shape, tree) for tree in (state, advanced))
    if not same_structure(state, advanced) or before != after:
        raise ValueError(
            f"the model must return a state of the same structure and shape, but it turns {before} "
            f"into {after}"
        )
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), advanced, state)


def rollout(
    model: Model,
    state: PyTree,
    steps: int,
    *,
    start: int | Array = 0,
    every: int = 1,
    checkpoint: Checkpoint = "step",
) -> PyTree:
    """The states at steps start, start + every, ..., start + steps, on a new leading axis.

    `checkpoint` sets what derivatives store: "none" every intermediate value, "step" one state a
    step, and "sqrt" about 2 sqrt(steps) states, for two more runs of the model.
    """
    steps, every = count("steps", steps, least=0), count("every", every)
    if steps % every:
        raise ValueError(f"steps ({steps}) must be a multiple of every ({every})")
    choice("checkpoint", checkpoint, CHECKPOINTS)
    first = jnp.asarray(whole_steps("start", start), jnp.int32)
    return _rollout(model, as_state("the state", state), first, steps // every, every, checkpoint)


@eqx.filter_jit
def _rollout(
    model: Model, state: PyTree, start: Array, length: int, every: int, checkpoint: Checkpoint
) -> PyTree:
    def segment(x: PyTree, first: Array) -> tuple[PyTree, PyTree]:
        x = repeat(lambda x, k: checked_step(model, x, k), x, first, every, checkpoint)
        return x, x

    firsts = start + every * jnp.arange(length, dtype=jnp.int32)
    _, states = scan(segment, state, firsts, checkpoint if length > 1 else "none")
    return jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), state, states)


def advance(
    model: Model,
    state: PyTree,
    steps: int,
    *,
    start: int | Array = 0,
    checkpoint: Checkpoint = "step",
) -> PyTree:
    """The last state of `rollout`, without storing the others."""
    steps = count("steps", steps, least=0)
    ends = rollout(model, state, steps, start=start, every=max(steps, 1), checkpoint=checkpoint)
    return jax.tree.map(lambda x: x[-1], ends)


def tangent_linear(
    model: Model,
    state: PyTree,
    steps: int,
    *,
    start: int | Array = 0,
    checkpoint: Checkpoint = "step",
) -> Callable[[PyTree], PyTree]:
    """dx -> M dx, with M the Jacobian of `advance` at `state`."""
    return jax.linearize(
        lambda x: advance(model, x, steps, start=start, checkpoint=checkpoint),
        as_state("the state", state),
    )[1]


def adjoint(
    model: Model,
    state: PyTree,
    steps: int,
    *,
    start: int | Array = 0,
    checkpoint: Checkpoint = "step",
) -> Callable[[PyTree], PyTree]:
    """lambda -> M^T lambda, from the window's end back to its start."""
    _, pull_back = jax.vjp(
        lambda x: advance(model, x, steps, start=start, checkpoint=checkpoint),
        as_state("the state", state),
    )
    return lambda sensitivity: pull_back(sensitivity)[0]
