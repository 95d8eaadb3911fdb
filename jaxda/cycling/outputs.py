"""What `save` can name: taken from each cycle's report, and arranged by time after the last."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxda.arguments.layout import Layout
from jaxda.cycling.method import Info
from jaxda.cycling.result import UnknownOutputError
from jaxda.cycling.schedule import Cycle
from jaxda.cycling.window import Window
from jaxda.linalg.trees import PyTree, replace
from jaxda.observations.batch import Batch

STATES = ("analysis", "forecast")

# What any method can save for each observation time: from which state, and how.
BY_SLOT: dict[str, tuple[str, Callable[[Batch, Any], Array]]] = {
    "used": ("forecast", lambda batch, _: batch.observed),
    "forecast_equivalent": ("forecast", Batch.predict),
    "analysis_equivalent": ("analysis", Batch.predict),
    "gross_error_probability": ("analysis", Batch.gross_error_probability),
}
SLOTTED = (*BY_SLOT, "forecast_equivalent_variance")  # only filters have the last


def completed(info: Info, save: tuple[str, ...]) -> Info:
    """With the analysis within a window, if a saved output is made from it."""
    sources = (BY_SLOT[name][0] if name in BY_SLOT else name for name in save)
    if info.smoothed is None or "analysis" not in sources:
        return info
    return replace(info, analysis=info.smoothed())


def output(name: str, info: Info, cycle: Cycle | Window) -> PyTree:
    batch = info.observations or cycle.observations
    if name in STATES:
        return batch.layout.parts(getattr(info, name))
    if name in BY_SLOT:
        which, function = BY_SLOT[name]
        return cycle.map(function, batch, getattr(info, which))
    optional = dict(info.optional)
    if isinstance(cycle, Cycle):
        optional["end_analysis"] = lambda: batch.layout.unflatten(info.analysis)
        optional["end_forecast"] = lambda: batch.layout.unflatten(info.forecast)
    if name not in optional:
        names = ", ".join([*STATES, *BY_SLOT, *optional])
        raise UnknownOutputError(f"this method cannot save {name!r}; it can save {names}")
    return optional[name]()


def arranged(
    name: str,
    stacked: PyTree,
    revised: dict[str, PyTree],
    cycles: Cycle | Window,
    times: int,
    layout: Layout,
) -> PyTree:
    """One output of all the cycles as the result holds it, or what a smoother `revised` it to."""
    if name in STATES and name in revised:
        stacked = stacked._replace(active=layout.unpack(revised[name]))
    else:
        stacked = revised.get(name, stacked)
    if name in (*STATES, *SLOTTED):
        stacked = jax.tree.map(lambda x: cycles.by_time(x, times), stacked)
    return layout.join(stacked) if name in STATES else stacked
