"""Covariances in netCDF files.

Each covariance, correlation, balance or grid is a group whose `kind` attribute names its class.
Its settings are attributes, its arrays are variables, and its parts are groups within it.
"""

import json
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxda import covariances as c
from jaxda import grids
from jaxda.covariances.helmholtz import Helmholtz
from jaxda.covariances.parts import is_covariance, named
from jaxda.grids.base import same_metric
from jaxda.io.fields.field import Field
from jaxda.io.names import PathLike
from jaxda.io.units import convert_difference
from jaxda.io.writing.atomic import atomic

FORMAT_VERSION = 2

# The only classes that a file can name, each with the attributes that are its arguments.
_KINDS: dict[type, tuple[str, ...]] = {
    grids.Ring: ("shape", "spacing", "origin"),
    grids.Box: ("shape", "spacing", "periodic", "origin"),
    grids.Points: ("coordinates", "measure", "cells"),
    grids.GaussianGrid: ("shape",),
    grids.LatLon: ("latitudes", "longitudes"),
    grids.Curvilinear: ("latitudes", "longitudes"),
    c.GaussianCorrelation: ("length",),
    c.SOAR: ("length",),
    c.Matern: ("length", "smoothness"),
    c.LinearBalance: ("grid", "of"),
    c.Balance: ("target", "sources", "by", "predictor", "coefficients"),
    c.Balanced: ("grid", "unbalanced", "balances"),
    c.Atmosphere: ("grid", "sigma", "truncation", *c.Atmosphere.SETTINGS),
    Helmholtz: ("potentials", "truncation"),
    c.BlockDiagonal: ("blocks",),
    c.Dense: ("matrix",),
    c.Diagonal: ("std",),
    c.Ensemble: ("anomalies", "localization"),
    c.Homogeneous: ("grid", "correlation", "std"),
    c.Layered: ("horizontal", "correlation", "heights", "std", "nodes"),
    c.Separable: ("factors",),
    c.Spectral: ("grid", "spectrum", "std"),
    c.Sum: ("terms", "weights"),
    c.Transformed: ("covariance", "transform"),
}
_SINCE_VERSION_2 = {"periodic", "origin"}
_CONTAINERS: dict[str, type] = {kind.__name__: kind for kind in (dict, OrderedDict, list, tuple)}


def write_covariance(
    path: PathLike, covariance: c.Covariance, *, fields: Sequence[Field] = ()
) -> None:
    """Save any of jaxda's covariances with its grid, atomically.

    A file holds no code: a balance's own predictor must be passed again to `read_covariance`.
    The names, units and levels of the `fields` that it is of are saved with it.
    """
    import netCDF4

    if not is_covariance(covariance):
        raise TypeError(f"expected a covariance, not {type(covariance).__name__}")
    with atomic(path) as temporary, netCDF4.Dataset(temporary, "w") as file:
        file.jaxda_covariance_version = FORMAT_VERSION
        if fields:
            file.fields = json.dumps(_described(fields))
        _write(file, "covariance", covariance)


def read_covariance(
    path: PathLike,
    *,
    grid: grids.Grid | None = None,
    predictors: Mapping[str, Callable[..., Any]] | None = None,
    fields: Sequence[Field] = (),
) -> c.Covariance:
    """Load what `write_covariance` saved.

    With a `grid`, a covariance on other points is refused. `predictors` gives, by target, the
    functions of the balances that were saved without them. With `fields`, one that was saved
    with others, or with other units or levels, is refused.
    """
    import netCDF4

    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no covariance file {path}")
    try:
        file = netCDF4.Dataset(path)
    except OSError as error:
        raise ValueError(f"{path} is not a netCDF file, or is damaged") from error
    with file:
        version = getattr(file, "jaxda_covariance_version", None)
        if version is None:
            raise ValueError(f"{path} holds no covariance: make one with write_covariance")
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"{path} has covariance format {version}, but this jaxda reads formats up to "
                f"{FORMAT_VERSION}: upgrade jaxda"
            )
        if fields and "fields" in file.ncattrs():
            _require_alike(json.loads(file.fields), _described(fields))
        file.set_auto_mask(False)
        try:
            return _read(file, "covariance", grid, predictors or {})
        except (AttributeError, KeyError, TypeError, RuntimeError) as error:
            raise ValueError(f"{path} is damaged: write it again ({error!r})") from error


def _described(fields: Sequence[Field]) -> list[dict[str, Any]]:
    """In the order of a flat state."""
    return [
        {
            "name": field.name,
            "units": field.units,
            "levels": np.asarray(field.level).tolist() if "level" in field.dims else [],
            "level_units": field.level_units if "level" in field.dims else None,
        }
        for field in sorted(fields, key=lambda field: field.name)
    ]


