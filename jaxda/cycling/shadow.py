"""Passive leaves for a method that knows only flat states, as a user's own may."""

from typing import Self

import numpy as np
from jax import Array

from jaxda.cycling.method import Info, Method
from jaxda.cycling.problem import Carried, Problem
from jaxda.cycling.schedule import Cycle
from jaxda.cycling.window import Window
from jaxda.linalg.trees import PyTree, replace
from jaxda.models.forced import Member
from jaxda.observations.container import Observations


class Shadowed(Method):
    """The method, and a run of the model from its last analysis to supply the passive leaves.

    That run is made anew up to each step. For a clock or a mask it compiles to almost nothing.
    """

    method: Method

    def prepare(self, problem: Problem, observations: Observations) -> Self:
        return replace(self, method=self.method.prepare(problem, observations))

    def plan(self, steps: np.ndarray, origin: int) -> Cycle:
        cycles = self.method.plan(steps, origin)
        if isinstance(cycles, Window):
            raise TypeError(
                f"{type(self.method).__name__} works in windows of flat states, and cannot carry "
                "passive leaves: keep them in the model, or make them floats with a std of 0"
            )
        return cycles

    def initialize(self, problem: Problem) -> tuple[PyTree, Carried]:
        return self.method.initialize(problem), (problem.mean, problem.layout.passive)

    def cycle(self, state: PyTree, cycle: Cycle, problem: Problem) -> tuple[PyTree, Info]:
        def move(state: Carried, k: Array) -> Carried:
            key = None if problem.key is None else problem.cycle_key(k)
            return problem.move(state, k, Member(0 * k, 1, key))

        def passive_at(k: Array) -> PyTree:
            return replace(cycle, end=k, stride=1, is_regular=False).advance(move, state[1])[1]

        batch = cycle.observations.given(cycle.advance(move, state[1])[1])
        own, info = self.method.cycle(
            state[0], replace(cycle, observations=batch), replace(problem, passive_at=passive_at)
        )
        carried = problem.layout.flat(info.analysis), batch.layout.passive
        analysis, forecast = map(batch.layout.parts, (info.analysis, info.forecast))
        return (own, carried), replace(info, analysis=analysis, forecast=forecast)

    def finish(self, state: PyTree, history: PyTree, problem: Problem) -> dict[str, PyTree]:
        return self.method.finish(state[0], history, problem)
