"""Fields as maps, as lines, or against time."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxda.arguments.settings import on_host, unmasked
from jaxda.grids import Box, Grid, LatLon
from jaxda.plots.canvas import canvas, literal, with_units
from jaxda.plots.charts import date_ticks

_MAX_SIDE = 800  # points drawn along an axis; a picture has no more pixels
_MAX_STATIONS = 20_000


def fields(
    panels: Mapping[str, Any],
    grid: Grid,
    *,
    differences: Collection[str] = (),
    stations: Any = None,
    rejected: Any = None,
    times: Any = None,
    units: str | None = None,
    axis_units: str | None = None,
) -> Figure:
    """A panel for each named field, of the grid's shape. On a ring it may be (times, size).

    The panels named in `differences` share one scale about zero, and show the locations of
    `stations` as dots and of `rejected` ones as crosses. The others share another scale.
    `axis_units` are those of a box's coordinates.
    """
    arrays = {name: on_host(values) for name, values in panels.items()}
    for name, values in arrays.items():
        if values.shape != grid.shape and (grid.dimensions > 1 or values.shape[1:] != grid.shape):
            raise ValueError(f"{name!r} has shape {values.shape}, but the grid has {grid.shape}")
    if not arrays:
        raise ValueError("there is no field to plot")
    is_wide = isinstance(grid, LatLon) and grid.is_periodic
    width = 3.6 if len(arrays) > 1 else 6.0
    height = width / 2 if is_wide else 0.75 * min(width, 4.8)
    is_line = all(values.ndim == 1 for values in arrays.values())
    margins = {"left": 0.95 if grid.dimensions == 1 else 0.65, "bottom": 0.55 if is_line else 1.1}
    figure, axes = canvas(len(arrays), width, height, top=0.4, **margins)
    for panel, (name, values) in zip(axes, arrays.items(), strict=True):
        is_difference = name in differences
        alike = [
            x.ravel() for other, x in arrays.items() if (other in differences) == is_difference
        ]
        low, high = _limits(np.concatenate(alike), is_difference)
        panel.set_title(with_units(name, units), fontsize=10, y=1)
        if values.ndim == 1:
            panel.plot(grid.points[:, 0], values)
            panel.set(xlabel="x", ylim=np.array([low, high]) + 0.2 * (high - low) * np.r_[-1, 1])
        else:
            style = {"cmap": "RdBu_r" if is_difference else "viridis", "vmin": low, "vmax": high}
            mesh = _mesh(panel, values, grid, times, style)
            _color_bar(figure, panel, mesh)
        if isinstance(grid, Box):
            _label_lengths(panel, grid, axis_units)
        if is_difference or not differences:
            _mark(panel, grid, stations, marker=".", color="black", s=5, linewidths=0)
            _mark(panel, grid, rejected, marker="x", color="#009E73", s=14, linewidths=0.9)
    return figure


def analysis(background: Any, analysis: Any, grid: Grid, **options: Any) -> Figure:
    """Background, increment and analysis, with the options of `fields`."""
    increment = on_host(analysis) - on_host(background)
    panels = {"Background": background, "Increment": increment, "Analysis": analysis}
    return fields(panels, grid, differences=["Increment"], **options)


def errors(truth: Any, background: Any, analysis: Any, grid: Grid, **options: Any) -> Figure:
    """The truth and the errors of background and analysis, with the options of `fields`."""
    wrong = {
        "Background error": on_host(background) - on_host(truth),
        "Analysis error": on_host(analysis) - on_host(truth),
    }
    return fields({"Truth": truth, **wrong}, grid, differences=wrong, **options)


def _limits(values: np.ndarray, is_difference: bool) -> tuple[float, float]:
    values = values[np.isfinite(values)]
    if not values.size:
        return -1.0, 1.0
    if is_difference:
        high = np.abs(values).max() or 1.0
        return -high, high
    low, high = values.min(), values.max()
    return (low, high) if high > low else (low - 1, high + 1)


def _mesh(panel: Axes, values: np.ndarray, grid: Any, times: Any, style: dict[str, Any]) -> Any:
    panel.set_facecolor("#DDDDDD")  # masked points
    some = tuple(slice(None, None, -(-size // _MAX_SIDE)) for size in values.shape)
    if grid.dimensions == 1:
        when = np.arange(len(values)) if times is None else np.asarray(unmasked(times))
        values, when = values[when == when], when[when == when]  # NaN and NaT have no place
        panel.set(xlabel="x", ylabel="time")
        date_ticks(panel.yaxis, when)
        return panel.pcolormesh(grid.points[some[1], 0], when[some[0]], values[some], **style)
    y, x = _plane(grid, grid.points).reshape(2, *grid.shape)
    if isinstance(grid, LatLon):
        order = np.argsort(x[0])
        x, y, values = x[:, order], y[:, order], values[:, order]
    if isinstance(grid, Box):
        panel.set(xlabel="x", ylabel="y", aspect=1)
    else:
        panel.set_aspect(1 / max(np.cos(np.radians(y.mean())), 0.3))
        panel.xaxis.set_major_formatter(lambda degrees, _: _degrees(degrees, "W", "E"))
        panel.yaxis.set_major_formatter(lambda degrees, _: _degrees(degrees, "S", "N"))
        if isinstance(grid, LatLon) and grid.is_global:
            panel.set(xticks=range(-120, 121, 60), yticks=range(-60, 61, 30))
    if isinstance(grid, Box | LatLon):
        return panel.pcolormesh(x[some], y[some], values[some], **style)
    return panel.pcolormesh(x[some], y[some], values[some], shading="gouraud", **style)


def _label_lengths(panel: Axes, grid: Box, units: str | None) -> None:
    """A map's coordinates are long numbers, so few are shown, and large meters as km."""
    is_large = np.abs(grid.points).max() >= 1e4
    divisor, units = (1000, "km") if is_large and units == "m" else (1, units)
    for axis in (panel.xaxis, panel.yaxis)[: grid.dimensions]:
        axis.set_label_text(with_units(axis.get_label_text(), units))
        if is_large:
            axis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
            axis.set_major_formatter(lambda x, _: f"{x / divisor:.10g}")


