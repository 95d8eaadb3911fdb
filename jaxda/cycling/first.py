"""A prior whose first covariance differs from the one that later cycles use."""

import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxda.arguments.settings import is_concrete
from jaxda.cycling.problem import Problem
from jaxda.cycling.schedule import Cycle
from jaxda.cycling.window import Window
from jaxda.linalg.trees import PyTree, replace, same_structure
from jaxda.observations.container import Observations


def marked(
    problem: Problem, cycles: Cycle | Window, observations: Observations, is_fresh: bool
) -> Problem:
    """With `first_end`. As an array, it lets the later parts of a run share the first's program."""
    if problem.prior.first is None:
        return problem
    end = int(cycles.end[0])
    if is_fresh and is_concrete(observations.values):
        times = np.searchsorted(observations.steps, end, "right")
        if np.isnan(np.asarray(observations.values)[:times]).all():
            warnings.warn(
                f"the first cycle, up to step {end}, has no observations, so the first covariance "
                "is never used: begin the run later, or lengthen the window",
                stacklevel=3,
            )
    return replace(problem, first_end=np.asarray(end if is_fresh else -1, np.int32))


def with_own_covariance(
    function: Callable[[Problem], PyTree], problem: Problem, cycle: Cycle | Window
) -> PyTree:
    """function(the problem with this cycle's B). It is traced once if both have one structure."""
    first, usual = problem.prior.first, problem.prior.covariance
    if first is None:
        return function(problem)

    def given(B: Any) -> PyTree:
        return function(replace(problem, prior=replace(problem.prior, covariance=B, first=None)))

    def pick(a: Any, b: Any) -> Any:
        return a if _is_same(a, b) else jnp.where(is_first, a, b)

    is_first = cycle.end == problem.first_end
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(usual), strict=True)
    if same_structure(first, usual) and all(_is_alike(a, b) for a, b in pairs):
        return given(jax.tree.map(pick, first, usual))
    return jax.lax.cond(is_first, lambda: given(first), lambda: given(usual))


def _is_same(a: Any, b: Any) -> bool:
    is_traced = any(isinstance(x, jax.Array) for x in (a, b))
    return a is b or (not is_traced and np.array_equal(a, b))


def _is_alike(a: Any, b: Any) -> bool:
    if eqx.is_array(a) and eqx.is_array(b):
        return (a.shape, a.dtype) == (b.shape, b.dtype)
    return _is_same(a, b)
