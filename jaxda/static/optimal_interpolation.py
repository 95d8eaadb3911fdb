"""Optimal interpolation."""

import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.covariances import Homogeneous
from jaxda.cycling.method import Info, Method
from jaxda.cycling.problem import Problem
from jaxda.cycling.schedule import Cycle
from jaxda.grids import Grid, Stencil
from jaxda.linalg import lapack
from jaxda.linalg.settings import Constant, count, positive
from jaxda.linalg.trees import matmul, replace
from jaxda.observations.batch import Batch
from jaxda.observations.container import Observations
from jaxda.static.selection import Selection, at_time, networks

_MAX_SLOTS = 15_000


class _Boxes(eqx.Module):
    """The geometry, with a leading axis of times where it depends on the network."""

    owner: np.ndarray  # (n,) each point's place among all boxes' points
    selection: Selection
    between: np.ndarray  # (times, boxes, K, K) distances between selected observations
    across: np.ndarray  # (times, boxes, points, K) and from each point to them
    stencils: Stencil  # (times, slots, corners)


class OptimalInterpolation(Method):
    """xa = xb + B H^T (H B H^T + R)^-1 (y - H(xb)), by direct solution. B is the prior's.

    By default all data are used at once, for any B and H: the exact BLUE. With a `radius`, in the
    grid's units, the grid is cut into boxes of `box` points a side, and each box uses the
    `max_observations` nearest its center among those within `radius` of it. Covariances then come
    straight from the correlation function, so B must be `Homogeneous`, and each observation must
    depend on the field at its own location alone. Q is not used.
    """

    radius: float | None = eqx.field(static=True)
    box: int = eqx.field(static=True)
    max_observations: int = eqx.field(static=True)
    _boxes: _Boxes | None

    def __init__(
        self, *, radius: float | None = None, box: int = 4, max_observations: int = 80
    ) -> None:
        self.radius = radius if radius in (None, np.inf) else float(positive("radius", radius))
        self.box, self._boxes = count("box", box), None
        self.max_observations = count("max_observations", max_observations)

    def prepare(self, problem: Problem, observations: Observations) -> Self:
        B, slots = problem.covariance, observations.values.shape[1]
        if self.radius is None:
            if slots > _MAX_SLOTS:
                raise ValueError(
                    f"optimal interpolation of {slots} reports at once needs about "
                    f"{3 * 8 * slots**2 / 1e9:.0f} GB: give it a radius, or use PSAS"
                )
            return self
        if not isinstance(B, Homogeneous):
            raise TypeError(
                "optimal interpolation by boxes evaluates a correlation function, so B must be "
                f"Homogeneous, not {type(B).__name__}: leave out radius to use any B"
            )
        where = Constant(networks("optimal interpolation", B.grid, problem, observations))
        return replace(
            self, _boxes=_cut(B.grid, where, self.radius, self.box, self.max_observations)
        )

    def initialize(self, problem: Problem) -> Array:
        return problem.mean

    def cycle(self, state: Array, cycle: Cycle, problem: Problem) -> tuple[Array, Info]:
        background = cycle.advance(problem.step, state)
        batch = cycle.observations.screened(background)
        if self._boxes is None:
            increment = _all_data(batch, background, problem.covariance.apply)
        else:
            increment = _by_boxes(batch, background, problem.covariance, self._boxes, cycle.index)
        analysis = background + increment
        return analysis, Info(analysis, background, batch)


def _all_data(batch: Batch, background: Array, B: Callable[[Array], Array]) -> Array:
    misfit, H = jax.linearize(lambda x: batch.whiten(batch.predict(x) - batch.values), background)
    transpose = jax.linear_transpose(H, background)
    identity = jnp.eye(len(misfit), dtype=misfit.dtype)
    S = identity + jax.lax.map(lambda unit: H(B(transpose(unit)[0])), identity, batch_size=16)
    return -B(transpose(lapack.cho_solve(lapack.cholesky(S), misfit))[0])


def _by_boxes(batch: Batch, background: Array, B: Any, boxes: _Boxes, index: Array) -> Array:
    batch.whiten(batch.values)  # refuses errors that are not Gaussian
    dtype, std = background.dtype, jnp.broadcast_to(B.std, B.grid.shape).ravel()
    # Each observation's response to the field around it, times the background error there.
    predicted, response = jax.jvp(batch.predict, (background,), (jnp.ones_like(background),))
    stencil = Stencil(*(at_time(part, index) for part in boxes.stencils))
    scale = jnp.where(batch.observed, response, 0) * jnp.where(
        batch.observed, stencil.apply(std), 0
    )
    innovation = jnp.where(batch.observed, batch.values - predicted, 0)
    root = None if batch.is_independent else jax.vmap(batch.color, 0, 1)(jnp.diag(0 * scale + 1))

    def solve(box: tuple[Array, Array, Array, Array]) -> Array:
        slots, distances, between, across = box
        used = jnp.isfinite(distances) & batch.observed[slots]
        s = jnp.where(used, scale[slots], 0)
        R = jnp.diag(batch.variance[slots]) if root is None else matmul(root[slots], root[slots].T)
        R = jnp.where(used & used[:, None], R, jnp.eye(len(slots), dtype=dtype))
        S = s[:, None] * B.correlation(between.astype(dtype)) * s + R
        weights = lapack.cho_solve(lapack.cholesky(S), jnp.where(used, innovation[slots], 0))
        return matmul(B.correlation(across.astype(dtype)), s * weights)

    arrays = boxes.selection.slots, boxes.selection.distances, boxes.between, boxes.across
    increments = jax.lax.map(solve, tuple(at_time(x, index) for x in arrays), batch_size=64)
    return std * increments.ravel()[boxes.owner]


@functools.lru_cache(maxsize=2)
def _cut(grid: Grid, locations: Constant, radius: float, side: int, limit: int) -> _Boxes:
    # Boxes at the far edges repeat the last point, so that all have one size.
    counts = [-(-size // side) for size in grid.shape]
    padding = [(0, boxes * side - size) for boxes, size in zip(counts, grid.shape, strict=True)]
    members = np.pad(np.arange(grid.size).reshape(grid.shape), padding, mode="edge")
    members = members.reshape([length for boxes in counts for length in (boxes, side)])
    axes = np.arange(members.ndim)
    members = members.transpose(*axes[::2], *axes[1::2]).reshape(np.prod(counts), -1)
    middle = np.ravel_multi_index((side // 2,) * len(counts), (side,) * len(counts))

    points, times = grid.points[members], locations.array
    selection = Selection(grid, points[:, middle], times, radius, limit)
    chosen = np.nan_to_num(np.stack([x[s] for x, s in zip(times, selection.slots, strict=True)]))
    return _Boxes(
        np.unique(members, return_index=True)[1],
        selection,
        grid.distance(chosen[:, :, :, None], chosen[:, :, None]),
        grid.distance(points[None, :, :, None], chosen[:, :, None]),
        Stencil(*map(np.stack, zip(*map(grid.stencil, times), strict=True))),
    )
