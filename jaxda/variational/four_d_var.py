"""Strong-constraint 4D-Var."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxda.covariances import Diagonal
from jaxda.cycling.change import ChangeOfVariable
from jaxda.cycling.problem import Problem
from jaxda.cycling.schedule import Step
from jaxda.cycling.sharding import Fields, is_pointwise
from jaxda.cycling.window import Window
from jaxda.linalg.layout import Layout, Leaves, Parts
from jaxda.linalg.settings import count
from jaxda.linalg.trees import PyTree, flatten, size_of
from jaxda.models.loops import Checkpoint, repeat
from jaxda.observations.batch import Batch
from jaxda.observations.container import ObservationType
from jaxda.observations.errors import Reduced
from jaxda.observations.prediction import is_default
from jaxda.variational.base import AnalysisCost, Run, Term, checked_terms
from jaxda.variational.coarse import Coarse
from jaxda.variational.cost import Outputs
from jaxda.variational.descent import LBFGS, as_minimizer
from jaxda.variational.posterior import Posterior
from jaxda.variational.windowed import WindowCost, Windowed, along, at


class FourDVar(Windowed):
    """In each window, minimize J = |v|^2 / 2 + sum over k of Jo_k(x_k), from x_0 = xb + L v.

    The model is taken as perfect, so Q is not used. B = L L^T is the prior's in every window, and
    xb comes from the window before.

    window: its length W in model steps. Windows are (0, W], (W, 2W], ...; step 0 is in the first.
        The model runs to the end of the last one, even if that is past the last observation.
    minimizer: `LBFGS`, `GaussNewton`, `Newton`, `Optax` or an optax optimizer.
    shift: if less than W, windows overlap, and end at shift, 2 shift, ... Each takes only the
        observations of its last `shift` steps, so that none is used twice.
    stages: minimize so many times, each from the last minimum, over a growing share of the
        window's observations. This follows one minimum where the cost has many. The diagnostics
        are those of the last stage.
    checkpoint: what the adjoint stores, as in `rollout`. By default, everything if the
        trajectory has under a million values, and otherwise one state a step.
    terms: extra terms of the cost, by name: scalar functions of the window's states on a leading
        axis, or for 3D-Var of the state. They get None for passive leaves.
    change_of_variable: analyze a function of the state, such as its logarithm.
    background_term: if False, Jb is left out, and B only preconditions the search.
    posterior: how "variance" and "samples", at the end of each cycle, are found when saved.

    Diagnostics: "terms" at the analysis, "iterations", "evaluations", "stop" and
    "gradient_reduction". Saving "history" keeps each cycle's `Record.history`, and "trajectory"
    every analyzed step of each window.
    """

    def __init__(
        self,
        *,
        window: int,
        minimizer: Any = None,
        shift: int | None = None,
        stages: int = 1,
        checkpoint: Checkpoint | None = None,
        terms: Mapping[str, Term] | None = None,
        change_of_variable: ChangeOfVariable | None = None,
        background_term: bool = True,
        posterior: Posterior | None = None,
    ) -> None:
        self.window = count("window", window)
        self.shift = self.window if shift is None else count("shift", shift)
        self.minimizer = LBFGS() if minimizer is None else as_minimizer(minimizer)
        self.stages, self.checkpoint, self.terms = stages, checkpoint, checked_terms(terms)
        self.change_of_variable, self.background_term = change_of_variable, background_term
        self.posterior = posterior or Posterior()

    def initialize(self, problem: Problem) -> PyTree:
        cost = StrongCost(self, None, None, problem)
        return cost.stored(cost.sharded(problem.layout.split(problem.prior.mean)))

    def migrate(self, stored: list[Array], like: list[Any]) -> list[Array]:
        # Across devices the leaves are kept apart, and on one they are flat.
        if len(stored) == len(like) > 1 or size_of(stored) != size_of(like):
            return stored
        flat = flatten(stored)
        return list(Layout(like).unpack(flat)) if flat.dtype == Layout(like).dtype else stored

    def _cost(self, state: PyTree, cycle: Window, problem: Problem) -> AnalysisCost:
        return (_FieldCost if _is_by_field(problem) else StrongCost)(self, state, cycle, problem)


class StrongCost(WindowCost):
    """The control fixes the first state and the step. `state` is the background at the start."""

    @property
    def zero(self) -> Array:
        return jnp.zeros(self.problem.covariance.control_size, self.problem.layout.dtype)

    @property
    def identity_terms(self) -> tuple[str, ...]:
        return ("Jb",) if self.method.background_term else ()

    def stored(self, state: Parts) -> Array | Parts:
        is_one_vector = [len(shape) for shape in self.problem.layout.shapes] == [1]
        return self.problem.stored(state) if self.fields is None or is_one_vector else state

    def unpack(self, control: Array) -> tuple[Outputs, Parts, Step]:
        """The form's own outputs, the first state, and the step."""
        return {"Jb": control}, self.first_state(self.state, control), self.step

    def states(self, control: Array) -> Parts:
        _, first, step = self.unpack(control)
        return self.integrate(step, first)

    def outputs(self, control: Array) -> Outputs:
        own, first, step = self.unpack(control)
        window, flat = self.cycle, self.problem.layout.flat
        if self.method.terms:
            states = self.integrate(step, first)
            return self.outputs_at(own, at(states, window.offsets), lambda: flat(states))

        def residuals(x: Parts, place: Array) -> list[PyTree]:
            return self.residuals(window.at(window.observations, place), x)

        _, found = window.run(step, first, residuals, self.checkpoint)
        return self.named(own, found, lambda: flat(self.states(control)))

    def coarse_outputs(self, control: Array, coarse: Coarse) -> Outputs:
        (own, first, _), layout = self.unpack(control), self.problem.layout
        full = self.states(jax.lax.stop_gradient(control))
        small = self.integrate(coarse.step, coarse.restricted(first, layout))

        def attached(full: Parts, small: PyTree) -> Array:
            return coarse.attach(first, layout.flat(full), small, layout)

        seen, rough = at((full, small), self.cycle.offsets)
        observed = layout.parts(attached(seen, rough), seen.passive)
        return self.outputs_at(own, observed, lambda: attached(full, small))

    def run(self, control: Array) -> Run:
        own, first, step = self.unpack(control)
        window, flat = self.cycle, self.problem.layout.flat
        end, observed = window.run(step, first, lambda x, _: x, self.checkpoint)
        # An operator may be undefined at the zeros in the unused places.
        observed = jax.tree.map(
            lambda xs, x: jnp.where(along(window.rows >= 0, xs), xs, x), observed, end
        )
        following = end
        if window.shift < window.length:
            following = repeat(
                window.held(step), first, window.start, window.shift, self.checkpoint
            )
        outputs = self.outputs_at(own, observed, lambda: flat(self.states(control)))
        optional = {"trajectory": lambda: self.trajectory(control)}
        return Run(outputs, observed, end, self.stored(following), optional)


