"""The covariances of a config: B and Q."""

import functools
from typing import Any

import jax
import numpy as np

from jaxda import covariances, io
from jaxda.config import components
from jaxda.config.components import about, array
from jaxda.covariances import Covariance
from jaxda.experiment.context import Context
from jaxda.experiment.formats import holds_fields
from jaxda.experiment.model.free_runs import require_finite, require_inputs, run_freely
from jaxda.experiment.state.space import Space, read_beside
from jaxda.grids import Grid

CORRELATIONS: components.Table = {
    "soar": covariances.SOAR,
    "gaussian": covariances.GaussianCorrelation,
    "matern": covariances.Matern,
}


def build_covariance(
    context: Context, settings: Any, where: str, variable: int | None = None
) -> Covariance:
    """Over the whole state, or over one of its variables."""
    name, settings = components.split(settings)
    space, std = context.space, settings.get("std")
    name = name or _implied_name(settings)
    constructor = components.lookup(COVARIANCES, name, f"{where}.name")
    # Units, or a field, belong to one variable.
    is_of_one = constructor in _OF_ONE_FIELD or isinstance(std, str) or _is_field(std)
    if is_of_one and variable is None and len(space.names) > 1:
        blocks = {
            key: build_covariance(context, {"name": name, **settings}, where, index)
            for index, key in enumerate(space.names)
        }
        return covariances.BlockDiagonal(blocks)

    def each(items: Any, where: str, variable: int | None = variable) -> list[Covariance]:
        if not isinstance(items, list):
            raise ValueError("it must be a list of covariances")
        return [
            build_covariance(context, item, f"{where}.{i}", variable)
            for i, item in enumerate(items)
        ]

    def by_variable(blocks: Any, where: str) -> dict[str, Covariance]:
        if not isinstance(blocks, dict) or sorted(blocks) != space.names:
            raise ValueError(f"it needs a covariance for each of {', '.join(space.names)}")
        return {
            name: build_covariance(context, block, f"{where}.{name}", space.index(name))
            for name, block in blocks.items()
        }

    converters: dict[str, Any] = {
        "std": lambda setting, where: _std(context, setting, where, variable or 0),
        "variance": lambda setting, _: array(setting) * space.scale**2,
        "length": space.length,
        "duration": context.clock.steps,
        "terms": each,
        "factors": functools.partial(each, variable=variable or 0),  # none is over the whole state
        "blocks": by_variable,
        "covariance": lambda item, where: build_covariance(context, item, where, variable),
        "localization": lambda item, where: build_localization(context, item, where),
        **dict.fromkeys(("matrix", "spectrum", "weights"), array),
        "transform": lambda item, where: (
            components.imported(item, where) if isinstance(item, str) else array(item)
        ),
    }
    covariance = components.call(
        constructor,
        settings,
        where,
        converters,
        taken=["name"],
        context=context,
        grid=space.state_grid,
    )
    if not isinstance(covariance, Covariance):
        raise components.ConfigError(f"`{where}` gave {covariance!r:.60}, which is no covariance")
    return covariance


def fitted_covariance(context: Context, settings: Any, where: str) -> Covariance:
    """`build_covariance`, checked against the state."""
    covariance = build_covariance(context, settings, where)
    if not isinstance(covariance, covariances.Homogeneous):
        with about(where):
            jax.eval_shape(lambda: covariance.prepare(context.state))
    return covariance


def _implied_name(settings: dict[str, Any]) -> str | None:
    if "length" in settings:
        return None  # there is no one correlation that everybody would expect
    return "file" if "file" in settings else "dense" if "matrix" in settings else "diagonal"


def _is_field(std: Any) -> bool:
    return isinstance(std, dict) and "file" in std and holds_fields(std["file"])


def _std(context: Context, setting: Any, where: str, variable: int) -> Any:
    space = context.space
    if _is_field(setting):
        return space.scale * components.call(
            _std_field, setting, where, like=space.fields[variable], space=space
        )
    if isinstance(setting, dict) and set(setting) <= set(space.names):
        raise ValueError("to give each variable its own, use {name: block-diagonal, blocks: ...}")
    is_array = isinstance(setting, list | dict)
    return space.scale * (array(setting) if is_array else space.difference(setting, variable))


