"""Correlations on scattered points."""

import functools
import warnings

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxda.arguments.memory import require_memory
from jaxda.covariances.base import Covariance
from jaxda.covariances.circulant import unfolded
from jaxda.covariances.closed import Blocks
from jaxda.covariances.correlations import Correlation, gaussian_mixture
from jaxda.grids import Box, Grid, Points, Stencil
from jaxda.linalg.trees import einsum

_MOST_POINTS = 3000


def is_dense(grid: Grid) -> bool:
    """Whether it is of few points, or of a distance that no regular grid shares."""
    if not isinstance(grid, Points):
        return False
    return grid.size <= _MOST_POINTS or not isinstance(grid.measure, str) or grid.dimensions > 3


def dense(grid: Points, correlation: Correlation, dtype: DTypeLike) -> Covariance:
    return Blocks(correlation(unfolded(_distances(grid), dtype)), grid.shape, [0])


@functools.lru_cache(maxsize=4)
def covering_box(grid: Points) -> Box:
    """Twice as fine as the points, but with at most about 16 cells for each of them."""
    extents, step = np.ptp(grid.points, axis=0), grid.resolution / 2
    while np.prod(extents / step + 1) > 16 * grid.size:
        step *= 1.1
    return Box(np.ceil(extents / step) + 1, step, False, origin=grid.points.min(axis=0))


class FromBox(Covariance):
    """The correlation `parent` on the covering box, interpolated, with its variance reset."""

    parent: Covariance
    stencil: Stencil

    def __init__(
        self, grid: Points, parent: Covariance, correlation: Correlation, dtype: DTypeLike
    ) -> None:
        box = covering_box(grid)
        indices, weights = box.stencil(grid.points)
        corners = box.points[indices[0]]  # those of every cell lie alike
        near = correlation(box.distance(corners[:, None], corners).astype(dtype))
        w = unfolded(weights, dtype)
        w /= jnp.sqrt(einsum("ia,ab,ib->i", w, near, w))[:, None]
        self.parent, self.stencil = parent, Stencil(unfolded(indices, np.int32), w)

    @property
    def size(self) -> int:
        return len(self.stencil.indices)

    @property
    def control_size(self) -> int:
        return self.parent.control_size

    def sqrt(self, control: Array) -> Array:
        return self.stencil.apply(self.parent.sqrt(control))


def warn_if_indefinite(grid: Points, correlation: Correlation) -> None:
    """Which can come of a user's own distance or function."""
    if isinstance(grid.measure, str) and gaussian_mixture(correlation) is not None:
        return
    values, vectors = np.linalg.eigh(np.asarray(correlation(_distances(grid)), float))
    if (change := np.max(vectors**2 @ np.maximum(-values, 0))) > 1e-3:
        warnings.warn(
            f"this correlation is not positive definite in the distance of {grid}. It is "
            "repaired: its negative eigenvalues are dropped, which changes correlations by "
            f"about {change:.2g}. Shorten it, or use Matern(length, smoothness=0.5), which is "
            "valid along any tree, such as a river network",
            stacklevel=5,
        )


def _distances(grid: Points) -> np.ndarray:
    remedy = "use an Ensemble, or a Transformed that interpolates from fewer points"
    require_memory(f"a Homogeneous covariance on {grid}", 8 * grid.size**2, float, remedy)
    return grid.distance(grid.points[:, None], grid.points[None])
