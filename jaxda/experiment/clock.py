"""Between model steps and the times and durations of configs and files."""

import dataclasses
import re
from typing import Any

import numpy as np

from jaxda.arguments.settings import is_whole
from jaxda.config.components import about
from jaxda.io.dates import parse_time
from jaxda.io.units import parse_duration

MAX_STEPS = 2**31 - 1


@dataclasses.dataclass(frozen=True)
class Clock:
    """Step k is at `origin` + k `dt`: a date and seconds, or a toy model's plain numbers.

    With no model `dt` is None, and there is only step 0.
    """

    origin: Any
    dt: float | None

    @property
    def is_dated(self) -> bool:
        return isinstance(self.origin, np.datetime64)

    def steps(self, duration: Any, where: str, least: int = 1) -> int:
        """A duration with units, or "8 steps"; a plain number of steps if `dt` has no units."""
        with about(where):
            if duration == 0 and least == 0:
                return 0
            if self.dt is None:
                raise ValueError("this needs a `model`")
            if match := re.fullmatch(r"(\d+) *steps?", str(duration)):
                steps = float(match[1])
            elif self.is_dated:
                steps = parse_duration(duration) / self.dt
            elif isinstance(duration, int | float) and not isinstance(duration, bool):
                steps = duration
            else:
                raise ValueError(f"`model.dt` has no units, so count steps, not {duration!r:.40}")
            steps = round(steps) if is_whole(float(steps)) else steps
            if not least <= steps <= MAX_STEPS:
                raise ValueError(f"it must be from {least} to {MAX_STEPS:,} steps, not {steps:g}")
            if steps % 1:
                step = f" of {self.span(1)}" if self.is_dated else ""
                raise ValueError(
                    f"{duration} is no multiple of the time step{step}: use "
                    f"{self.span(max(int(steps), 1))} or {self.span(max(int(steps), 1) + 1)}"
                )
            return round(steps)

    def shift(self, duration: Any, where: str) -> float:
        """A duration that may be negative, and need not be whole, in steps."""
        with about(where):
            size = str(duration).removeprefix("-").strip()
            sign = -1 if str(duration).startswith("-") else 1
            if match := re.fullmatch(r"(\d+) *steps?", size):
                return sign * float(match[1])
            steps = parse_duration(size) / (self.dt or 1) if self.is_dated else float(size)
            if not np.isfinite(steps):
                raise ValueError(f"it must be finite, not {duration}")
            return sign * steps

    def step_of(self, time: Any, where: str) -> float:
        """The step of a config's time, with a fraction if it falls between two."""
        with about(where):
            if self.dt is None:
                raise ValueError("this needs a `model`")
            steps = self.elapsed(np.asarray(as_time(time, where, self.is_dated))) / self.dt
            return float(np.rint(steps) if is_whole(steps) else steps)

    def span(self, steps: int) -> str:
        """The duration of so many steps, as a config would give it."""
        if not self.is_dated:
            return f"{steps} steps"
        seconds = steps * (self.dt or 0)
        unit, size = next(
            (u, s) for u, s in (("h", 3600), ("min", 60), ("s", 1)) if seconds % s == 0 or s == 1
        )
        return f"{seconds / size:.10g}{unit}"

    def times(self, steps: Any) -> np.ndarray:
        elapsed = np.asarray(steps) * (self.dt or 0.0)
        if self.is_dated:
            return self.origin + np.rint(elapsed * 1e6).astype("timedelta64[us]")
        return np.round(self.origin + elapsed, 12)

    def label(self, step: float) -> Any:
        time = self.times(step)
        return np.datetime_as_string(time, "s", "UTC").item() if self.is_dated else float(time)

    def elapsed(self, times: np.ndarray) -> np.ndarray:
        """Since the origin, in the units of `dt`; NaN where a time is missing."""
        if (times.dtype.kind == "M") != self.is_dated:
            raise ValueError(
                "its times are plain numbers, but the run has dates: set `time_units`, as in "
                "'hours since 2018-01-01'"
                if self.is_dated
                else "its times are dates, but the run's are plain numbers: give `model.dt` units"
            )
        return (as_written(times) - self.origin) / (
            np.timedelta64(1, "s") if self.is_dated else 1.0
        )


def as_written(times: Any) -> Any:
    """Single-precision times as the decimals that they stand for: 100.3, not 100.30000305."""
    if np.asarray(times).dtype != np.float32:
        return times
    return np.where(times % 1 == 0, times, np.asarray(times).astype(str).astype(float))


def as_time(setting: Any, where: str, is_dated: bool) -> Any:
    """A date, which may be all digits, or a toy model's plain number."""
    with about(where):
        is_plain = isinstance(setting, int | float) and not is_dated
        return float(setting) if is_plain else parse_time(str(setting))
