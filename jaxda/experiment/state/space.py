"""How the state relates to the fields that files hold and reports measure."""

import contextlib
import dataclasses
import functools
import re
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from jaxda import io
from jaxda.experiment.state import geometry
from jaxda.grids import Box, Grid, LatLon, Stencil
from jaxda.io.fields.canonical import canonical
from jaxda.io.fields.plane import ascending
from jaxda.io.names import as_list, listing, suggestion
from jaxda.io.units import GRAVITY, parse_length, parse_quantity
from jaxda.linalg.trees import PyTree
from jaxda.models import Barotropic

_CORIOLIS = 1e-4  # 1/s, in midlatitudes: it turns an error of height into one of streamfunction


class _Direct(eqx.Module):
    """The state is the field, or a dict of fields."""

    def __call__(self, state: PyTree) -> Array:
        return jnp.stack([leaf.ravel() for leaf in jax.tree.leaves(state)])


class _Height(eqx.Module):
    """The state is a streamfunction, and the field is the height in balance with it."""

    model: Barotropic
    grid: LatLon = eqx.field(static=True)
    mean: Any
    meters: float = eqx.field(static=True)  # in one of the field's units

    def __call__(self, state: Array) -> Array:
        return self.model.to_height(state, self.grid, mean=self.mean).reshape(1, -1) / self.meters


