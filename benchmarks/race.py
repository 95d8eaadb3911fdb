"""Timing jaxda beside its rivals."""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Race(NamedTuple):
    """Runs that do the same work, `units` times over, and return their results.

    `agree(ours, theirs)` raises unless two results are equally accurate, and says how close.
    """

    units: int
    ours: Callable[[], Any]
    rivals: dict[str, Callable[[], Any]]
    agree: Callable[[Any, Any], str]


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - start, result


def fastest(run: Callable[[], Any], seconds: float = 0.5) -> float:
    """The least time of one run, or of as many as fit in `seconds`."""
    times = [timed(run)[0]]
    while sum(times) < seconds:
        times.append(timed(run)[0])
    return min(times)


def peak_memory() -> float:
    """In bytes: an accelerator's own, or else the whole process's."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return statistics.get("peak_bytes_in_use", resident * (1 if sys.platform == "darwin" else 1024))


def measure(race: Race, rounds: int = 3) -> dict[str, Any]:
    """Seconds a unit for each side, the best of interleaved rounds, once all sides agree."""
    first, ours = timed(race.ours)
    memory = peak_memory()  # before any rival has run
    accuracy = {name: race.agree(ours, run()) for name, run in race.rivals.items()}
    sides = {"jaxda": race.ours, **race.rivals}
    times = [{name: fastest(run) for name, run in sides.items()} for _ in range(rounds)]
    best = {name: min(each[name] for each in times) for name in sides}
    return {
        "compile": max(first - best["jaxda"], 0),
        "memory": memory,
        "seconds": {name: seconds / race.units for name, seconds in best.items()},
        "accuracy": accuracy,
    }
