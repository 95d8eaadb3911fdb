"""Observation operators for fields on grids."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxda.grids import Grid, Stencil
from jaxda.linalg.trees import PyTree


class Interpolation(eqx.Module):
    """A field on a grid, interpolated to locations (m, d); NaN outside the grid.

    `field` is its key in a dict state. Leading axes, such as levels, come first in the slots.
    Without `locations`, each time's come from the observations' `context`, for a moving network.
    """

    grid: Grid = eqx.field(static=True)
    field: Any = eqx.field(static=True)
    stencil: Stencil | None
    _is_finite: ClassVar[bool] = True  # its derivative, so missing slots need no guard

    def __init__(self, grid: Grid, locations: Any = None, *, field: Any = None) -> None:
        self.grid, self.field = grid, field
        self.stencil = None if locations is None else grid.stencil(locations)

    def __call__(self, state: PyTree, locations: Array | None = None) -> Array:
        if (locations is None) == (self.stencil is None):
            raise ValueError(
                "give locations either to Interpolation or as the observations' context"
            )
        stencil = self.stencil or self.grid.stencil(locations)
        field = state if self.field is None else state[self.field]
        return jnp.ravel(stencil.apply(self.grid.flatten(field)))
