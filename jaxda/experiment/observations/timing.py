"""The model steps of a file's reports, and the step at which they end."""

import warnings
from typing import Any

import numpy as np

from jaxda import io
from jaxda.config.schema import ObservationType
from jaxda.experiment.clock import MAX_STEPS
from jaxda.experiment.context import Context
from jaxda.io.units import parse_duration
from jaxda.observations.binning import nearest_steps

_DAY = 86400.0
_TOLERANCE = 3 * 3600.0  # s, with no model: half of a synoptic interval


def report_steps(
    context: Context, section: ObservationType, reports: io.Reports
) -> tuple[Any, Any]:
    """Each report's time, and its nearest step."""
    clock = context.clock
    times = reports.model_time if reports.time is None else reports.time
    if times is None or (reports.time is None and reports.step is not None):
        if reports.step is None and clock.dt is not None:
            raise ValueError(f"{section.file} has no time or step: name its column with `time:`")
        steps = np.zeros(len(reports)) if reports.step is None else reports.step
        times = clock.times(np.clip(np.nan_to_num(steps), -1, MAX_STEPS))
        elapsed = steps * clock.dt if clock.dt else np.where(steps == 0, 0, np.inf)
    else:
        elapsed = clock.elapsed(times)

    tolerance, stated = _TOLERANCE if clock.is_dated else 1e-9, context.space.fields[0].time
    if stated is not None and stated.dtype.kind == "f":
        tolerance = max(tolerance, float(np.spacing(np.abs(stated))))  # its own round-off
    if section.time_tolerance is not None:
        if clock.dt is not None:
            raise ValueError("`time_tolerance` is for an analysis with no model")
        setting = section.time_tolerance
        tolerance = parse_duration(setting) if clock.is_dated else float(setting)
    if clock.dt is None:
        return times, np.where(np.abs(elapsed) <= tolerance, 0, -1)
    nearest = nearest_steps(np.nan_to_num(elapsed / clock.dt, nan=-1))
    return times, np.where((nearest >= 0) & (nearest <= MAX_STEPS), nearest, -1).astype(np.int64)


def last_step(context: Context, steps: np.ndarray) -> int:
    """Where a run with no `end` stops: at its last report, unless that is a stray one."""
    clock, (distinct, counts) = context.clock, np.unique(steps, return_counts=True)
    gaps = np.diff(distinct, prepend=0)
    # By report, so that strays do not set what is usual. The first gap may be the mistake itself.
    first = _DAY / clock.dt if clock.is_dated and clock.dt else gaps[0]
    usual = np.quantile(np.repeat([first, *gaps[1:]], counts), 0.5, method="lower")
    for index in np.flatnonzero(gaps > max(30 * usual, 500)):
        later = counts[index:].sum()
        gap = f"{clock.label(distinct[index])}, after {clock.span(gaps[index])} with none"
        if later <= 0.05 * len(steps):
            message = f"{later} stray reports from {gap}, are left out: set `end` to include them"
            warnings.warn(message, stacklevel=2)
            return int(distinct[index - 1])
        if index == 0 or gaps[index] > 0.9 * distinct[-1]:
            raise ValueError(
                f"there are reports at {gap}: check that they belong with the background, and set "
                "`end` before them to leave them out, or after them to run all the same"
            )
    return int(distinct[-1])
