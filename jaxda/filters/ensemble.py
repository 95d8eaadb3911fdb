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

from jaxda.arguments.layout import Leaves, typical
from jaxda.arguments.settings import choice, count
from jaxda.covariances import Diagonal
from jaxda.cycling import spread
from jaxda.cycling.change import ChangeOfVariable, checked_change
from jaxda.cycling.method import Estimate, Info, Method, Status
from jaxda.cycling.problem import Problem
from jaxda.cycling.schedule import Cycle
from jaxda.filters import failures
from jaxda.filters.base import gaussian_info
from jaxda.filters.inflation import Evidence, Inflation, checked_inflation
from jaxda.filters.neighborhoods import Neighborhoods, find_neighborhoods
from jaxda.grids.localization import Localization
from jaxda.linalg import lapack
from jaxda.linalg.transform import Fit
from jaxda.linalg.trees import PyTree, matmul, replace, select
from jaxda.observations.batch import Batch
from jaxda.observations.container import Observations
from jaxda.observations.networks import at_time


class EnsembleState(NamedTuple):
    """Flat members (N, n), what each inflation scheme remembers, and the passive leaves."""

    members: Array
    memory: tuple[PyTree, ...]
    passive: Leaves = ()


class Innovations(NamedTuple):
    """The ensemble against one time's observations, with zeros in missing slots.

    d is y - mean H(x), (m,), and Y the anomalies of H(x) over sqrt(N - 1), (N, m), both whitened.
    """

    d: Array
    Y: Array
    batch: Batch
    near: Neighborhoods | None
    step: Array


class EnsembleFilter(Method):
    """Forecast every member, update, inflate, and rotate."""

    members: int = eqx.field(static=True)
    inflation: Any
    rotate: bool = eqx.field(static=True)
    localization: Localization | None
    change_of_variable: ChangeOfVariable | None
    replace_failed: bool = eqx.field(static=True)
    _near: Neighborhoods | None
    _watches_spread: ClassVar[bool] = True
    _carries_passive: ClassVar[bool] = True
    _accepts_padding: ClassVar[bool] = True

    def __init__(
        self,
        *,
        members: int,
        inflation: Any = 1.0,
        rotate: bool = False,
        localization: Localization | None = None,
        change_of_variable: ChangeOfVariable | None = None,
        replace_failed: bool = False,
    ) -> None:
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

    def neighbor_lists(self) -> tuple[str, ...]:
        """The fields of `Neighborhoods` that a localized update reads."""
        return ("of_points",)

    def prepare(self, problem: Problem, observations: Observations) -> Self:
        problem = problem.analyzed()
        inflation = tuple(
            one.prepare(problem) if isinstance(one, Inflation) else one for one in self._schemes
        )
        if self.localization is None:
            return replace(self, inflation=inflation)
        kinds = self.neighbor_lists()
        near = find_neighborhoods(self.localization, problem, observations, kinds)
        # The cutoff has done its work. As a static field, it would compile each new one afresh.
        localization = replace(self.localization, cutoff=math.inf, _is_cutoff_given=True)
        return replace(self, inflation=inflation, localization=localization, _near=near)

    def initialize(self, problem: Problem) -> EnsembleState:
        memory = (one.initialize() if isinstance(one, Inflation) else None for one in self._schemes)
        return EnsembleState(
            problem.first_members(self.members), tuple(memory), problem.first_passive(self.members)
        )

    def cycle(
        self, state: EnsembleState, cycle: Cycle, problem: Problem
    ) -> tuple[EnsembleState, Info]:
        state, _, info = self.cycle_with_past(state, None, cycle, problem)
        return state, info

    def cycle_with_past(
        self, state: EnsembleState, past: Array | None, cycle: Cycle, problem: Problem
    ) -> tuple[EnsembleState, Array, Info]:
        """One cycle, which also updates the members' earlier states, (N, lag, n)."""
        layout, own = problem.layout, problem.analyzed()
        forecast, passive = cycle.advance(problem.move_members, (state.members, state.passive))
        stack = forecast[:, None] if past is None else jnp.hstack([forecast[:, None], past])
        diagnostics: dict[str, Array] = {}
        status: Array | int = 0
        if self.replace_failed:
            stack, passive, diagnostics["replaced"] = _mended(stack, passive, cycle, problem)
            status |= jnp.where(diagnostics["replaced"].any(), int(Status.MEMBERS_REPLACED), 0)
        forecast, (z, to_state) = stack[:, 0], _in_analysis_variable(stack, passive, problem)
        means = z.mean(axis=0)
        X, near = z - means, at_time(self._near, cycle.index)
        batch = cycle.observations.given(typical(passive)).screened(forecast.mean(axis=0))
        if near is not None and near.placed is not None:
            batch = batch.only(near.placed)
        predicted = jax.vmap(lambda x, passive: batch.given(passive).predict(x))(forecast, passive)
        predicted = batch.together(predicted)
        center = predicted.mean(axis=0)
        Y = jax.vmap(batch.whiten)(predicted - center) / math.sqrt(self.members - 1)
        d = batch.whiten(batch.values - center)

        moved, fit = self.update(X, Innovations(d, Y, batch, near, cycle.end), own)
        shifts = moved.mean(axis=0)
        evidence = Evidence(X[:, 0], d, jnp.sum(Y**2, axis=0), batch.observed.sum())
        anomalies, memory = self._inflate(moved - shifts, state.memory, evidence, cycle, problem)
        if self.rotate:
            anomalies = _rotated(anomalies, random_key(problem, cycle.end, 0), problem)
        is_observed, updated = evidence.observed > 0, means + shifts + anomalies
        stack, memory = select(is_observed, (to_state(updated), memory), (stack, state.memory))
        members = problem.shard(stack[:, 0], 0)

        if factors := [one for one in memory if one is not None]:
            diagnostics["inflation"] = jnp.stack(factors).prod()
        earlier = problem.in_analysis_variable(state.members, state.passive)[0]
        final = select(is_observed, updated, z)[:, 0]

        def measured() -> spread.Stages:
            before, *rest = (_variance(each) for each in (earlier, z[:, 0], moved[:, 0], final))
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
            forecast_variance=_variance(forecast) if problem.change else stages.forecast,
            variance=_variance(members) if problem.change else stages.inflated,
            departure=d,
            departure_variance=1 + evidence.variance,
            status=status,
            diagnostics=diagnostics,
            optional={
                "ensemble": lambda: layout.unflatten(members, passive),
                "forecast_ensemble": lambda: layout.unflatten(forecast, passive),
                "forecast_equivalent_variance": lambda: _variance(predicted),
            },
        )
        return EnsembleState(members, memory, passive), stack[:, 1:], info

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
        self, stack: Array, memory: PyTree, evidence: Evidence, cycle: Cycle, problem: Problem
    ) -> tuple[Array, PyTree]:
        anomalies, memory = stack[:, 0], list(memory)
        for i, scheme in enumerate(self._schemes):
            if isinstance(scheme, Inflation):
                key = None if problem.key is None else random_key(problem, cycle.end, 2 + i)
                anomalies, memory[i] = scheme.apply(anomalies, memory[i], evidence, key)
            else:
                anomalies = scheme * anomalies
        return jnp.hstack([anomalies[:, None], stack[:, 1:]]), tuple(memory)


