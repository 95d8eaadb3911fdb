"""Warnings, before a run, of observations that a method which selects by distance cannot use."""

import functools
import warnings
from collections.abc import Sequence

import numpy as np

from jaxda.arguments.settings import Constant
from jaxda.cycling.result import AssimilationWarning
from jaxda.grids import Grid
from jaxda.observations.networks import Network, is_placed


class CoverageWarning(AssimilationWarning):
    """`summary` leaves out the counts, so that it is the same for each part of a split run."""

    summary: str


def warn_if_unreached(
    grids: Sequence[Grid],
    network: Network,
    radius: float,
    setting: str,
    centers: Constant | None = None,
) -> None:
    """Of observed values with no location, or with no grid point, or box center, in `radius`."""
    placed = is_placed(grids[0], network.locations)
    if lost := network.count(~placed):
        _warn(lost, "have no location, and are not used", "", "give them one")
    places = Constant(network.locations[..., : grids[0].dimensions])
    gaps = np.min([_gaps(grid, places, centers) for grid in grids], axis=0)
    far = placed & network.is_used & (gaps >= radius)
    if far.any():
        _warn(
            network.count(far),
            "are out of reach of every grid point, and do not change the fields",
            f"{_first(far)} is {gaps[far][0]:.3g} from the nearest "
            f"{'point' if centers is None else 'center of a box'}, and the reach is {radius:.3g}",
            f"raise {setting}, which is in grid units, or km on the sphere; check the order and "
            "units of the locations; or mark those values missing",
        )


def warn_if_between_levels(network: Network, levels: np.ndarray, radius: float) -> None:
    """Of observed values whose height is within `radius` of none of the `levels`."""
    heights, known = network.locations[..., -1], np.unique(levels[~np.isnan(levels)])
    has_height = network.is_used & ~np.isnan(network.locations).any(axis=-1)
    if not known.size:
        return
    above = np.minimum(np.searchsorted(known, heights), len(known) - 1)
    gaps = np.minimum(abs(heights - known[above]), abs(heights - known[np.maximum(above - 1, 0)]))
    far = has_height & (gaps >= radius)
    # A field without levels sees every height, so some reports may be meant for it alone.
    if far.any() and (not np.isnan(levels).any() or np.array_equal(far, has_height)):
        _warn(
            network.count(far),
            "are out of reach of every level, and do not change the fields that have levels",
            f"{_first(far)} has the height {heights[far][0]:.4g}, the levels run from "
            f"{known[0]:.4g} to {known[-1]:.4g}, and the reach is {radius:.3g}",
            "give the heights, levels and vertical_half_width in one vertical coordinate and the "
            "same units, or raise vertical_half_width",
        )


@functools.lru_cache(maxsize=8)
def _gaps(grid: Grid, locations: Constant, centers: Constant | None) -> np.ndarray:
    points = grid.points if centers is None else centers.array
    nearest = grid.neighbors(locations.array, points, np.inf, limit=1)
    return nearest.distances.reshape(locations.array.shape[:-1])


def _first(marked: np.ndarray) -> str:
    return f"slot {np.argwhere(marked)[0, 1]}"


def _warn(count: int, trouble: str, example: str, remedy: str) -> None:
    example = example and f" ({example})"
    warning = CoverageWarning(f"{count} observed values {trouble}{example}: {remedy}")
    warning.summary = f"some observed values {trouble}: {remedy}"
    warnings.warn(warning, stacklevel=6)