@dataclasses.dataclass(frozen=True, eq=False)
class Space:
    """`view` turns a state into flat fields, (variables, points) on `grid`, in the files' units."""

    fields: Sequence[io.Field]  # in the order of their names, as in a flat state
    grid: Grid
    view: _Direct | _Height
    given_order: list[str]  # of the names, in the config

    @classmethod
    def of(cls, fields: Sequence[io.Field], model: Any, periodic: geometry.Periodic) -> "Space":
        given = [field.name for field in fields]
        fields = sorted(fields, key=lambda field: field.name)
        grid = geometry.grid_of(fields[0], periodic)
        if any(
            geometry.grid_of(field, periodic) != grid
            or geometry.placed(field, fields[0], grid)[1] != grid
            for field in fields[1:]
        ):
            raise ValueError("the variables must share one grid")
        if not isinstance(model, Barotropic):
            return cls(fields, grid, _Direct(), given)
        if len(fields) > 1 or not (isinstance(grid, LatLon) and grid.is_global):
            raise ValueError(f"the barotropic model needs one height on a global grid, not {grid}")
        meters = float(io.convert_difference(1.0, fields[0].units, "m"))
        mean = np.sum(_first(fields[0], grid) * grid.weights) * meters
        return cls(fields, grid, _Height(model, grid, np.asarray(mean), meters), given)

    def __str__(self) -> str:
        if not isinstance(self.grid, Box) or not (self.corner.any() or self.length_units):
            return str(self.grid)
        ranges = zip(self.axes, self.corner, self.corner + self.extent, strict=True)
        spans = " and ".join(f"{axis} from {low:.10g} to {high:.10g}" for axis, low, high in ranges)
        return f"a box with {spans} {self.length_units or ''}".strip()

    @property
    def names(self) -> list[str]:
        return [field.name for field in self.fields]

    @property
    def is_direct(self) -> bool:
        return isinstance(self.view, _Direct)

    @property
    def state_grid(self) -> Grid:
        return self.grid if isinstance(self.view, _Direct) else self.view.model.grid

    @property
    def scale(self) -> float:
        """The error of the state that stands for an error of 1 in the field."""
        return 1.0 if isinstance(self.view, _Direct) else self.view.meters * GRAVITY / _CORIOLIS

    @property
    def axes(self) -> tuple[str, ...]:
        """The coordinates of a location."""
        return geometry.axis_names(self.fields[0])

    @property
    def corner(self) -> np.ndarray:
        """The file's coordinates of the grid's zero."""
        return geometry.corner(self.fields[0])

    @property
    def length_units(self) -> str | None:
        """Those of a box's axes, if they are lengths."""
        return geometry.length_units(self.fields[0])

    @property
    def extent(self) -> np.ndarray:
        """Of a box, from its zero: once around a periodic axis, or to the last point."""
        assert isinstance(self.grid, Box)
        return (np.array(self.grid.shape) - 1 + self.grid.periodic) * self.grid.spacing

    def placed(self, field: io.Field) -> tuple[io.Field, Grid]:
        """Another file's field, and its grid in the coordinates of this one."""
        return geometry.placed(field, self.fields[0], self.grid)

    @functools.cached_property
    def mask(self) -> np.ndarray:
        """(variables, points), true where the background has no value."""
        return np.stack([np.isnan(_first(field, self.grid)).ravel() for field in self.fields])

    def locations(self, table: Any) -> np.ndarray:
        """Of a table's reports, as the grid takes them."""
        return self.from_file(table[list(self.axes)].to_numpy())

    def from_file(self, positions: np.ndarray) -> np.ndarray:
        """As the grid takes them. One that round-off alone puts beyond an edge lies on it."""
        locations = positions - self.corner
        if not isinstance(self.grid, Box):
            return locations
        nearest = np.where(self.grid.periodic, locations, np.clip(locations, 0, self.extent))
        return np.where(
            np.abs(nearest - locations) < 0.01 * self.grid.resolution, nearest, locations
        )

    @property
    def drawn_grid(self) -> Grid:
        """The grid as `plots` needs it: in the file's coordinates, with y first."""
        if not isinstance(grid := self.grid, Box):
            return grid
        order = np.s_[::-1] if self.axes == ("x", "y") else np.s_[:]
        periodic, origin = grid.periodic[order], self.corner[order].tolist()
        return Box(grid.shape[order], grid.spacing[order], periodic=periodic, origin=origin)

    def drawn(self, flat: np.ndarray) -> np.ndarray:
        """Fields (..., points) on `drawn_grid`."""
        values = flat.reshape(*flat.shape[:-1], *self.grid.shape)
        return values.swapaxes(-1, -2) if self.axes == ("x", "y") else values

    def index(self, variable: str | None) -> int:
        if variable is None and len(self.fields) > 1:
            raise ValueError(f"set `variable` to one of {listing(self.names)}")
        if variable is not None and variable not in self.names:
            raise ValueError(
                f"the background has no variable {variable!r}.{suggestion(variable, self.names)} "
                f"It has {listing(self.names)}"
            )
        return self.names.index(variable) if variable else 0

    def names_in_file(self, setting: Any) -> list[str]:
        """What another file calls each of `fields`, from names in the order of the config's."""
        names = as_list(setting) or self.given_order
        if len(names) != len(self.fields):
            raise ValueError(f"`variable` needs one name for each of {listing(self.given_order)}")
        return [names[self.given_order.index(name)] for name in self.names]

    def to_states(self, values: Sequence[np.ndarray]) -> PyTree:
        """From one array (..., *grid.shape) for each variable. Masked points take the mean."""
        dtype = jnp.result_type(float)
        if isinstance(self.view, _Height):
            if not np.isfinite(values[0]).all():
                raise ValueError("the barotropic model needs a height at every point")
            height = np.asarray(values[0] * self.view.meters, dtype)
            return np.asarray(_streamfunction(self.view.model, height, self.grid))
        if any(np.isnan(each).all() for each in values):
            raise ValueError("every value is missing")
        filled = [np.where(np.isnan(each), np.nanmean(each), each).astype(dtype) for each in values]
        return filled[0] if len(filled) == 1 else dict(zip(self.names, filled, strict=True))

    def to_fields(self, states: PyTree) -> np.ndarray:
        """From states with any leading axes: (..., variables, points), NaN where masked."""
        leaves = jax.tree.leaves(states)
        leading = leaves[0].shape[: leaves[0].ndim - len(self.grid.shape)]
        if self.is_direct:
            flat = np.stack([np.reshape(leaf, (*leading, -1)) for leaf in leaves], axis=-2)
        else:
            stacked = np.reshape(states, (-1, *self.state_grid.shape))
            flat = np.stack([_viewed(self.view, x) for x in stacked]).reshape(*leading, 1, -1)
        return np.where(self.mask, np.nan, flat)

    def stencil(self, locations: np.ndarray, variables: np.ndarray) -> Stencil:
        """Into the flat fields, over unmasked points. NaN if masked points have most weight."""
        indices, weights = self.grid.stencil(locations)
        indices = indices + np.asarray(variables, np.int32)[..., None] * self.grid.size
        if self.mask.any():
            weights = np.where(self.mask.ravel()[indices], 0, weights)
            total = weights.sum(axis=-1, keepdims=True)
            weights = weights / np.where(total >= 0.5, total, np.nan)
        return Stencil(indices, weights)

    def interpolate(self, fields: np.ndarray, times: Any, locations: Any, variables: Any) -> Any:
        """Fields (times, variables, points) at reports, each of a time, place and variable."""
        indices, weights = self.stencil(locations, variables)
        around = fields.reshape(len(fields), -1)[np.asarray(times)[..., None], indices]
        return np.sum(np.where(weights == 0, 0, around) * weights, axis=-1)

    def length(self, setting: Any, where: str = "") -> float:
        """In km on the sphere, where it needs units, and elsewhere in those of the axes."""
        if not isinstance(self.grid, Box):
            return parse_length(setting)
        if isinstance(setting, str) and self.length_units:
            return parse_quantity(setting, self.length_units, "'2km' or '2000m'")
        if isinstance(setting, bool) or not isinstance(setting, int | float):
            raise ValueError(
                f"lengths on {self.grid} are plain numbers, not {setting!r:.40}, unless the file "
                "gives its axes units of length"
            )
        return float(setting)

    def difference(self, setting: Any, variable: int = 0) -> float:
        """A standard deviation: in the variable's units, unless it has its own, as in '1.5 K'."""
        units = self.fields[variable].units
        if isinstance(setting, int | float) and not isinstance(setting, bool):
            return float(setting)
        match = re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)? *([^\d,. ].*)", str(setting))
        if not match:
            raise ValueError(f"it must be a number, such as 1.5, not {setting!r:.40}")
        if not units:
            raise ValueError("the background states no units to convert to: set `background.units`")
        example = f"'1.5 {units}'"
        zero = parse_quantity(f"0 {match[2]}", units, example)
        return parse_quantity(setting, units, example) - zero

    def to_xarray(self, fields: np.ndarray, times: Any, suffix: str = "") -> xr.Dataset:
        """(times, variables, points) as in the background's file. A `suffix` marks variances."""
        arrays = {}
        for field, values in zip(self.fields, np.moveaxis(fields, 1, 0), strict=True):
            values = values.reshape(len(values), *field.values.shape[_leading_axes(field) :])
            if not suffix:
                arrays[field.name] = field.to_xarray(values, times)
                continue
            std = field.to_xarray(np.sqrt(np.maximum(values, 0)), times, difference=True)
            units = {"units": f"({std.attrs['units']})^2"} if "units" in std.attrs else {}
            arrays[field.name + suffix] = std.copy(data=std.values**2)
            arrays[field.name + suffix].attrs = {"long_name": "analysis error variance", **units}
        return xr.Dataset(arrays)


