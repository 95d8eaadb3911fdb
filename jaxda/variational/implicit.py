"""Differentiating a minimum without differentiating the search for it."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from jaxda.linalg.krylov import solve_symmetric
from jaxda.linalg.trees import PyTree, stop_gradient
from jaxda.models.derivatives import is_reverse_only
from jaxda.models.loops import COSTLY
from jaxda.models.tangents import differentiating_twice
from jaxda.variational.minimizer import attainable

_MAX_ITERATIONS = 2000


def differentiable_minimum(
    cost: Callable[[Array], Array], search: Callable[[], tuple[Array, PyTree]], rtol: float
) -> tuple[Array, PyTree]:
    """search(), with the derivative that follows from grad J(v, theta) = 0 at the minimum:

        dv = -(d2J / dv2)^-1 (d2J / dv dtheta) dtheta.

    The Hessian is the full one, and CG solves with it to the minimizer's `rtol`. If the search
    stopped early, the same formula is evaluated where it stopped: an estimate of the true
    minimum's derivative, not the derivative of the early iterate. The record has no derivative.
    """
    # Closure conversion exposes the traced values that a user's functions close over.
    control, record = stop_gradient(eqx.filter_closure_convert(search))()
    control = checkpoint_name(control, COSTLY)
    explicit = eqx.filter_closure_convert(lambda v: cost(v), control)
    return _at_minimum(control, explicit, rtol=attainable(min(rtol, 1e-3), control.dtype)), record


@eqx.filter_custom_jvp
def _at_minimum(control: Array, cost: Callable[[Array], Array], *, rtol: float) -> Array:
    return control


@_at_minimum.def_jvp
def _at_minimum_jvp(primals: PyTree, tangents: PyTree, *, rtol: float) -> tuple[Array, Array]:
    control, cost = _at_minimum(*primals, rtol=rtol), primals[1]
    with differentiating_twice("a gradient through 3D-Var or 4D-Var", cost, control):
        _, pull = eqx.filter_jvp(lambda cost: jax.grad(cost)(control), (cost,), (tangents[1],))
        if pull is None:
            return control, jnp.zeros_like(control)
        hessian = _hessian(cost, control)
    return control, solve_symmetric(hessian, -pull, rtol, _MAX_ITERATIONS)


def _hessian(cost: Callable[[Array], Array], control: Array) -> Callable[[Array], Array]:
    if not is_reverse_only(cost, control):
        return jax.linearize(jax.grad(cost), control)[1]
    # It is symmetric, so reverse mode gives it too.
    _, pull_back = jax.vjp(jax.grad(cost), control)
    jax.eval_shape(pull_back, control)  # if that cannot be, fail here, where it is explained
    return lambda direction: pull_back(direction)[0]
