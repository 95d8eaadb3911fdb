"""The estimates at the observation times within a window.

The analysis at its end moves the mean of each variable by a weighted sum of the members' anomalies.
The same weights, on the anomalies at an earlier time, give the estimate there from all the window's
observations: the "no-cost" smoother. The members of those times are not stored,
so an output that needs them runs the forecast again, with the same random numbers.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxda.arguments.layout import Parts, typical
from jaxda.cycling.method import Info
from jaxda.cycling.problem import Carried, Problem
from jaxda.cycling.window import Window
from jaxda.filters import failures
from jaxda.filters.forecast import Forecast
from jaxda.filters.mixing import variance
from jaxda.linalg.functions import safe_sqrt
from jaxda.linalg.trees import replace


def windowed_info(
    end: Info,
    ahead: Forecast,
    start: Carried,
    analyzed: Array,
    weights: Callable[[], Array],
    window: Window,
    problem: Problem,
) -> Info:
    """From the report of the analysis at the window's `end`, and the members `analyzed` there."""
    assert ahead.means is not None
    layout, (means, passives), passive = problem.layout, ahead.means, typical(ahead.passive)
    # Unused places stand at the end, since an operator may be undefined at their zeros.
    is_inside = window.offsets < window.length

    def ending_in(inside: Array, last: Array) -> Parts:
        def pick(xs: Array, x: Array) -> Array:
            return jnp.where(is_inside.reshape(-1, *[1] * x.ndim), xs, x)

        return layout.parts(*jax.tree.map(pick, (inside, passives), (last, passive)))

    def smoothed() -> Parts:
        inside = _smoothed(ahead, start, analyzed, weights()[:, 0], window, problem)
        return ending_in(jnp.where(ahead.seen.batch.observed.any(), inside, means), end.analysis)

    has_inside = not (window.is_regular and window.stride == window.length)
    return replace(
        end,
        analysis=ending_in(means, end.analysis),
        forecast=ending_in(means, end.forecast),
        smoothed=smoothed if has_inside else None,
        optional={
            **end.optional,
            "end_analysis": lambda: layout.unflatten(end.analysis, passive),
            "end_forecast": lambda: layout.unflatten(end.forecast, passive),
        },
    )


def _smoothed(
    ahead: Forecast,
    start: Carried,
    analyzed: Array,
    weights: Array,
    window: Window,
    problem: Problem,
) -> Array:
    """The mean at each place, (places, n)."""

    def spread(members: Array) -> Array:
        return safe_sqrt(variance(problem.in_analysis_variable(members, ahead.passive)[0]))

    def mean(carried: Carried, _: Array) -> Array:
        members, passive = carried
        if ahead.has_failed is not None:
            stack, passive = failures.mended(
                members[:, None], passive, ahead.has_failed, window.end, problem
            )
            members = stack[:, 0]
        z, to_state = problem.in_analysis_variable(members, passive)
        X = z - z.mean(axis=0)
        center = z.mean(axis=0) + jnp.sum(weights * X, axis=0)
        if problem.change is None:
            return center
        # The state's mean depends on the spread too, which narrows here as it does at the end.
        before, after = spread(ahead.stack[:, 0]), spread(analyzed)
        return to_state(center + X * after / jnp.where(before > 0, before, jnp.inf)).mean(axis=0)

    return window.run(problem.move_members, start, mean, "step")[1]
