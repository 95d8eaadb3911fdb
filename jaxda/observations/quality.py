"""Quality control: screening of reports before a run, and the background check within it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxda.grids import Grid
from jaxda.linalg.settings import positive


class BackgroundCheck(eqx.Module):
    """Reject y where |y - H(forecast)| > threshold sqrt(std_o^2 + background_std^2).

    `background_std` is in the units of the observations: a scalar, or (slots,).
    """

    background_std: Array
    threshold: Array

    def __init__(self, *, background_std: ArrayLike, threshold: ArrayLike = 4.0) -> None:
        self.background_std = positive("background_std", background_std, or_zero=True)
        self.threshold = positive("threshold", threshold)

    def passes(self, departure: Array, variance: Array) -> Array:
        # A NaN forecast passes, so that it is reported rather than screened away.
        return ~(jnp.abs(departure) > self.threshold * jnp.sqrt(variance + self.background_std**2))


def screen(
    values: Any,
    times: Any,
    locations: Any,
    *,
    grid: Grid | None = None,
    bounds: tuple[float, float] | None = None,
    duplicate_check: bool = True,
    thinning: float | None = None,
) -> np.ndarray:
    """Why each report is rejected: an array of text, "" for those to use.

    One entry a report: values (r,), times (r,) of any sortable type, locations (r,) or (r, d).
    The checks run in this order, each on the survivors of those before it:

    "missing"        the value or the position is NaN.
    "outside grid"   `grid` does not contain the position.
    "out of bounds"  the value is outside `bounds`, (least, greatest).
    "duplicate"      an earlier report has the same time, position and value. Reports that differ
                     in value may be different instruments, and are both kept.
    "thinned"        an earlier kept report of that time is within `thinning`, in the grid's units.
    """
    values = np.asarray(values, float)
    locations = np.asarray(locations, float)
    locations = locations[:, None] if locations.ndim == 1 else locations
    if not values.shape == np.shape(times) == locations.shape[:1]:
        raise ValueError("values, times and locations need one entry for each report")
    time_index = np.unique(times, return_inverse=True)[1]
    reasons = np.full(len(values), "", dtype=object)

    def reject(rows: np.ndarray, reason: str) -> np.ndarray:
        reasons[rows] = reason
        return np.flatnonzero(reasons == "")

    kept = reject(np.isnan(values) | np.isnan(locations).any(axis=1), "missing")
    if grid is not None:
        inside = grid.contains(locations[kept, : grid.dimensions])
        kept = reject(kept[~np.asarray(inside)], "outside grid")
    if bounds is not None:
        if not bounds[0] < bounds[1]:
            raise ValueError(f"bounds must be (least, greatest), not {bounds}")
        kept = reject(
            kept[(values[kept] < bounds[0]) | (values[kept] > bounds[1])], "out of bounds"
        )
    if duplicate_check:
        rows = np.column_stack([time_index, locations, values])[kept]
        kept = reject(np.delete(kept, np.unique(rows, axis=0, return_index=True)[1]), "duplicate")
    if thinning is not None:
        if grid is None:
            raise ValueError("thinning needs a grid, to measure distances on")
        positive("thinning", thinning)
        by_time = kept[np.argsort(time_index[kept], kind="stable")]
        for group in np.split(by_time, np.flatnonzero(np.diff(time_index[by_time])) + 1):
            crowded = _crowded(grid, locations[group, : grid.dimensions], thinning)
            reject(group[crowded], "thinned")
    return reasons.astype(str)


def _crowded(grid: Grid, locations: np.ndarray, distance: float) -> np.ndarray:
    """Greedy thinning in the order given, by blocks, so that neighbor lists stay short."""
    crowded = np.zeros(len(locations), bool)
    for first in range(0, len(locations), 2048):
        rows = np.arange(first, min(first + 2048, len(locations)))
        if first:
            kept = locations[:first][~crowded[:first]]
            nearest = grid.neighbors(locations[rows], kept, distance, limit=1)
            crowded[rows] = np.isfinite(nearest.distances[:, 0])
        rows = rows[~crowded[rows]]
        if not rows.size:
            continue
        near = grid.neighbors(locations[rows], locations[rows], distance)
        for i, row in enumerate(rows):
            if not crowded[row]:
                others = near.indices[i][np.isfinite(near.distances[i])]
                crowded[rows[others[others > i]]] = True
    return crowded