def _is_by_field(problem: Problem) -> bool:
    is_cut = Fields.of(problem.layout, problem.mesh) is not None
    return is_cut and problem.change is None and is_pointwise(problem.covariance)


def _is_plain(kind: ObservationType) -> bool:
    return is_default(kind.operator) and type(kind.error) is Diagonal and kind.period is None


class _FieldCost(StrongCost):
    """Across devices, with a diagonal B. It forms no flat state, which would mix their shares."""

    @property
    def zero(self) -> Array:
        assert self.fields is not None
        return jnp.zeros(self.fields.control_size(self.problem.layout), self.problem.layout.dtype)

    def first_state(self, background: Array | Parts, control: Array) -> Parts:
        assert self.fields is not None
        layout = self.problem.layout
        std = self.problem.covariance.sqrt(jnp.ones(layout.size, layout.dtype))
        increments = map(jnp.multiply, self._leaves(std), self.fields.deal(control, layout))
        return self.sharded(layout.added(layout.parts(background), tuple(increments)))

    def residuals(self, batch: Batch, state: Parts) -> list[PyTree]:
        found = super().residuals(batch, state)
        if any(self.problem.layout.is_complex):
            return found

        def by_leaf(y: Array, error: Reduced) -> PyTree:
            leaves = map(self._leaves, (y, error.root, error.observed))
            return [
                jnp.where(seen, y - x, 0) / std
                for x, y, std, seen in zip(state.active, *leaves, strict=True)
            ]

        types = zip(batch.types, batch.split(batch.values), batch.errors, found, strict=True)
        return [
            by_leaf(y, error) if _is_plain(kind) else residual for kind, y, error, residual in types
        ]

    def _leaves(self, vector: Array) -> Leaves:
        """Of an input, which every device has whole and cuts for itself."""
        assert self.fields is not None
        return self.problem.layout.real_leaves(self.fields.replicated(vector))
