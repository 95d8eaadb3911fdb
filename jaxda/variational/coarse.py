"""A cheaper stand-in for the model, for the inner loop of incremental analysis."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxda.linalg.trees import Layout, PyTree, as_module, flatten, size_of
from jaxda.models.rollout import Model, checked_step


def _same(state: PyTree) -> PyTree:
    return state


class Coarse(eqx.Module):
    """Increments go through `restrict`, the tangent-linear of `model`, and `prolong`.

    `model` has the full model's time step, on a coarser grid or with simpler physics. `restrict`
    turns a full state into its state, and `prolong` is a linear map back; both default to the
    identity. 3D-Var needs no model. Innovations are always those of the full model.
    """

    model: Model | None
    restrict: Callable[[PyTree], PyTree]
    prolong: Callable[[PyTree], PyTree]

    def __init__(
        self,
        model: Model | None = None,
        *,
        restrict: Callable[[PyTree], PyTree] = _same,
        prolong: Callable[[PyTree], PyTree] = _same,
    ) -> None:
        self.model = None if model is None else as_module(model)
        self.restrict, self.prolong = as_module(restrict), as_module(prolong)

    def restricted(self, state: Array, layout: Layout) -> PyTree:
        small = self.restrict(layout.unflatten(state))
        if size_of(small) > state.size:
            raise ValueError(
                f"the coarse state has {size_of(small)} values and the full one {state.size}: "
                "choose a coarse grid or truncation that is no finer than the model's"
            )
        return small

    def step(self, state: PyTree, k: Array) -> PyTree:
        if self.model is None:
            raise ValueError("4D-Var needs a model for its coarse inner loop: Coarse(model, ...)")
        return checked_step(self.model, state, k)

    def attach(self, full: Array, small: PyTree) -> Array:
        """The value of the flat state `full`, with the derivative of prolong(small)."""
        zero = jax.tree.map(lambda x: x - jax.lax.stop_gradient(x), small)
        increment = flatten(self.prolong(zero))
        if increment.shape != full.shape:
            raise ValueError(
                f"prolong gives {increment.size} values, but the state has {full.size}"
            )
        return jax.lax.stop_gradient(full) + jnp.asarray(increment, full.dtype)