def _variance(members: Array) -> Array:
    return jnp.sum((members - members.mean(axis=0)) ** 2, axis=0) / (len(members) - 1)


def _in_analysis_variable(
    stack: Array, passive: Leaves, problem: Problem
) -> tuple[Array, Callable[[Array], Array]]:
    """`Problem.in_analysis_variable`, for copies of each member, (N, copies, n)."""
    if problem.change is None:
        return stack, lambda z: z
    N, copies, n = stack.shape
    repeated = tuple(jnp.repeat(x, copies, axis=0) for x in passive)
    z, back = problem.in_analysis_variable(stack.reshape(-1, n), repeated)
    return z.reshape(N, copies, -1), lambda z: back(z.reshape(N * copies, -1)).reshape(stack.shape)


def _mended(
    stack: Array, passive: Leaves, cycle: Cycle, problem: Problem
) -> tuple[Array, Leaves, Array]:
    """With the failed members drawn anew, earlier states included; and which those were."""
    has_failed = failures.failed((stack[:, 0], passive), cycle.observations)
    # A filter that was given its members needs no key otherwise.
    keyed = problem if problem.key is not None else replace(problem, key=jax.random.key(0))

    def mend(members: tuple[Array, Leaves]) -> tuple[Array, Leaves]:
        stack, passive = failures.copied(members, has_failed)
        z, to_state = _in_analysis_variable(stack, passive, problem)
        z = failures.redrawn(z, has_failed, random_key(keyed, cycle.end, 2**16))
        return jnp.where(has_failed[:, None, None], to_state(z), stack), passive

    stack, passive = jax.lax.cond(has_failed.any(), mend, lambda x: x, (stack, passive))
    return stack, passive, has_failed


def random_key(problem: Problem, step: Array, purpose: int) -> Array:
    """Purposes: 0 the rotation, 1 perturbed observations, from 2 inflation, 2^16 new members."""
    return jax.random.fold_in(problem.cycle_key(step), purpose)


def has_independent_errors(observations: Observations) -> bool:
    return all(isinstance(kind.error, Diagonal) for kind in observations.types)


def by_column(array: Array, problem: Problem) -> Array:
    """(N, k) with members across devices -> columns across devices, padded with zeros."""
    if problem.mesh is None:
        return array
    padded = jnp.pad(array, ((0, 0), (0, -array.shape[1] % problem.mesh.size)))
    return problem.shard(problem.shard(padded, 0), 1)


def mix_members(function: Any, X: Array, problem: Problem) -> Array:
    """Apply a function that combines members, (N, k) -> (N, k), to X (N, ...)."""
    flat = X.reshape(len(X), -1)
    mixed = problem.shard(problem.shard(function(by_column(flat, problem)), 1), 0)
    return mixed[:, : flat.shape[1]].reshape(X.shape)


def _rotated(anomalies: Array, key: Array, problem: Problem) -> Array:
    """Mix the anomalies by a uniformly random orthogonal matrix that keeps their mean at zero."""
    N = len(anomalies)
    Q, R = lapack.qr(jax.random.normal(key, (N - 1, N - 1), anomalies.dtype))
    Q = Q * jnp.where(jnp.diag(R) < 0, -1, 1)
    # Columns that are orthonormal, and orthogonal to the vector of ones: a Householder reflection.
    v = (N**-0.5 - (np.arange(N) == 0)).astype(Q.dtype)
    basis = jnp.eye(N, dtype=Q.dtype)[:, 1:] - jnp.outer(v, 2 * v[1:] / (v @ v))
    rotation = matmul(basis, Q, basis.T)
    return mix_members(lambda X: matmul(rotation, X), anomalies, problem)
