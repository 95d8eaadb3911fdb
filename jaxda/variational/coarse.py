"""A cheaper stand-in for the model, for the inner loop of incremental analysis."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxda.arguments.layout import Layout, Parts
from jaxda.arguments.settings import choice
from jaxda.linalg.trees import PyTree, as_module, flatten, size_of
from jaxda.models.rollout import Model, checked_step


def _same(state: PyTree) -> PyTree:
    return state


class Coarse(eqx.Module):
    """Increments go through `restrict`, the tangent-linear of `model`, and `prolong`.

    `model` has the full model's time step, on a coarser grid or with simpler physics. `restrict`
    turns a full state into its state, and `prolong` is a linear map back; both default to the
    identity. 3D-Var needs no model. Innovations are always those of the full model.

    Left at that, the increment has only the coarse scales, and fits them to departures that the
    fine scales caused. With `full_adjoint`, the inner loop counts the fine scales as persisting,
    and finds only the weight of each observation; the full model's adjoint and tangent-linear then
    turn those into an increment at all scales. The outer loops then tend to the
    minimum of the full cost.
    """

    model: Model | None
    restrict: Callable[[PyTree], PyTree]
    prolong: Callable[[PyTree], PyTree]
    full_adjoint: bool = eqx.field(static=True)

    def __init__(
        self,
        model: Model | None = None,
        *,
        restrict: Callable[[PyTree], PyTree] = _same,
        prolong: Callable[[PyTree], PyTree] = _same,
        full_adjoint: bool = False,
    ) -> None:
        self.full_adjoint = choice("full_adjoint", full_adjoint, (False, True))
        self.model = None if model is None else as_module(model)
        self.restrict, self.prolong = as_module(restrict), as_module(prolong)

    def restricted(self, state: Parts, layout: Layout) -> PyTree:
        small = self.restrict(full := layout.join(state))
        if size_of(small) > size_of(full):
            raise ValueError(
                f"the coarse state has {size_of(small)} values and the full one {size_of(full)}: "
                "choose a coarse grid or truncation that is no finer than the model's"
            )
        return small

    def step(self, state: PyTree, k: Array) -> PyTree:
        if self.model is None:
            raise ValueError("4D-Var needs a model for its coarse inner loop: Coarse(model, ...)")
        return checked_step(self.model, state, k)

    def attach(self, first: Parts, full: Array, small: PyTree, layout: Layout) -> Array:
        """The values of the flat states `full`, with the derivatives of prolong(small).

        Both have a leading axis, and follow from the state `first`.
        """

        def prolonged(small: PyTree) -> Array:
            state = self.prolong(jax.tree.map(_change, small))
            increment = flatten(layout.select(state) if layout.passive else state)
            if increment.size != layout.size:
                raise ValueError(
                    f"prolong gives {increment.size} values, but the state has {layout.size}"
                )
            return jnp.asarray(increment, layout.dtype)

        states = jax.lax.stop_gradient(full) + jax.vmap(prolonged)(small)
        if self.full_adjoint:
            states += _change(layout.flat(first)) - prolonged(self.restricted(first, layout))
        return states


def _change(x: Array) -> Array:
    """Zero, with the derivative of x."""
    return x - jax.lax.stop_gradient(x) if eqx.is_inexact_array(x) else x