def read_beside(like: io.Field, file: Any, variable: str | None, **options: Any) -> io.Field:
    """A field that goes with the background's: on its level, unless the options name another."""
    return ascending(_on_level(like, file, variable, **options))


def _on_level(like: io.Field, file: Any, variable: str | None, **options: Any) -> io.Field:
    chosen = options.pop("level", None)
    if like.level is None or chosen is not None:
        return io.read_field(file, variable, level=chosen, **options)
    level = like.level.item()
    for label in [f"{level} {like.level_units}", level] if like.level_units else [level]:
        with contextlib.suppress(ValueError):
            return io.read_field(file, variable, level=label, **options)
    field = io.read_field(file, variable, **options)
    if field.level is not None:
        raise ValueError(
            f"{field.name} is on level {field.level}, and the background on {level}: set `level` "
            "to use it all the same"
        )
    return field


def blank_field(name: str, grid: Grid, value: float = 0.0, **attrs: str) -> io.Field:
    """A field that no file gave, for a twin."""
    if isinstance(grid, LatLon):
        axes = {
            "latitude": ("latitude", grid.latitudes, {"units": "degrees_north"}),
            "longitude": ("longitude", grid.longitudes, {"units": "degrees_east"}),
        }
    else:
        assert isinstance(grid, Box)
        sides = zip(("y", "x")[-grid.dimensions :], grid.shape, grid.spacing, strict=True)
        axes = {dim: (dim, np.arange(size) * spacing, {}) for dim, size, spacing in sides}
    array = xr.DataArray(np.full(grid.shape, value), axes, list(axes), name, attrs)
    return canonical(array, dict.fromkeys(("member", "time", "level")))


def _leading_axes(field: io.Field) -> int:
    return sum(dim in ("member", "time") for dim in field.dims)


def _first(field: io.Field, grid: Grid) -> np.ndarray:
    """The mean over any members, masked where one of them is."""
    return field.values.reshape(-1, *grid.shape).mean(axis=0)


@eqx.filter_jit
def _streamfunction(model: Barotropic, height: Any, grid: Any) -> Array:
    return model.from_height(height, grid)[0]


@eqx.filter_jit
def _viewed(view: _Direct | _Height, state: Array) -> Array:
    return view(state)