def _color_bar(figure: Figure, panel: Axes, mesh: Any) -> None:
    box, inch = panel.get_position(original=True), 1 / figure.get_figheight()
    bar = figure.add_axes((box.x0 + 0.1 * box.width, 0.42 * inch, 0.8 * box.width, 0.1 * inch))
    figure.colorbar(mesh, bar, orientation="horizontal", ticks=ticker.MaxNLocator(5))
    bar.tick_params(labelsize=8)


def _plane(grid: Grid, locations: np.ndarray) -> np.ndarray:
    """(y, x), with longitudes that do not jump within the grid."""
    y, x = locations.T
    if isinstance(grid, Box):
        return np.stack([y, x])
    middle = np.degrees(np.angle(np.exp(1j * np.radians(grid.points[:, 1])).mean()))
    middle = 0 if getattr(grid, "is_periodic", False) else middle
    return np.stack([y, (x - middle + 180) % 360 + middle - 180])


def _degrees(degrees: float, negative: str, positive: str) -> str:
    degrees = (degrees + 180) % 360 - 180
    return literal(
        f"{abs(degrees):g}°{'' if degrees % 180 == 0 else (negative, positive)[int(degrees > 0)]}"
    )


def _mark(panel: Axes, grid: Grid, locations: Any, **style: Any) -> None:
    locations = on_host([] if locations is None else locations).reshape(-1, grid.dimensions)
    locations = locations[np.isfinite(locations).all(axis=1)]
    if not locations.size:
        return
    locations = np.unique(locations, axis=0)
    locations = locations[:: -(-len(locations) // _MAX_STATIONS)]
    panel.autoscale_view()
    panel.autoscale(False)
    if grid.dimensions == 1:
        along = panel.get_xaxis_transform()
        panel.scatter(locations[:, 0], np.full(len(locations), 0.015), transform=along, **style)
    else:
        panel.scatter(*_plane(grid, locations)[::-1], **style)
