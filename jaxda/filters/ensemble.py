"""The cycle that all ensemble Kalman filters share. Each supplies only its update."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.arguments.layout import Leaves
from jaxda.arguments.settings import choice, count
from jaxda.cycling import spread
from jaxda.cycling.change import ChangeOfVariable, checked_change
from jaxda.cycling.method import Estimate, Info, Method, Status
from jaxda.cycling.problem import Problem
from jaxda.cycling.schedule import Cycle
from jaxda.cycling.window import Window
from jaxda.filters.base import gaussian_info
from jaxda.filters.forecast import Forecast
from jaxda.filters.inflation import Evidence, Inflation, checked_inflation
from jaxda.filters.innovations import Innovations
from jaxda.filters.mixing import in_analysis_variable, random_key, rotated, variance
from jaxda.filters.neighborhoods import Neighborhoods, find_neighborhoods, require_fit
from jaxda.filters.within import windowed_info
from jaxda.grids.localization import Localization
from jaxda.linalg.transform import Fit
from jaxda.linalg.trees import PyTree, replace, select
from jaxda.observations.container import Observations
from jaxda.observations.networks import at_time


class EnsembleState(NamedTuple):
    """Flat members (N, n), what each inflation scheme remembers, and the passive leaves."""

    members: Array
    memory: tuple[PyTree, ...]
    passive: Leaves = ()


class EnsembleFilter(Method):
    """Forecast every member, update, inflate, and rotate."""

    members: int = eqx.field(static=True)
    inflation: Any
    rotate: bool = eqx.field(static=True)
    localization: Localization | None
    change_of_variable: ChangeOfVariable | None
    replace_failed: bool = eqx.field(static=True)
    window: int | None = eqx.field(static=True)
    _near: Neighborhoods | None
    _watches_spread: ClassVar[bool] = True
    _reuses_covariance: ClassVar[bool] = False
    _carries_passive: ClassVar[bool] = True
    _accepts_padding: ClassVar[bool] = True
    _pays_for_places: ClassVar[bool] = True

    def __init__(
        self,
        *,
        members: int,
        inflation: Any = 1.0,
        rotate: bool = False,
        localization: Localization | None = None,
        change_of_variable: ChangeOfVariable | None = None,
        replace_failed: bool = False,
        window: int | None = None,
    ) -> None:
        self.window = None if window is None else count("window", window)
        self.change_of_variable = checked_change(change_of_variable)
        self.replace_failed = bool(choice("replace_failed", replace_failed, (False, True)))
        self.members = count("members", members, least=2)
        self.inflation = checked_inflation(inflation)
        self.rotate = bool(choice("rotate", rotate, (False, True)))
        if localization is not None and not isinstance(localization, Localization):
            raise TypeError(
                "localization must be jaxda.Localization(grid, half_width=...), not "
                f"{localization!r:.60}"
            )
        self.localization, self._near = localization, None

    @abc.abstractmethod
    def update(self, X: Array, seen: Innovations, problem: Problem) -> tuple[Array, Fit]:
        """The analysis members minus the forecast mean, from anomalies X (N, copies, n)."""

    def update_with_weights(
        self, X: Array, seen: Innovations, problem: Problem
    ) -> tuple[Array, Fit, Callable[[], Array]]:
        """`update`, and on demand the weight of each anomaly in the mean's increment, like X.

        An update is linear in X, and takes each variable alone: they are that mean's gradient.
        """
        weights = jax.grad(lambda X: self.update(X, seen, problem)[0].mean(axis=0).sum())
        return *self.update(X, seen, problem), lambda: weights(X)

    def neighbor_lists(self) -> tuple[str, ...]:
        """The fields of `Neighborhoods` that a localized update reads."""
        return ("of_points",)

    def prepare(self, problem: Problem, observations: Observations) -> Self:
        problem = problem.analyzed()
        inflation = tuple(
            one.prepare(problem) if isinstance(one, Inflation) else one for one in self._schemes
        )
        prepared = replace(self, inflation=inflation)
        if self.localization is None:
            return prepared
        require_fit(self.localization, problem, observations, self.neighbor_lists())
        return prepared if self.window else prepared._with_lists(problem, observations, None)

    def plan(self, steps: np.ndarray, origin: int) -> Cycle | Window:
        if self.window is None:
            return Cycle.plan(steps, origin)
        return Window.plan(steps, origin, self.window, self.window)

    def _planned(self, problem: Problem, observations: Observations, cycles: Any) -> Self:
        if self.window is None or self.localization is None:
            return self
        return self._with_lists(problem.analyzed(), observations, cycles)

    def _with_lists(
        self, problem: Problem, observations: Observations, windows: Window | None
    ) -> Self:
        assert self.localization is not None
        kinds = self.neighbor_lists()
        near = find_neighborhoods(self.localization, problem, observations, kinds, windows)
        # The cutoff has done its work. As a static field, it would compile each new one afresh.
        localization = replace(self.localization, cutoff=math.inf, _is_cutoff_given=True)
        return replace(self, localization=localization, _near=near)

    def initialize(self, problem: Problem) -> EnsembleState:
        memory = (one.initialize() if isinstance(one, Inflation) else None for one in self._schemes)
        return EnsembleState(
            problem.first_members(self.members), tuple(memory), problem.first_passive(self.members)
        )

    def cycle(
        self, state: EnsembleState, cycle: Any, problem: Problem
    ) -> tuple[EnsembleState, Info]:
        if self.window is None:
            state, _, info = self.cycle_with_past(state, None, cycle, problem)
            return state, info
        start, near = (state.members, state.passive), self._near and self._near.of_window(cycle)
        forecast = Forecast.through(cycle, start, near, self.replace_failed, problem)
        state, _, info, weights = self._analyze(state, forecast, cycle, problem)
        return state, windowed_info(info, forecast, start, state.members, weights, cycle, problem)

    def cycle_with_past(
        self, state: EnsembleState, past: Array | None, cycle: Cycle, problem: Problem
    ) -> tuple[EnsembleState, Array, Info]:
        """One cycle, which also updates the members' earlier states, (N, lag, n)."""
        start, near = (state.members, state.passive), at_time(self._near, cycle.index)
        forecast = Forecast.to(cycle, start, past, near, self.replace_failed, problem)
        return self._analyze(state, forecast, cycle, problem)[:3]

    def _analyze(
        self, state: EnsembleState, ahead: Forecast, cycle: Any, problem: Problem
    ) -> tuple[EnsembleState, Array, Info, Callable[[], Array]]:
        layout, stack, passive = problem.layout, ahead.stack, ahead.passive
        batch: Any  # a `Joined` offers all that is read of a `Batch` here
        d, Y, batch, near, _ = ahead.seen
        diagnostics: dict[str, Array] = {}
        status: Array | int = 0
        if ahead.has_failed is not None:
            diagnostics["replaced"] = ahead.has_failed
            status |= jnp.where(ahead.has_failed.any(), int(Status.MEMBERS_REPLACED), 0)
        forecast, (z, to_state) = stack[:, 0], in_analysis_variable(stack, passive, problem)
        means = z.mean(axis=0)
        X = z - means

        moved, fit, weights = self.update_with_weights(X, ahead.seen, problem.analyzed())
        shifts = moved.mean(axis=0)
        evidence = Evidence(X[:, 0], d, jnp.sum(Y**2, axis=0), batch.observed.sum())
        anomalies, memory = self._inflate(moved - shifts, state.memory, evidence, cycle, problem)
        if self.rotate:
            anomalies = rotated(anomalies, random_key(problem, cycle.end, 0), problem)
        is_observed, updated = evidence.observed > 0, means + shifts + anomalies
        stack, memory = select(is_observed, (to_state(updated), memory), (stack, state.memory))
        members = problem.shard(stack[:, 0], 0)

        if factors := [one for one in memory if one is not None]:
            diagnostics["inflation"] = jnp.stack(factors).prod()
        earlier = problem.in_analysis_variable(state.members, state.passive)[0]
        final = select(is_observed, updated, z)[:, 0]

        def measured() -> spread.Stages:
            before, *rest = (variance(each) for each in (earlier, z[:, 0], moved[:, 0], final))
            return spread.Stages(earlier.mean(axis=0), before, means[0], *rest)

        stages = measured()
        status |= spread.status(measured, batch, evidence.variance, cycle, problem)
        if near is not None and self.localization is not None:
            diagnostics["truncated"] = near.truncated
            status |= near.status(self.localization)
        # Without a change of variable the mean is known exactly, whatever the inflation.
        exact = (means + jnp.where(is_observed, shifts, 0))[0]
        info = gaussian_info(
            batch,
            fit,
            forecast=forecast.mean(axis=0) if problem.change else means[0],
            analysis=members.mean(axis=0) if problem.change else exact,
            forecast_variance=variance(forecast) if problem.change else stages.forecast,
            variance=variance(members) if problem.change else stages.inflated,
            departure=d,
            departure_variance=1 + evidence.variance,
            status=status,
            diagnostics=diagnostics,
            optional={
                "ensemble": lambda: layout.unflatten(members, passive),
                "forecast_ensemble": lambda: layout.unflatten(forecast, passive),
                "forecast_equivalent_variance": lambda: variance(ahead.predicted),
            },
        )
        info = replace(info, observations=ahead.observations)
        return EnsembleState(members, memory, passive), stack[:, 1:], info, weights

    def _change(self) -> ChangeOfVariable | None:
        return self.change_of_variable

    def _estimates(self, state: EnsembleState) -> tuple[Estimate, ...]:
        return (
            Estimate(
                state.members,
                has_noise=True,
                change_of_variable=self.change_of_variable,
                passive=state.passive,
            ),
        )

    @property
    def _schemes(self) -> tuple[Any, ...]:
        return self.inflation if isinstance(self.inflation, tuple) else (self.inflation,)

    def _inflate(
        self, stack: Array, memory: PyTree, evidence: Evidence, cycle: Any, problem: Problem
    ) -> tuple[Array, PyTree]:
        anomalies, memory = stack[:, 0], list(memory)
        for i, scheme in enumerate(self._schemes):
            if isinstance(scheme, Inflation):
                key = None if problem.key is None else random_key(problem, cycle.end, 2 + i)
                anomalies, memory[i] = scheme.apply(anomalies, memory[i], evidence, key)
            else:
                anomalies = scheme * anomalies
        return jnp.hstack([anomalies[:, None], stack[:, 1:]]), tuple(memory)
