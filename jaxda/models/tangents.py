"""A tangent-linear for functions that have only an adjoint, as most adaptive ODE solvers do.

The adjoint a -> M^T a is linear, so JAX can often transpose it. If it cannot, as with a while loop
or a call to the host, M is built by rows, one run of the adjoint each. That is dear, so the methods
ask for it only where they linearize, and their gradients keep the plain adjoint.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxda.arguments.layout import Layout
from jaxda.arguments.memory import require_memory
from jaxda.linalg.trees import PyTree, flatten, matmul
from jaxda.models.derivatives import (
    Function,
    has_forward_mode,
    has_reverse_mode,
    is_reverse_only,
    is_traceable,
)
from jaxda.models.forced import Member, Wrapper, call

_MOST_ROWS = 4096
_ROWS_AT_ONCE = 256

BOTH_MODES = (
    "in diffrax, pass adjoint=diffrax.DirectAdjoint() to diffeqsolve; in your own code, write a "
    "jax.custom_jvp in place of a jax.custom_vjp"
)


class WithTangent(Wrapper):
    """A model or other function, with forward mode even if it has only an adjoint."""

    function: Callable[..., PyTree]

    def __call__(self, x: PyTree, *rest: Any, member: Member | None = None) -> PyTree:
        def function(x: PyTree) -> PyTree:
            if member is None:
                return self.function(x, *rest)
            return call(self.function, x, *rest, member=member)

        if not is_reverse_only(function, x):
            return function(x)
        # Closure conversion exposes the traced values that a user's function closes over.
        return _from_adjoint((eqx.filter_closure_convert(function, x), x))


def _no_second_derivative(who: str) -> TypeError:
    return TypeError(
        f"{who} needs second derivatives of the model and the observation operator, but one of "
        f"them has only a reverse-mode first derivative: {BOTH_MODES}. An External model has no "
        "second derivatives. LBFGS, GaussNewton and the first-order filters need none, and "
        "gradients through an ensemble filter need none either"
    )


@contextlib.contextmanager
def differentiating_twice(who: str, function: Function, like: PyTree) -> Iterator[None]:
    """Explain a failure within, if the function has only a reverse-mode derivative."""
    try:
        yield
    except Exception as error:
        if is_reverse_only(function, like):
            raise _no_second_derivative(who) from error
        raise


@contextlib.contextmanager
def minimizing(cost: Function, like: PyTree) -> Iterator[None]:
    """Add the remedy to a failure within, if the cost has only a forward-mode derivative."""
    try:
        yield
    except ValueError as error:
        if not has_reverse_mode(cost, like) and has_forward_mode(cost, like):
            error.add_note(
                "The model or operator has only a forward-mode derivative, which serves the Kalman "
                "filters, but this method needs its adjoint. In diffrax, leave adjoint= at its "
                "default, or pass adjoint=diffrax.DirectAdjoint(); in your own code, write a loop "
                "with jax.lax.scan."
            )
        raise


@contextlib.contextmanager
def explaining_solvers() -> Iterator[None]:
    """Add the remedy to an error that a solver within the model raises while it runs."""
    try:
        yield
    except eqx.EquinoxRuntimeError as error:
        error.add_note(
            "If this comes from a solver in the model, a minimizer's trial step or a member may "
            "have reached a state that it cannot integrate. In diffrax, pass throw=False to "
            "diffeqsolve, and return NaN unless diffrax.is_okay(solution.result): the trial step "
            "is then shortened, and the member is named."
        )
        raise


@eqx.filter_custom_jvp
def _from_adjoint(bound: PyTree) -> PyTree:
    function, x = bound
    return function(x)


@_from_adjoint.def_jvp
def _from_adjoint_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    (bound,), (changes,) = primals, tangents
    moves = jax.tree.map(lambda _, change: change is not None, bound, changes)
    bound = bound[0], _checked_point(bound)
    value, (moving, fixed) = _from_adjoint(bound), eqx.partition(bound, moves)

    def evaluate(flat: Array) -> Array:
        function, x = eqx.combine(Layout(moving).unflatten(flat), fixed)
        return flatten(eqx.filter(function(x), eqx.is_inexact_array))

    like, pull_back = jax.vjp(evaluate, flatten(moving))
    slope = _tangent(lambda a: pull_back(a)[0], like, flatten(changes))
    return value, Layout(eqx.filter(value, eqx.is_inexact_array)).unflatten(slope)


def _tangent(adjoint: Callable[[Array], Array], like: Array, change: Array) -> Array:
    """M change, from adjoint(a) = M^T a, where a is shaped like `like`."""

    def transposed(change: Array) -> Array:
        return jax.linear_transpose(adjoint, like)(change)[0]

    # Gauss-Newton transposes the tangent in turn.
    if is_traceable(lambda a: jax.linear_transpose(transposed, change)(a), like):
        return transposed(change)

    rows, what = len(like), f"a Jacobian of {len(like):,} x {len(change):,}"
    remedy = (
        f"give it a tangent-linear ({BOTH_MODES}; for External, give tangent=), or use 4D-Var "
        "under LBFGS or an ensemble filter"
    )
    if rows > _MOST_ROWS:
        raise TypeError(
            f"the model or operator has only a reverse-mode derivative, so this method would build "
            f"{what} from {rows:,} runs of its adjoint: {remedy}"
        )
    require_memory(f"for a reverse-only model, {what}", 2 * rows * len(change), like.dtype, remedy)
    units = jnp.eye(rows, dtype=like.dtype)
    if rows <= _ROWS_AT_ONCE:
        return matmul(jax.vmap(adjoint)(units), change)
    return matmul(jax.lax.map(adjoint, units, batch_size=_ROWS_AT_ONCE), change)


@eqx.filter_custom_jvp
def _checked_point(bound: PyTree) -> PyTree:
    """x. Differentiating it refuses a function that has no second derivative.

    JAX's own refusal would come in the caller's backward pass, where we cannot explain it.
    """
    return bound[1]


@_checked_point.def_jvp
def _checked_point_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    ((function, x),), ((_, change),) = primals, tangents
    moving, fixed = eqx.partition(x, eqx.is_inexact_array)

    def total(moving: PyTree) -> Array:
        value = function(eqx.combine(moving, fixed))
        return jnp.sum(flatten(eqx.filter(value, eqx.is_inexact_array)) ** 2)

    if not has_reverse_mode(jax.grad(total), moving):
        raise _no_second_derivative("the second-order filter, or a gradient through this method,")
    return x, change
