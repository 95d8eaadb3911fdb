"""The covariance that localizes an ensemble's, made from a filter's taper."""

import functools
import math
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.arguments.layout import Layout
from jaxda.covariances import Covariance, GaussianCorrelation, Homogeneous
from jaxda.covariances.parts import vector_like
from jaxda.grids import Box, Grid, Points, Stencil
from jaxda.grids.localization import Localization, require_one_metric
from jaxda.linalg.trees import PyTree, einsum, flatten, norm, replace

# A Gaussian of this length has the curvature at 0 of a Gaspari-Cohn taper of half-width 1.
_LENGTH_PER_HALF_WIDTH = 0.3**0.5


def closest_gaussian(taper: Localization, layout: Layout) -> Covariance:
    """One correlation over all fields, so that it keeps the balance between them."""
    correlation = GaussianCorrelation(_LENGTH_PER_HALF_WIDTH * taper.half_width)
    fields, grids = taper.fields(layout), taper.grids(layout)
    require_one_metric(grids, "the default localization of hybrid 4D-Var")
    parent = _parent(grids)
    if len(grids) == 1 and all(fields):
        return Homogeneous(parent, correlation)
    stencils = []
    for grid in grids if len(grids) > 1 else ():
        (indices, weights), between = _interpolation(parent, grid)
        variance = einsum("ia,iab,ib->i", weights, correlation(between), weights)
        stencils.append(Stencil(indices, weights / jnp.sqrt(variance)[:, None]))
    leaves = tuple(
        (math.prod(shape), field and grids.index(field.grid))
        for shape, field in zip(layout.shapes, fields, strict=True)
    )
    return _Shared(Homogeneous(parent, correlation), tuple(stencils), leaves)


class _Shared(Covariance):
    """One random field, which `leaves` (size, which grid) read through the stencil of their grid.

    A leaf with no grid reads its mean: a weight of 1 toward all points is no covariance.
    """

    field: Covariance
    stencils: tuple[Stencil, ...]  # none if the field is on the one grid
    leaves: tuple[tuple[int, int | None], ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        return sum(size for size, _ in self.leaves)

    @property
    def control_size(self) -> int:
        return self.field.control_size

    def prepare(self, like: PyTree) -> Self:
        return replace(self, field=self.field.prepare(vector_like(like, self.field.size)))

    def sqrt(self, control: Array) -> Array:
        field = self.field.sqrt(control)
        mean = field.sum() / norm(self.field.sqrt_transpose(jnp.ones_like(field)))
        read = [stencil.apply(field) for stencil in self.stencils] or [field]
        return flatten([jnp.resize(mean if i is None else read[i], (n,)) for n, i in self.leaves])

    def diagonal(self) -> Array:
        return jnp.ones(self.size, self.dtype)


@functools.lru_cache(maxsize=2)
def _parent(grids: tuple[Grid, ...]) -> Grid:
    """A grid that holds the points of all, or else the one that has the most."""
    first, boxes = grids[0], [grid for grid in grids if isinstance(grid, Box)]
    if len(grids) == 1:
        return first
    if len(boxes) == len(grids):
        shape, spacing, origin = zip(
            *(_cover(boxes, i) for i in range(first.dimensions)), strict=True
        )
        return Box(shape, spacing, boxes[0].periodic, origin=origin)
    for grid in grids:
        if isinstance(grid, Points):
            points = np.unique(np.concatenate([each.points for each in grids]), axis=0)
            is_matrix = isinstance(grid.measure, np.ndarray)
            return grid if is_matrix else Points(points, distance=grid.measure)
    return max(grids, key=lambda grid: grid.size)


def _cover(boxes: list[Box], axis: int) -> tuple[int, float, float]:
    """The size, spacing and origin of an axis: the finest spacing, halved if any is staggered."""
    x, step = np.concatenate([b.axes[axis] for b in boxes]), min(b.spacing[axis] for b in boxes)
    steps = (x - x.min()) / step
    step /= 1 if np.abs(steps - np.rint(steps)).max() < 1e-3 else 2
    if boxes[0].periodic[axis]:
        return round(boxes[0].periods[axis] / step), step, x.min()
    return math.ceil(np.ptp(x) / step - 1e-5) + 1, step, x.min()


@functools.lru_cache(maxsize=8)
def _interpolation(parent: Grid, grid: Grid) -> tuple[Stencil, Any]:
    """From the parent, or its nearest point just outside it; and the distances between corners."""
    indices, weights = map(np.array, parent.stencil(grid.points))
    if (outside := np.isnan(weights[:, 0])).any():
        nearest = parent.neighbors(grid.points[outside], parent.points, np.inf, limit=1)
        if nearest.distances.max() > 3 * parent.resolution:
            raise ValueError(
                f"hybrid 4D-Var has no default localization for {grid}, which reaches far beyond "
                f"{parent}: give it localization=, a covariance over the whole state"
            )
        indices[outside], weights[outside] = nearest.indices, 1 / weights.shape[1]
    corners = parent.points[indices]
    return Stencil(indices, weights), parent.distance(corners[:, :, None], corners[:, None])
