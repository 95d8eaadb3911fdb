"""The cycle that all ensemble Kalman filters share. Each supplies only its update."""

import abc
import math
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.covariances import Diagonal
from jaxda.cycling import spread
from jaxda.cycling.method import Estimate, Info, Method
from jaxda.cycling.problem import Problem
from jaxda.cycling.schedule import Cycle
from jaxda.filters.base import gaussian_info
from jaxda.filters.inflation import Evidence, Inflation, checked_inflation
from jaxda.filters.neighborhoods import Neighborhoods, find_neighborhoods
from jaxda.grids.localization import Localization
from jaxda.linalg import lapack
from jaxda.linalg.settings import choice, count
from jaxda.linalg.transform import Fit
from jaxda.linalg.trees import PyTree, matmul, replace, select
from jaxda.observations.batch import Batch
from jaxda.observations.container import Observations
from jaxda.observations.networks import at_time


class Ensemble(NamedTuple):
    """Flat members (N, n), and what each inflation scheme remembers."""

    members: Array
    memory: tuple[PyTree, ...]


class Departures(NamedTuple):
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
    _near: Neighborhoods | None
    _watches_spread: ClassVar[bool] = True

    def __init__(
        self,
        *,
        members: int,
        inflation: Any = 1.0,
        rotate: bool = False,
        localization: Localization | None = None,
    ) -> None:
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
    def update(self, X: Array, seen: Departures, problem: Problem) -> tuple[Array, Fit]:
        """The analysis members minus the forecast mean, from anomalies X (N, copies, n)."""

    def neighbor_lists(self) -> tuple[str, ...]:
        """The fields of `Neighborhoods` that a localized update reads."""
        return ("of_points",)

    def prepare(self, problem: Problem, observations: Observations) -> Self:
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

    def initialize(self, problem: Problem) -> Ensemble:
        memory = (one.initialize() if isinstance(one, Inflation) else None for one in self._schemes)
        return Ensemble(problem.first_members(self.members), tuple(memory))

    def cycle(self, state: Ensemble, cycle: Cycle, problem: Problem) -> tuple[Ensemble, Info]:
        state, _, info = self.cycle_with_past(state, None, cycle, problem)
        return state, info

    def cycle_with_past(
        self, state: Ensemble, past: Array | None, cycle: Cycle, problem: Problem
    ) -> tuple[Ensemble, Array, Info]:
        """One cycle, which also updates the members' earlier states, (N, lag, n)."""
        forecast = cycle.advance(problem.step_members, state.members)
        stack = forecast[:, None] if past is None else jnp.hstack([forecast[:, None], past])
        means = stack.mean(axis=0)
        X = stack - means
        near = at_time(self._near, cycle.index)
        batch = cycle.observations.screened(means[0])
        if near is not None and near.placed is not None:
            batch = batch.only(near.placed)
        predicted = batch.together(jax.vmap(batch.predict)(forecast))
        center = predicted.mean(axis=0)
        Y = jax.vmap(batch.whiten)(predicted - center) / math.sqrt(self.members - 1)
        d = batch.whiten(batch.values - center)

        moved, fit = self.update(X, Departures(d, Y, batch, near, cycle.end), problem)
        shifts = moved.mean(axis=0)
        evidence = Evidence(X[:, 0], d, jnp.sum(Y**2, axis=0), batch.observed.sum())
        anomalies, memory = self._inflate(moved - shifts, state.memory, evidence, cycle, problem)
        if self.rotate:
            anomalies = _rotated(anomalies, random_key(problem, cycle.end, 0), problem)
        stack, analysis, memory = select(
            evidence.observed > 0,
            (means + shifts + anomalies, (means + shifts)[0], memory),
            (stack, means[0], state.memory),
        )
        members = problem.shard(stack[:, 0], 0)

        factors = [one for one in memory if one is not None]
        diagnostics = {"inflation": jnp.stack(factors).prod()} if factors else {}
        earlier_mean = state.members.mean(axis=0)
        earlier, prior, analyzed, variance = (
            jnp.sum(each**2, axis=0) / (self.members - 1)
            for each in (
                state.members - earlier_mean,
                X[:, 0],
                (moved - shifts)[:, 0],
                members - analysis,
            )
        )
        stages = spread.Stages(earlier_mean, earlier, means[0], prior, analyzed, variance)
        status = spread.status(stages, batch, evidence.variance, cycle, problem)
        if near is not None and self.localization is not None:
            diagnostics["truncated"] = near.truncated
            status |= near.status(self.localization)
        info = gaussian_info(
            batch,
            fit,
            forecast=means[0],
            analysis=analysis,
            forecast_variance=prior,
            variance=variance,
            departure=d,
            departure_variance=1 + evidence.variance,
            status=status,
            diagnostics=diagnostics,
            optional={
                "ensemble": lambda: problem.layout.unflatten(members),
                "forecast_ensemble": lambda: problem.layout.unflatten(forecast),
                "forecast_equivalent_variance": lambda: predicted.var(axis=0, ddof=1),
            },
        )
        return Ensemble(members, memory), stack[:, 1:], info

    def _estimates(self, state: Ensemble) -> tuple[Estimate, ...]:
        return (Estimate(state.members, has_noise=True),)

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


def random_key(problem: Problem, step: Array, purpose: int) -> Array:
    """Purposes: 0 the rotation, 1 perturbed observations, and from 2 the inflation schemes."""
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
