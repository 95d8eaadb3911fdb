"""The primitive equations' state, as a file on pressure levels holds it and as reports see it."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda import io
from jaxda.experiment.state.levels import is_in
from jaxda.experiment.state.places import Places
from jaxda.experiment.state.views import View
from jaxda.grids import Grid, LatLon
from jaxda.io.names import listing
from jaxda.linalg.trees import PyTree, cast
from jaxda.models import PrimitiveEquations
from jaxda.observations import AtmosphereOperator

SI_UNITS = {"u": "m/s", "v": "m/s", "t": "K", "z": "m", "ps": "Pa"}
# Every value of a real atmosphere lies between these.
_RANGES = {
    "u": (-250, 250),
    "v": (-250, 250),
    "t": (120, 400),
    "z": (-2e3, 1e5),
    "ps": (3e4, 1.2e5),
}
_STRATOSPHERE = 15_000.0  # Pa: above it, isothermal air is a fair guess
_PS = AtmosphereOperator.QUANTITIES.index("ps")


class Atmosphere(View):
    """A file's variable is `scale` times its quantity in SI units, plus `offset`."""

    model: PrimitiveEquations
    grid: LatLon = eqx.field(static=True)
    quantities: tuple[str, ...] = eqx.field(
        static=True
    )  # of the variables, as the model calls them
    pressures: tuple[float, ...] = eqx.field(static=True)  # Pa
    pascals: float = eqx.field(static=True)  # in one of the levels' units
    scales: tuple[float, ...] = eqx.field(static=True)
    offsets: tuple[float, ...] = eqx.field(static=True)
    orography: np.ndarray | None  # m, on `grid`

    @classmethod
    def of(
        cls, model: PrimitiveEquations, fields: Mapping[str, io.Field], grid: Grid, orography: Any
    ) -> "Atmosphere":
        """From the fields by their quantities, in the order of their own names."""
        if not (isinstance(grid, LatLon) and grid.is_global):
            raise ValueError(f"the primitive equations need a global grid, not {grid}")
        like = fields["t"]
        for quantity, field in fields.items():
            _require_fit(quantity, field, like)
        pascals = float(io.convert(1.0, like.level_units, "Pa"))
        top = pascals * np.min(np.asarray(like.level, float))
        if top > max(_STRATOSPHERE, 1e5 * model.sigma[0]):
            warnings.warn(
                f"the background ends at {top / 100:g} hPa. Above that the model starts from "
                "isothermal air, which spoils its forecast: give levels up to 100 hPa or higher",
                stacklevel=2,
            )
        units = [(SI_UNITS[quantity], field.units) for quantity, field in fields.items()]
        return cls(
            model if orography is None else model.with_orography(orography, grid),
            grid,
            tuple(fields),
            tuple((pascals * np.asarray(like.level, float)).tolist()),
            pascals,
            tuple(float(io.convert_difference(1.0, *pair)) for pair in units),
            tuple(float(io.convert(0.0, *pair)) for pair in units),
            orography,
        )

    def __call__(self, state: PyTree) -> Array:
        fields = self.model.to_pressure_levels(
            state, np.array(self.pressures), self.grid, orography=self.orography
        )
        each = zip(self.quantities, self.scales, self.offsets, strict=True)
        return jnp.concatenate([a * fields[q].reshape(-1, self.grid.size) + b for q, a, b in each])

    def to_state(self, values: Sequence[np.ndarray]) -> PyTree:
        each = zip(self.quantities, values, self.scales, self.offsets, strict=True)
        fields = {quantity: (x - b) / a for quantity, x, a, b in each}
        fields |= {} if self.orography is None else {"orography": self.orography}
        fields = cast(fields, jnp.result_type(float))
        state = self.model.from_pressure_levels(fields, np.array(self.pressures), self.grid)
        return jax.tree.map(np.asarray, state)

    @property
    def state_grid(self) -> Grid:
        return self.model.grid

    def grounded(self, model: Any) -> Any:
        """Another model of the config, over the file's orography if it is an atmosphere."""
        if not isinstance(model, PrimitiveEquations) or self.orography is None:
            return model
        return model.with_orography(self.orography, self.grid)

    def reports(self, places: Places) -> np.ndarray:
        """As `AtmosphereOperator` takes them."""
        latitude, longitude, level = np.moveaxis(places.locations, -1, 0)
        quantity = np.array([*map(AtmosphereOperator.QUANTITIES.index, self.quantities)])
        quantity = quantity[places.variables]
        level = np.where(quantity == _PS, places.elevations, level * self.pascals)
        return np.stack([latitude, longitude, level, quantity], axis=-1)

    def operator(self, reports: Any) -> "_InFileUnits":
        units = dict(zip(self.quantities, zip(self.scales, self.offsets, strict=True), strict=True))
        table = tuple(units.get(quantity, (1.0, 0.0)) for quantity in AtmosphereOperator.QUANTITIES)
        return _InFileUnits(AtmosphereOperator(self.model), table, reports)

    def out_of_reach(self, state: PyTree, places: Places) -> np.ndarray:
        """Air above the file's highest level was made up, so no report is compared with it."""
        reports = self.reports(places)
        level, is_station = reports[:, 2], reports[:, 3] == _PS
        reasons = AtmosphereOperator(self.model).reasons(state, reports)
        is_absurd = reasons == "missing"
        found = {
            "missing elevation": is_station & np.isnan(level),
            "": np.isnan(level),  # for the user's own operator
            "above the top": ~is_station & (level < 0.9999 * min(self.pressures)),
            "far from the model's ground": is_station & is_absurd,
            "under the ground": is_absurd,
        }
        return np.select(list(found.values()), list(found), reasons).astype(object)

    def heights(self) -> PyTree:
        """ln(sigma) of the state's levels."""
        return dict.fromkeys("uvt", np.log(self.model.sigma)) | {"ps": np.array(0.0)}

    def heights_at(self, state: PyTree, places: Places) -> np.ndarray:
        """ln(sigma) of reports, under the surface pressure of that state."""
        indices, weights = self.model.grid.stencil(places.locations[..., :2])
        ps = np.sum(np.ravel(state["ps"])[indices] * weights, axis=-1)
        is_station = self.reports(places)[..., 3] == _PS
        return np.where(is_station, 0, np.log(places.locations[..., 2] * self.pascals / ps))


