"""A run cut into chunks: the units of compilation, of transfer to the host, and of restart.

The cuts depend on the config and its inputs alone, so that a resumed run makes the same ones.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxda.cycling import Method, Window
from jaxda.experiment.context import Context
from jaxda.experiment.methods import member_count, setting_of

_MAX_CYCLES = 1000
_MAX_VALUES = 2e6  # of states and reports that a chunk hands to the host
_MAX_WORK = 3e7  # values times model steps: some seconds on a CPU


@dataclasses.dataclass(frozen=True, eq=False)
class Schedule:
    """`ends` are the steps at which cycles end. The forecast goes on from the last of them."""

    ends: np.ndarray
    offsets: np.ndarray  # from a cycle's end to the times that it may hold: 0, and others below 0
    has_step_zero: bool
    per_chunk: int
    forecast: np.ndarray
    per_forecast_chunk: int
    overlap: int  # the steps by which a window reaches back before the end of the last

    @functools.cached_property
    def longest(self) -> int:
        """The most steps that a chunk of cycles runs over."""
        cuts = np.r_[0, self.ends[self.per_chunk - 1 :: self.per_chunk], self.ends[-1]]
        return int(np.diff(cuts).max()) + self.overlap

    @property
    def analysis_chunks(self) -> int:
        return -(-len(self.ends) // self.per_chunk)

    def __len__(self) -> int:
        return self.analysis_chunks - (-len(self.forecast) // self.per_forecast_chunk)

    def chunk(self, index: int) -> tuple[int, np.ndarray, np.ndarray]:
        """The step that it goes on from, its steps, and those among them that are written out."""
        if index >= self.analysis_chunks:
            first = (index - self.analysis_chunks) * self.per_forecast_chunk
            steps = self.forecast[first : first + self.per_forecast_chunk]
            return int(self.forecast[first - 1] if first else self.ends[-1]), steps, steps
        first = index * self.per_chunk
        ends = self.ends[first : first + self.per_chunk]
        # Every window gets the same times, empty or not, so that one compilation serves all.
        steps = (ends[:, None] + self.offsets).ravel()
        if index == 0 and self.has_step_zero:
            steps = np.union1d(steps, [0])
        return int(self.ends[first - 1]) if first else 0, steps, ends

    def progress(self, chunks: int) -> int:
        """The cycles in the first so many chunks."""
        return min(chunks * self.per_chunk, len(self.ends))


def plan(context: Context, method: Any, steps: np.ndarray, slots: int, verified: Any) -> Schedule:
    """For observations at `steps`. Forecasts are also kept at the `verified` steps."""
    # A method that has windows but no `window` takes the whole run as one.
    config, window = context.config, setting_of(method, "window")
    first = method.plan(np.ones(1, int) if window else steps[-1:], 0)
    ends, offsets, effort, overlap = steps, np.zeros(1, int), 1.0, 0
    if isinstance(first, Window) and (window or steps[-1]):
        if context.model is None:
            raise ValueError("`method`: a method with a window needs a `model`")
        context.require_budget(4 * steps[-1] / first.shift, "the schedule of windows")
        ends = first.shift * np.arange(1, max(-(-steps[-1] // first.shift), 1) + 1)
        offsets = np.union1d(-(-steps[steps > 0] % first.shift), [0])
        effort, overlap = first.length / first.shift, first.length - first.shift
    members = member_count(method)
    gap = max(int(np.median(np.diff(ends, prepend=0))), 1)
    effort *= members * (50 if setting_of(method, "minimizer") else 1) * gap
    kept = members if config.output.variance or not context.space.is_direct else 1
    values = (len(offsets) + kept) * (context.size + context.space.mask.size + slots)
    most = int(max(1, min(_MAX_CYCLES, _MAX_VALUES / values, _MAX_WORK / (effort * context.size))))
    if context.forcing is not None:
        most = max(1, min(most, context.forcing.block // gap))
    # A shorter last chunk would be compiled apart.
    whole = [size for size in range(most, most // 4, -1) if len(ends) % size == 0]
    per_chunk = min(config.output.chunk or (whole or [most])[0], len(ends))
    if type(method).finish is not Method.finish:
        per_chunk = len(ends)  # a smoother revises every time from the later ones
    context.require_budget(6.0 * per_chunk * values, "the results of a chunk of cycles")

    forecast = np.zeros(0, int)
    if config.forecast is not None:
        length = context.clock.steps(config.forecast.duration, "forecast")
        if config.forecast.every is not None:
            gap = context.clock.steps(config.forecast.every, "forecast.every")
        context.require_budget(4 * length / gap, "the schedule of `forecast`")
        context.clock.steps(f"{ends[-1] + length} steps", "forecast")
        leads = np.concatenate([np.arange(gap, length, gap), [length], verified - ends[-1]])
        forecast = ends[-1] + np.unique(leads[(leads > 0) & (leads <= length)]).astype(int)
    per_forecast = int(max(1, min(_MAX_CYCLES, _MAX_VALUES / values)))
    return Schedule(ends, offsets, bool(steps[0] == 0), per_chunk, forecast, per_forecast, overlap)
