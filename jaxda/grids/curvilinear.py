"""Grids with two-dimensional coordinates."""

import functools
from typing import Any

import numpy as np

from jaxda.arguments.settings import Constant
from jaxda.grids.base import EDGE_TOLERANCE, Stencil, namespace, read_only
from jaxda.grids.sphere import SphericalGrid, check_latitudes, tangents, unit_vectors


class Curvilinear(SphericalGrid):
    """A grid given by the `latitudes` and `longitudes` of its points, both (rows, columns).

    It suits projected and rotated grids, and may hold a pole or cross the date line. Its cells
    are bounded by great circles, and its edges are never joined. Locations cannot be traced.
    """

    def __init__(self, latitudes: Any, longitudes: Any) -> None:
        latitudes, longitudes = read_only(latitudes), read_only(longitudes)
        if latitudes.ndim != 2 or latitudes.shape != longitudes.shape or min(latitudes.shape) < 2:
            raise ValueError(
                "a Curvilinear grid needs latitudes and longitudes of one shape, at least (2, 2), "
                f"not {latitudes.shape} and {longitudes.shape}; for vectors, use LatLon"
            )
        if not (np.isfinite(latitudes).all() and np.isfinite(longitudes).all()):
            raise ValueError(
                "the coordinates of a grid must be finite, but hold NaN, infinity or masked "
                "values: fill those in"
            )
        check_latitudes(latitudes)
        key = Constant(latitudes), Constant(longitudes)
        self._set(latitudes=latitudes, longitudes=longitudes, shape=latitudes.shape, _key=key)

    @functools.cached_property
    def resolution(self) -> float:
        embedded = self.embed(self.points).reshape(*self.shape, 3)
        steps = (np.linalg.norm(np.diff(embedded, axis=axis), axis=-1) for axis in (0, 1))
        return float(min(np.median(step) for step in steps))

    def stencil(self, locations: Any) -> Stencil:
        locations = self._locations(locations)
        if namespace(locations) is not np:
            raise TypeError(
                "locations on a Curvilinear grid cannot be traced: pass a NumPy array, or find "
                "grid.stencil(locations) beforehand"
            )
        flat = locations.reshape(-1, 2)
        indices, weights = np.zeros((len(flat), 4), np.int32), np.full((len(flat), 4), np.nan)
        pending = np.flatnonzero(np.isfinite(flat[:, 1]) & (np.abs(flat[:, 0]) <= 90))
        vectors, corners, tree, reach = self._cells
        # The cell with the nearest center is nearly always the one; skewed cells need more tries.
        tried = 0
        while pending.size and tried < len(corners):
            ranks = range(tried + 1, min(2 * tried + 1, len(corners)) + 1)
            targets = unit_vectors(flat[pending])
            chords, cells = tree.query(targets, ranks, distance_upper_bound=reach)
            who, rank = np.nonzero(np.isfinite(chords))
            candidates = corners[cells[who, rank]]
            shares = _bilinear_weights(vectors[candidates], targets[who])
            hit = (shares >= -EDGE_TOLERANCE).all(axis=1)
            indices[pending[who[hit]]], weights[pending[who[hit]]] = candidates[hit], shares[hit]
            pending = pending[np.isnan(weights[pending, 0]) & np.isfinite(chords[:, -1])]
            tried = ranks[-1]
        shape = locations.shape[:-1] + (4,)
        return Stencil(indices.reshape(shape), weights.reshape(shape))

    @functools.cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray, Any, float]:
        """Unit vectors, each cell's corners, a tree of centers, and the largest cell's radius."""
        vectors, width = unit_vectors(self.points), self.shape[1]
        first = np.arange(self.size, dtype=np.int32).reshape(self.shape)[:-1, :-1].reshape(-1, 1)
        corners = first + np.array([0, 1, width, width + 1], np.int32)
        centers = sum(vectors[corner] for corner in corners.T)
        centers /= np.linalg.norm(centers, axis=1, keepdims=True)
        reach = max(np.linalg.norm(vectors[each] - centers, axis=1).max() for each in corners.T)
        return vectors, corners, self._tree(centers), 1.01 * reach

    def _coordinates(self) -> tuple[np.ndarray, ...]:
        return self.latitudes, self.longitudes

    def __repr__(self) -> str:
        return f"Curvilinear({self.shape[0]} x {self.shape[1]} points)"


def _bilinear_weights(corners: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Weights (m, 4) that put the mean of the corners (m, 4, 3) right under each target (m, 3).

    In the target's tangent plane, as complex numbers, Newton's method solves
    a + b s + c t + d s t = 0. The weights are NaN where it finds no root.
    """
    east, north = tangents(targets)
    p = np.einsum("mcx,mx->cm", corners, east + 1j * north)
    a, b, c, d = p[0], p[1] - p[0], p[2] - p[0], p[3] - p[2] - p[1] + p[0]
    s, t = np.full((2, len(targets)), 0.5)
    size = np.abs(p).max(axis=0, initial=0)
    with np.errstate(all="ignore"):
        for _ in range(30):
            miss, along_s, along_t = a + b * s + c * t + d * s * t, b + d * t, c + d * s
            unsettled = np.abs(miss) > 1e-13 * size
            if not unsettled.any():
                break
            determinant = (along_s.conj() * along_t).imag
            s = np.where(unsettled, s - (miss.conj() * along_t).imag / determinant, s)
            t = np.where(unsettled, t - (along_s.conj() * miss).imag / determinant, t)
        weights = np.stack([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t], axis=1)
    return np.where((np.abs(miss) <= 1e-6 * size)[:, None], weights, np.nan)