class _InFileUnits(eqx.Module):
    operator: AtmosphereOperator
    units: tuple[tuple[float, float], ...] = eqx.field(static=True)  # each quantity's scale, offset
    reports: Any
    _is_finite: ClassVar[bool] = True  # its derivative, so missing slots need no guard
    _is_shared: ClassVar[bool] = True  # a config has one atmosphere, whatever the type of report

    def __call__(self, state: PyTree, reports: Array | None = None) -> Array:
        reports = self.reports if reports is None else reports
        values = self.operator(state, reports)
        scale, offset = jnp.asarray(self.units, values.dtype)[reports[:, 3].astype(int)].T
        return scale * values + offset


def _require_fit(quantity: str, field: io.Field, like: io.Field) -> None:
    if quantity != "ps":
        if "level" not in field.dims or not is_in(field.level_units, "Pa"):
            found = f"levels in {field.level_units or 'no stated units'}" * ("level" in field.dims)
            raise ValueError(
                f"the primitive equations need {field.name} on several pressure levels, with units "
                f"such as hPa, but it has {found or 'one level'}"
            )
        if not np.array_equal(field.level, like.level):  # type: ignore[arg-type]
            raise ValueError(
                f"{field.name} and {like.name} are on different levels: list those that they "
                f"share, {listing(np.intersect1d(field.level, like.level))}, in `level`"  # type: ignore[arg-type]
            )
    values, (least, most) = (
        io.convert(field.values, field.units, SI_UNITS[quantity]),
        _RANGES[quantity],
    )
    if np.nanmin(values) < least or np.nanmax(values) > most:
        raise ValueError(
            f"{field.name} runs from {np.nanmin(values):.6g} to {np.nanmax(values):.6g} "
            f"{SI_UNITS[quantity]}, which no atmosphere does: mend its `units` attribute, or its "
            "mark for missing values"
        )
