"""Periodic rings and boxes."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxda.grids.base import Grid, Stencil, namespace
from jaxda.linalg.settings import count, on_host


class Box(Grid):
    """A grid that is periodic along each of its axes. Point i of an axis lies at i * spacing.

    `spacing` is one number, or one for each axis. Distances are Euclidean, the short way round.
    """

    spacing: tuple[float, ...]

    def __init__(self, shape: Sequence[int], spacing: float | Sequence[float] = 1.0) -> None:
        if np.ndim(shape) != 1 or not len(shape):
            raise TypeError(f"the shape of a Box is a tuple such as (32, 32), not {shape!r}")
        shape = tuple(count("the size of a grid", size) for size in shape)
        steps = on_host(spacing)
        if steps.shape not in ((), (len(shape),)) or not np.all((steps > 0) & (steps < np.inf)):
            raise ValueError(
                f"spacing must be a positive number, or {len(shape)} of them, not {spacing!r}"
            )
        spacing = tuple(np.broadcast_to(steps, len(shape)).tolist())
        self._set(shape=shape, spacing=spacing, _key=(shape, spacing))

    @property
    def periods(self) -> np.ndarray:
        return np.multiply(self.shape, self.spacing)

    @property
    def resolution(self) -> float:
        return min(self.spacing)

    def distance(self, a: Any, b: Any) -> np.ndarray:
        apart = np.abs(self._locations(a) - self._locations(b)) % self.periods
        return np.linalg.norm(np.minimum(apart, self.periods - apart), axis=-1)

    def embed(self, locations: Any) -> np.ndarray:
        # Twice, since a tiny negative number rounds to the period itself.
        return self._locations(locations) % self.periods % self.periods

    def stencil(self, locations: Any) -> Stencil:
        locations = self._locations(locations)
        xp = namespace(locations)
        inside = xp.isfinite(locations).all(axis=-1, keepdims=True)
        position = (xp.where(inside, locations, 0) / np.array(self.spacing))[..., None, :]
        below = xp.floor(position)
        corners = np.array(list(itertools.product((0, 1), repeat=self.dimensions)))
        strides = np.array([math.prod(self.shape[axis + 1 :]) for axis in range(self.dimensions)])
        indices = ((below + corners) % np.array(self.shape)).astype(np.int32) * strides
        weights = xp.where(corners, position - below, 1 - (position - below)).prod(axis=-1)
        return Stencil(indices.sum(axis=-1).astype(np.int32), xp.where(inside, weights, np.nan))

    def _coordinates(self) -> tuple[np.ndarray, ...]:
        axes = (np.arange(n) * step for n, step in zip(self.shape, self.spacing, strict=True))
        return np.meshgrid(*axes, indexing="ij")

    def _tree(self, embedded: np.ndarray) -> Any:
        from scipy.spatial import cKDTree

        return cKDTree(embedded, boxsize=self.periods)

    def __repr__(self) -> str:
        return f"Box({self.shape}, spacing={self.spacing})"


class Ring(Box):
    """`size` points on a circle, at 0, spacing, 2 * spacing, ..."""

    def __init__(self, size: int, spacing: float = 1.0) -> None:
        super().__init__((size,), spacing)

    def __repr__(self) -> str:
        spacing = "" if self.spacing == (1,) else f", spacing={self.spacing[0]}"
        return f"Ring({self.size}{spacing})"
