"""Which derivatives a function has, found by tracing and lowering it. Nothing is run."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxda.arguments.states import as_state
from jaxda.linalg.trees import PyTree

Function = Callable[[PyTree], PyTree]


def is_traceable(function: Function, like: PyTree) -> bool:
    """Whether JAX can trace the function at a point shaped like `like`. NumPy code it cannot."""
    try:
        jax.eval_shape(lambda x: function(x), like)  # the function itself may not be hashable
    except Exception:
        return False
    return True


def has_forward_mode(function: Function, like: PyTree) -> bool:
    """Whether `jax.jvp` works on the function, at a point shaped like `like`."""
    function, like = _of_floats(function, like)
    return _lowering_error(_pushed_forward(function), like) is None


def has_reverse_mode(function: Function, like: PyTree) -> bool:
    """Whether `jax.vjp` works on the function, at a point shaped like `like`."""
    function, like = _of_floats(function, like)

    def pull_back(x: PyTree) -> PyTree:
        value, adjoint = jax.vjp(function, x)
        return adjoint(value)

    return _lowering_error(pull_back, like) is None


def is_differentiable_by_jax(function: Function, like: PyTree) -> bool:
    """Whether JAX can differentiate the function twice, as it can any code that it sees into.

    It cannot with NumPy code, an `External` model or a `jax.custom_vjp` anywhere inside. A
    `jax.custom_jvp` whose rule is JAX code goes unnoticed; JAX's own functions have those too.
    """
    function, like = _of_floats(function, like)
    return has_forward_mode(_pushed_forward(function), like)


def has_hand_written_derivative(model: Callable[[PyTree, Array], PyTree], state: PyTree) -> bool:
    """Whether an `External` model or a `jax.custom_vjp` lies anywhere inside the model."""
    state = as_state("the state", state)
    return not is_differentiable_by_jax(lambda x: model(x, jnp.asarray(0, int)), state)


def is_reverse_only(function: Function, like: PyTree) -> bool:
    """Whether a `jax.custom_vjp` inside keeps forward mode from the function.

    Most functions have none, which one plain trace shows.
    """
    of_floats, moving = _of_floats(function, like)
    if not _has_reverse_rule(jax.make_jaxpr(of_floats)(moving).jaxpr):
        return False
    # It may lie within a `custom_jvp`. Batching a tangent tells, at less cost than lowering one.
    batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((1, *x.shape), x.dtype), moving)
    return not is_traceable(jax.vmap(_pushed_forward(of_floats)), batch)


def _has_reverse_rule(program: Any) -> bool:
    settings = jax.tree.leaves([[*equation.params.values()] for equation in program.eqns])
    inner = (each for each in settings if hasattr(each, "eqns"))
    is_here = any(equation.primitive.name == "custom_vjp_call" for equation in program.eqns)
    return is_here or any(map(_has_reverse_rule, inner))


def _of_floats(function: Function, like: PyTree) -> tuple[Function, PyTree]:
    """The function between the leaves that have derivatives, and those leaves of `like`."""

    def is_float(leaf: Any) -> bool:
        return jnp.issubdtype(leaf.dtype if hasattr(leaf, "dtype") else type(leaf), jnp.inexact)

    moving, fixed = eqx.partition(like, is_float)
    return lambda x: eqx.filter(function(eqx.combine(x, fixed)), is_float), moving


def _pushed_forward(function: Function) -> Function:
    return lambda x: jax.jvp(function, (x,), (x,))[1]


def _lowering_error(function: Function, like: PyTree) -> Exception | None:
    """Tracing is not enough: a derivative may be found missing only when it is to be run."""
    try:
        jax.jit(function).lower(jax.eval_shape(lambda x: x, like))
    except Exception as error:
        return error
    return None