def _std_field(
    like: io.Field,
    space: Space,
    *,
    file: Any,
    variable: str | None = None,
    level: Any = None,
    time: Any = None,
    select: Any = None,
) -> np.ndarray:
    field = read_beside(like, file, variable, level=level, time=time, select=select)
    (field, own), grid = space.placed(field), space.state_grid
    if field.values.shape != own.shape:
        raise ValueError("choose one `level` and one `time`")
    if not own.contains(grid.points).all():
        raise ValueError(f"{own} does not cover {grid}")
    values = io.convert_difference(field.values, field.units, like.units)
    values = np.where(np.isnan(values), np.nanmean(values), values)
    return np.asarray(own.interpolate(values, grid.points))


def build_localization(context: Context, settings: Any, where: str) -> Covariance:
    correlation = components.build(CORRELATIONS, settings, where, {"length": context.space.length})
    return covariances.Homogeneous(context.space.state_grid, correlation)


def _soar(grid: Grid, *, std: Any, length: Any) -> Covariance:
    return covariances.Homogeneous(grid, covariances.SOAR(length), std=std)


def _gaussian(grid: Grid, *, std: Any, length: Any) -> Covariance:
    return covariances.Homogeneous(grid, covariances.GaussianCorrelation(length), std=std)


def _matern(grid: Grid, *, std: Any, length: float, smoothness: float = 2.5) -> Covariance:
    return covariances.Homogeneous(grid, covariances.Matern(length, smoothness), std=std)


def _climatological(context: Context, *, scale: float = 1.0, duration: int = 10_000) -> Covariance:
    """From a free run, after a tenth more to forget its start."""
    if context.model is None:
        raise ValueError("a climatological covariance comes from a free run, so it needs a `model`")
    context.require_budget(context.size * (6 * context.size + 3 * duration), "the climatology")
    steps = duration // 10 + np.arange(duration + 1)
    try:
        require_inputs(context, context.model, 0, int(steps[-1]))
    except ValueError as error:
        raise ValueError(f"its free run takes {steps[-1]:,} steps, but {error}") from None
    states = run_freely(context, context.model, context.state, 0, steps)
    require_finite(states, "the free run for the climatology")
    return jax.jit(functools.partial(covariances.climatological, scale=scale))(states)


def _ensemble(
    context: Context,
    *,
    file: Any,
    variable: Any = None,
    level: Any = None,
    time: Any = None,
    select: Any = None,
    localization: Covariance | None = None,
) -> Covariance:
    space, members = context.space, []
    options = {"member": "all", "level": level, "time": time, "select": select}
    for name, like in zip(space.names_in_file(variable), space.fields, strict=True):
        field, grid = space.placed(read_beside(like, file, name, units=like.units, **options))
        if grid != space.grid:
            raise ValueError(f"the members are on {grid}, not on {space.grid}")
        if field.values.shape[1:] != space.grid.shape:
            raise ValueError("choose one `level` and one `time`")
        members.append(field.values)
    return covariances.Ensemble(space.to_states(members), localization)


def _file(grid: Grid, *, file: str, scale: float = 1.0) -> Covariance:
    covariance = io.read_covariance(file, grid=grid)
    return covariance if scale == 1 else covariances.Sum([covariance], [scale])


def _separable(*, factors: list[Covariance]) -> Covariance:
    return covariances.Separable(*factors)


COVARIANCES: components.Table = {
    "diagonal": covariances.Diagonal,
    "soar": _soar,
    "gaussian": _gaussian,
    "matern": _matern,
    "spectral": covariances.Spectral,
    "dense": covariances.Dense,
    "climatological": _climatological,
    "ensemble": _ensemble,
    "file": _file,
    "sum": covariances.Sum,
    "block-diagonal": covariances.BlockDiagonal,
    "separable": _separable,
    "transformed": covariances.Transformed,
}
# With several variables, each gets one of these to itself.
_OF_ONE_FIELD = (_soar, _gaussian, _matern, covariances.Spectral)
