"""A config's correlations in space: of one variable's errors, or for localization."""

from typing import Any

import jax
import numpy as np

from jaxda import covariances
from jaxda.config import components
from jaxda.config.components import about
from jaxda.covariances import Correlation, Covariance
from jaxda.covariances.layered import InLayers
from jaxda.experiment.context import Context
from jaxda.experiment.state.levels import Levels
from jaxda.experiment.state.space import Space
from jaxda.grids import Grid

CORRELATIONS: components.Table = {
    "soar": covariances.SOAR,
    "gaussian": covariances.GaussianCorrelation,
    "matern": covariances.Matern,
}


def vertical_correlation(space: Space, settings: Any, where: str) -> Correlation:
    if space.vertical is None:
        raise ValueError("it needs a state with levels: set `background.level` to all or a list")
    return components.build(CORRELATIONS, settings, where, {"length": space.vertical.length})


def build_localization(context: Context, settings: Any, where: str) -> Covariance:
    """One correlation for all variables. Those without levels are not localized vertically."""
    space, (name, settings) = context.space, components.split(settings)
    vertical = settings.pop("vertical", None)
    correlation = components.build(
        CORRELATIONS,
        {"name": name, **settings},
        where,
        {"length": space.length},
        taken=["vertical"],
    )
    horizontal = covariances.Homogeneous(space.state_grid, correlation)
    if vertical is None:
        return horizontal
    with about(f"{where}.vertical"):
        between = vertical_correlation(space, vertical, f"{where}.vertical")
    heights = np.concatenate([np.ravel(each) for each in jax.tree.leaves(space.heights())])
    return InLayers(horizontal, between, heights)


def _in_space(
    grid: Grid, levels: Levels | None, horizontal: Correlation, vertical: Any, std: Any
) -> Covariance:
    if levels is None:
        return covariances.Homogeneous(grid, horizontal, std=std)
    heights = levels.distance_coordinate(levels.values)
    unrelated = covariances.GaussianCorrelation(np.diff(np.sort(heights)).min() / 100)
    unit = covariances.Homogeneous(grid, horizontal)
    return covariances.Layered(unit, vertical or unrelated, heights, std=std)


def soar(grid: Grid, levels: Any, *, std: Any, length: Any, vertical: Any = None) -> Covariance:
    return _in_space(grid, levels, covariances.SOAR(length), vertical, std)


def gaussian(grid: Grid, levels: Any, *, std: Any, length: Any, vertical: Any = None) -> Covariance:
    return _in_space(grid, levels, covariances.GaussianCorrelation(length), vertical, std)


def matern(
    grid: Grid,
    levels: Any,
    *,
    std: Any,
    length: float,
    smoothness: float = 2.5,
    vertical: Any = None,
) -> Covariance:
    return _in_space(grid, levels, covariances.Matern(length, smoothness), vertical, std)
