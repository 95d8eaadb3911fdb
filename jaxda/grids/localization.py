"""How the influence of an observation falls off with distance."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxda.grids.base import Grid
from jaxda.linalg.layout import Layout
from jaxda.linalg.settings import (
    Constant,
    count,
    is_concrete,
    is_list_of_numbers,
    on_host,
    scalar,
    search_radius,
    unmasked,
)
from jaxda.linalg.trees import PyTree


def gaspari_cohn(distance: Array, half_width: Array) -> Array:
    """Gaspari and Cohn's fifth-order taper: 1 at 0, and 0 from 2 half-widths on, infinity too."""
    is_far = ~(distance < 2 * half_width)
    r = jnp.where(is_far, 0, distance) / half_width
    inner = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    # Factored, so that round-off cannot make it negative.
    outer = (2 - r) ** 4 * (r * (r + 2) - 1 / 2) / (12 * jnp.maximum(r, 1 / 2))
    return jnp.where(is_far, 0, jnp.where(r <= 1, inner, outer))


class Localization(eqx.Module):
    """The taper GC(distance / half_width) GC(height difference / vertical_half_width).

    half_width: Gaspari-Cohn c, zero at 2c: grid units, or km on the sphere. May be infinite.
    cutoff:     the radius of the neighbor search, by default 2c. Give it to trace or tune c.
    max_observations: the LETKF keeps only so many of the horizontally nearest at each point.
    vertical_half_width, levels: in one vertical coordinate, such as log pressure, which is then
        the last column of the observations' locations. `levels` holds its value along the axis
        before the grid's: one vector, or a pytree like the state of vectors and numbers.
        A height of NaN, like a field without a level axis, is not tapered vertically.

    A leaf of the state is a field if its last axes are the grid's. Any other leaf, such as a
    parameter, has no place, and every observation acts on it untapered.
    """

    grid: Grid = eqx.field(static=True)
    half_width: Array
    vertical_half_width: Array | None
    cutoff: float = eqx.field(static=True)
    _is_cutoff_given: bool = eqx.field(static=True)
    max_observations: int | None = eqx.field(static=True)
    _levels: tuple[Any, tuple[Constant, ...]] | None = eqx.field(static=True)

    def __init__(
        self,
        grid: Grid,
        *,
        half_width: ArrayLike,
        cutoff: float | None = None,
        max_observations: int | None = None,
        vertical_half_width: ArrayLike | None = None,
        levels: PyTree = None,
    ) -> None:
        if not isinstance(grid, Grid):
            raise TypeError(
                f"Localization needs a grid, such as jaxda.grids.Ring(40), not {grid!r}"
            )
        self.grid, self.half_width = grid, _width("half_width", half_width)
        if not is_concrete(self.half_width if cutoff is None else cutoff):
            raise TypeError(
                "a traced half_width needs a concrete cutoff=, twice the largest half_width that "
                "you will try, to fix the neighbor search"
            )
        self.cutoff = search_radius(
            "cutoff", 2 * float(self.half_width) if cutoff is None else cutoff
        )
        self._is_cutoff_given = cutoff is not None
        self.max_observations = (
            None if max_observations is None else count("max_observations", max_observations)
        )
        if (vertical_half_width is None) != (levels is None):
            raise ValueError("vertical localization needs both vertical_half_width= and levels=")
        self.vertical_half_width = self._levels = None
        if vertical_half_width is not None:
            self.vertical_half_width = _width("vertical_half_width", vertical_half_width)
            leaves, structure = jax.tree.flatten(unmasked(levels), is_leaf=is_list_of_numbers)
            self._levels = structure, tuple(Constant(on_host(x)) for x in leaves)

    def radius(self) -> float:
        """How far to search. The default follows a `half_width` that has since been replaced."""
        if self._is_cutoff_given or not is_concrete(self.half_width):
            return self.cutoff
        return 2 * float(self.half_width)

    def taper(self, distance: ArrayLike, height_difference: ArrayLike | None = None) -> Array:
        """The weight, elementwise."""
        weight = gaspari_cohn(jnp.asarray(distance), self.half_width)
        if self.vertical_half_width is None or height_difference is None:
            return weight
        apart = jnp.where(jnp.isnan(height_difference), 0, jnp.abs(height_difference))
        return weight * gaspari_cohn(apart, self.vertical_half_width)

    def heights(self, layout: Layout) -> list[np.ndarray | None]:
        """For each leaf, the height of each horizontal slice, or None if it is not a field."""
        leading = [self._leading_axes(shape) for shape in layout.shapes]
        if all(axes is None for axes in leading):
            raise ValueError(
                f"no leaf of the state, of shapes {list(layout.shapes)}, is a field on "
                f"{self.grid}: a field has {self.grid.shape} as its last axes"
            )
        if self._levels is None:
            return [None if axes is None else np.full(math.prod(axes), np.nan) for axes in leading]
        structure, constants = self._levels
        levels = [constant.array for constant in constants]
        if structure != layout.structure:
            if not jax.tree_util.treedef_is_leaf(structure):
                raise ValueError(f"levels must be one vector, or a pytree like {layout.structure}")
            levels = [levels[0] if axes else np.array(np.nan) for axes in leading]
        heights: list[np.ndarray | None] = []
        for axes, level in zip(leading, levels, strict=True):
            if axes is not None and level.shape not in ((), axes[-1:]):
                raise ValueError(
                    f"levels of shape {level.shape} do not fit a field whose axes before the "
                    f"grid's are {axes}: give one height for each level"
                )
            heights.append(None if axes is None else np.broadcast_to(level, axes).ravel())
        return heights

    def _leading_axes(self, shape: tuple[int, ...]) -> tuple[int, ...] | None:
        for last in (self.grid.shape, (self.grid.size,)):
            if shape[-len(last) :] == last:
                return shape[: -len(last)]
        if math.prod(shape) % self.grid.size == 0:
            raise ValueError(
                f"a leaf of shape {shape} has the size of a field, but cannot be localized on "
                f"{self.grid}: reshape or transpose it to have {self.grid.shape} as its last axes"
            )
        return None


def _width(name: str, value: Any) -> Array:
    if is_concrete(value) and np.array_equal(value, math.inf):
        value = 1e30  # as good, and its derivatives are finite
    return scalar(name, value)
