"""The levels of a field in a file, and where a report lies among them."""

import dataclasses
from typing import Any

import numpy as np

from jaxda import io
from jaxda.grids.base import EDGE_TOLERANCE
from jaxda.io.levels import kinds
from jaxda.io.names import listing
from jaxda.io.units import parse_quantity


@dataclasses.dataclass(frozen=True, eq=False)
class Levels:
    """In the file's order and units. `grows_upward` is None where the file does not tell."""

    values: np.ndarray
    units: str | None
    is_pressure: bool
    grows_upward: bool | None

    @classmethod
    def of(cls, field: io.Field) -> "Levels | None":
        """None for a field that has no axis of levels."""
        if "level" not in field.dims:
            return None
        assert field.level is not None
        values = field.level
        if values.dtype.kind not in "fiu" or len(np.unique(values[np.isfinite(values)])) < len(
            values
        ):
            raise ValueError(
                f"the levels of {field.name} must be distinct numbers, not {listing(values)}"
            )
        values = values.astype(str).astype(float)  # so that a float32 0.1 stays 0.1
        is_pressure = field.level_kind == kinds.PRESSURE
        if is_pressure and values.min() <= 0:
            raise ValueError(
                f"{field.name} has a level at a pressure of {values.min():g}, which has no "
                "logarithm: list the other levels in `level`"
            )
        return cls(values, field.level_units, is_pressure, _grows_upward(field, values))

    def __len__(self) -> int:
        return len(self.values)

    def distance_coordinate(self, level: Any) -> np.ndarray:
        """Its differences are vertical distances: ln(pressure), or else the level itself."""
        level = np.asarray(level, float)
        return np.log(np.where(level > 0, level, np.nan)) if self.is_pressure else level

    def length(self, setting: Any, where: str = "") -> float:
        """A vertical distance, which may have units unless it is one in ln(pressure)."""
        if isinstance(setting, str) and self.units and not self.is_pressure:
            return parse_quantity(setting, self.units, f"'100 {self.units}'")
        if isinstance(setting, bool) or not isinstance(setting, int | float):
            meant = "in ln(pressure), such as 0.5" if self.is_pressure else "in the levels' units"
            raise ValueError(f"a vertical distance is a plain number {meant}, not {setting!r:.40}")
        if self.is_pressure and 30 < setting < np.inf:
            raise ValueError(
                f"on pressure levels, distance is in ln(pressure), where the whole troposphere is "
                f"2 deep: {setting:g} is no such distance"
            )
        return float(setting)

    def around(self, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two levels around each, (..., 2), and their weights: NaN beyond the ends."""
        order = np.argsort(self.values)
        own, wanted = self.distance_coordinate(self.values[order]), self.distance_coordinate(level)
        first = np.clip(np.searchsorted(own, wanted) - 1, 0, len(own) - 2)
        way = (wanted - own[first]) / np.diff(own)[first]
        # A report on a level, but for round-off, owes nothing to the next, which may be masked.
        way = np.where(np.abs(way - np.rint(way)) < EDGE_TOLERANCE, np.rint(way), way)
        way = np.where((way >= 0) & (way <= 1), way, np.nan)
        return order[np.stack([first, first + 1], -1)], np.stack([1 - way, way], -1)

    def reasons(self, level: np.ndarray) -> np.ndarray:
        """Why each level cannot be interpolated to, or ""."""
        beyond = np.full(np.shape(level), "outside the levels", object)
        if self.grows_upward is not None:
            is_above = (level > self.values.mean()) == self.grows_upward
            beyond = np.where(is_above, "above the top", "below the lowest level").astype(object)
        return np.where(np.isnan(self.around(level)[1][..., 0]), beyond, "")


def _grows_upward(field: io.Field, values: np.ndarray) -> bool | None:
    if field.level_kind == kinds.DEPTH:
        return bool(values.mean() < 0)  # some models count depths as negative heights
    if field.level_kind in (kinds.PRESSURE, kinds.SEA_PRESSURE, *kinds.UPWARD):
        return field.level_kind in kinds.UPWARD
    return None


def is_in(units: str | None, like: str) -> bool:
    """Whether the units are stated, and convert to those."""
    try:
        return bool(units) and bool(np.isfinite(io.convert(1.0, units, like)))
    except ValueError:
        return False