def _require_alike(saved: list[dict[str, Any]], given: list[dict[str, Any]]) -> None:
    def ratio(old: str | None, new: str | None) -> float:
        try:
            return float(convert_difference(1.0, old, new))
        except ValueError:
            return np.nan

    names = [[field["name"] for field in fields] for fields in (saved, given)]
    if names[0] != names[1] and max(map(len, names)) > 1:
        raise ValueError(f"the saved covariance is of {names[0]}, but the state holds {names[1]}")
    for old, new in zip(saved, given, strict=True):
        if not np.isclose(ratio(old["units"], new["units"]), 1):
            raise ValueError(
                f"the saved covariance has {old['name']} in {old['units']}, but the state in "
                f"{new['units']}: read the background with those `units`"
            )
        levels = ratio(old["level_units"], new["level_units"]) * np.array(old["levels"])
        if len(levels) != len(new["levels"]) or not np.allclose(levels, new["levels"], 1e-5, 0):
            raise ValueError(
                f"the saved covariance has {old['name']} on the levels {old['levels']}, but the "
                f"state on {new['levels']}: give the state the former, in that order"
            )


def _write(parent: Any, name: str, value: Any) -> None:
    if isinstance(value, np.ndarray | jax.Array):
        axes = [f"{name}_{axis}" for axis in range(value.ndim)]
        for axis, size in zip(axes, value.shape, strict=True):
            parent.createDimension(axis, size)
        parent.createVariable(name, value.dtype, axes, zlib=bool(axes))[...] = np.asarray(value)
        return
    if value is None or isinstance(value, str | int | float):
        parent.setncattr(name, json.dumps(value))
        return
    group = parent.createGroup(name)
    # A prepared covariance is a private subclass; a user's subclass may behave otherwise.
    kind = next(k for k in type(value).__mro__ if k.__name__[0] != "_" or k in _KINDS)
    if kind in _KINDS:
        group.kind = kind.__name__
        for field in _KINDS[kind]:
            _write(group, field, getattr(value, field))
    elif name == "predictor":
        group.kind = "function"
    elif callable(value) or is_covariance(value) or jax.tree_util.all_leaves([value]):
        raise TypeError(
            f"the {name} of this covariance is code, which a file cannot hold: save its arrays "
            "and build it again"
        )
    else:
        if kind not in _CONTAINERS.values():
            value = OrderedDict(named(value, is_covariance))
        elif name == "unbalanced":
            value = OrderedDict(value)
        is_mapping = isinstance(value, dict)
        group.kind = type(value).__name__
        group.labels = json.dumps(list(value if is_mapping else range(len(value))))
        for index, item in enumerate(value.values() if is_mapping else value):
            _write(group, f"item{index}", item)


def _read(parent: Any, name: str, grid: grids.Grid | None, predictors: Mapping[str, Any]) -> Any:
    if name in parent.variables:
        return np.asarray(parent.variables[name][...])
    if name not in parent.groups:
        return json.loads(parent.getncattr(name))
    group = parent.groups[name]
    if group.kind == "function":
        target = json.loads(parent.target)
        if target not in predictors:
            raise ValueError(
                f"the balance of {target!r} was estimated with a predictor of your own, which a "
                f"file cannot hold: pass predictors={{{target!r}: function}}"
            )
        return predictors[target]
    if group.kind in _CONTAINERS:
        container, labels = _CONTAINERS[group.kind], json.loads(group.labels)
        items = [_read(group, f"item{index}", grid, predictors) for index in range(len(labels))]
        return container(zip(labels, items, strict=True) if issubclass(container, dict) else items)
    kind = {kind.__name__: kind for kind in _KINDS}[group.kind]
    fields = [x for x in _KINDS[kind] if x in group.groups or x not in _SINCE_VERSION_2]
    value = _build(kind, {field: _read(group, field, grid, predictors) for field in fields})
    if isinstance(value, grids.Grid) and grid is not None and not _same_points(value, grid):
        raise ValueError(
            f"the saved covariance is on {value}, but the state is on {grid}: estimate it on the "
            "state's grid"
        )
    return value


def _build(kind: type, arguments: dict[str, Any]) -> Any:
    if kind is grids.Ring:
        origin = arguments.get("origin", 0.0)
        return grids.Ring(*arguments["shape"], *arguments["spacing"], origin=origin)
    if kind is grids.Points:
        arguments["distance"] = arguments.pop("measure")
    if kind in (grids.GaussianGrid, c.Separable):
        return kind(*arguments.popitem()[1])
    if kind is c.Ensemble:
        anomalies = jnp.asarray(arguments["anomalies"])
        return c.Ensemble(anomalies * (len(anomalies) - 1) ** 0.5, arguments["localization"])
    return kind(**arguments)


def _same_points(a: grids.Grid, b: grids.Grid) -> bool:
    if a.shape != b.shape or not same_metric(a, b):
        return False
    return bool(a.distance(a.points, b.points).max() < 0.01 * a.resolution)
