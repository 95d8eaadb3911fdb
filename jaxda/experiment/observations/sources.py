"""Where a run's reports come from, a stretch at a time: a file, or a twin's truth."""

import abc
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jaxda.config.components import about, array
from jaxda.config.schema import ObservationType
from jaxda.covariances import Dense
from jaxda.experiment.context import Context, generator
from jaxda.experiment.observations.network import Network, error_settings
from jaxda.experiment.observations.reading import check_units, reject, screen_reports
from jaxda.grids import Box, LatLon
from jaxda.io.names import as_list, plain
from jaxda.linalg.trees import PyTree
from jaxda.observations.binning import assign_slots

Columns = Mapping[str, np.ndarray]

# What a run finds out about each report.
RESULTS = ("background", "analysis", "gross_error_probability")
BACKGROUND_CHECK = "background check"


class Source(abc.ABC):
    """One type of observations. Its tables are like those of `read_reports`, with a `slot`."""

    name: str
    network: Network
    steps: np.ndarray  # those that have reports

    @abc.abstractmethod
    def reports(self, steps: np.ndarray, truth: PyTree) -> pd.DataFrame:
        """Those at some consecutive steps of the run, given a twin's states there."""

    @abc.abstractmethod
    def departures(self, results: Iterable[Columns]) -> Iterator[pd.DataFrame]:
        """Every report, from each stretch's `index`, `value`, `used` and `RESULTS`."""


def _completed(table: pd.DataFrame, result: Columns) -> pd.DataFrame:
    table = table.assign(**{key: result[key] for key in RESULTS})
    reject(table, ~result["used"], BACKGROUND_CHECK)
    return table


class FileSource(Source):
    def __init__(
        self, context: Context, section: ObservationType, where: str, name: str, table: pd.DataFrame
    ) -> None:
        space, error = context.space, error_settings(section)
        with about(where):
            check_units(context, section, table)
            screen_reports(context, section, table)
            if plain(error.get("name")) == "ambiguouswind":
                if len(as_list(section.options.get("value"))) != 2:
                    raise ValueError("ambiguous winds need both components, as in `value: [u, v]`")
                is_whole = (table["reason"] == "").to_numpy().reshape(-1, 2).all(axis=1)
                reject(table, ~is_whole.repeat(2), "other component rejected")
        usable = table[table["reason"] == ""]
        sites, variables, moves = space.locations(usable), usable["variable"].to_numpy(), False
        if usable.empty:  # beside other types, this one keeps slots that stay empty
            variables = np.unique(table["variable"][table["variable"] >= 0])
            sites = space.grid.points[np.argmin(space.mask[variables], axis=1)]
        else:
            must_stay = bool({"correlation", "matrix"} & set(error))
            slots, first, moves = assign_slots(
                usable["step"].to_numpy(), np.column_stack([sites, variables]), must_stay
            )
            table.loc[usable.index, "slot"] = slots
            sites, variables = sites[first], variables[first]
        self.network = Network(context, section, where, sites, variables, moves, "error" in table)
        if "error" not in table:
            table["error"] = self.network.std[np.maximum(table["slot"], 0)]
        self.name, self.table, self.steps = name, table, np.unique(usable["step"])
        self._order = np.argsort(table["step"].to_numpy(), kind="stable")
        self._sorted = table["step"].to_numpy()[self._order]

    def reports(self, steps: np.ndarray, truth: PyTree) -> pd.DataFrame:
        first, last = np.searchsorted(self._sorted, [steps[0], steps[-1] + 1])
        table = self.table.iloc[self._order[first:last]]
        return table[table["is_inside"] & table["step"].isin(steps)]

    def departures(self, results: Iterable[Columns]) -> Iterator[pd.DataFrame]:
        whole = {key: np.full(len(self.table), np.nan) for key in RESULTS}
        whole["used"] = np.zeros(len(self.table), bool)
        for result in results:
            for key, column in whole.items():
                column[result["index"]] = result[key]
        yield _completed(self.table, whole)


class SimulatedSource(Source):
    def __init__(
        self, context: Context, section: ObservationType, where: str, name: str, number: int
    ) -> None:
        self.name, self._context, self._number = name, context, number
        assert context.config.twin is not None
        duration = context.clock.steps(context.config.twin.duration, "twin.duration", 0)
        every = 1 if section.every is None else context.clock.steps(section.every, f"{where}.every")
        context.require_budget(6 * duration / every, "the schedule of `twin.duration`")
        self.steps = np.arange(every, duration + 1, every) if duration else np.zeros(1, int)
        with about(where):
            if not self.steps.size or (context.model and not duration):
                raise ValueError("`twin.duration` ends before the first observations")
            variables = [context.space.index(each) for each in as_list(section.variable) or [None]]
            sites = self._sites(section)
        sites, variables_at = sites.repeat(len(variables), 0), np.tile(variables, len(sites))
        self.network = Network(context, section, where, sites, variables_at)
        if np.isnan(self.network.std).any():
            raise ValueError(f"`{where}.error`: a twin draws Gaussian noise, so it needs a `std`")

    def reports(self, steps: np.ndarray, truth: PyTree) -> pd.DataFrame:
        network, space = self.network, self._context.space
        first, last = np.searchsorted(self.steps, [steps[0], steps[-1] + 1])
        rows = np.searchsorted(steps, self.steps[first:last])
        if network.operator is None:
            fields = space.to_fields(truth)
            values = space.interpolate(fields, rows[:, None], network.sites, network.variables)
        else:
            values = np.asarray(_observed(network.operator, truth, network.sites))[rows]
            if values.shape[1:] != (network.slots,):
                raise ValueError(
                    f"`{network.where}.operator` gives shape {values.shape[1:]}, but must give one "
                    f"value for each of {network.slots} locations"
                )
        config = self._context.config
        draws = [
            generator(config, "noise", self._number, step).normal(size=network.slots)
            for step in steps[rows]
        ]
        noise = np.reshape(draws, values.shape)
        if isinstance(network.error, Dense):
            noise = noise @ np.linalg.cholesky(np.asarray(network.error.matrix)).T
        else:
            noise = noise * network.std
        index = np.arange(first * network.slots, last * network.slots)
        return self._table(index, (values + noise).ravel())

    def departures(self, results: Iterable[Columns]) -> Iterator[pd.DataFrame]:
        for result in results:
            yield _completed(self._table(result["index"], result["value"]), result)

    def _table(self, index: np.ndarray, values: np.ndarray) -> pd.DataFrame:
        network, space = self.network, self._context.space
        times, slots = np.divmod(index, network.slots)
        columns = {
            "step": self.steps[times],
            "time": self._context.clock.times(self.steps[times]),
            "slot": slots,
            "variable": network.variables[slots],
            **dict(zip(space.axes, (network.sites[slots] + space.corner).T, strict=True)),
            "value": values,
            "error": network.std[slots],
            "reason": pd.Series("", index, object),
        }
        return pd.DataFrame(columns, index)

    def _sites(self, section: ObservationType) -> np.ndarray:
        space, network = self._context.space, section.network
        grid = space.grid
        if network and len(network.model_fields_set) > 1:
            raise ValueError("`network` takes one of stride, count and locations")
        if network and network.locations is not None:
            sites = array(network.locations).reshape(len(network.locations), -1)
            if sites.shape[1] != grid.dimensions or not self._reaches(space.from_file(sites)).all():
                raise ValueError(f"each of `locations` must be {list(space.axes)} on {space}")
            return space.from_file(sites)
        if network and network.count is not None:
            self._context.require_budget(100 * network.count, "`network.count`")
            sites = self._scattered(network.count)
        else:
            every = (slice(None, None, network and network.stride),) * grid.dimensions
            sites = grid.points.reshape(*grid.shape, -1)[every].reshape(-1, grid.dimensions)
        return sites[self._reaches(sites)]

    def _reaches(self, sites: np.ndarray) -> np.ndarray:
        return np.isfinite(self._context.space.stencil(sites, np.array(0)).weights[:, 0])

    def _scattered(self, count: int) -> np.ndarray:
        """Evenly at random over the area."""
        grid = self._context.space.grid
        rng = generator(self._context.config, "network", self._number)
        if isinstance(grid, Box):
            return rng.random((count, grid.dimensions)) * self._context.space.extent
        if not isinstance(grid, LatLon):
            return grid.points[rng.choice(grid.size, count, replace=count > grid.size)]
        south, north = np.sin(np.radians(np.sort(grid.latitudes[[0, -1]])))
        sines = rng.uniform(south, north, count)
        west, east = (-180, 180) if grid.is_periodic else grid.longitudes[[0, -1]]
        return np.round([np.degrees(np.arcsin(sines)), rng.uniform(west, east, count)], 4).T


@eqx.filter_jit
def _observed(operator: Any, states: PyTree, sites: Any) -> Any:
    return jax.vmap(lambda state: operator(state, sites))(states)
