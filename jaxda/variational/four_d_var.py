"""Strong-constraint 4D-Var."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxda.cycling.change import ChangeOfVariable
from jaxda.cycling.problem import Problem
from jaxda.cycling.schedule import Step
from jaxda.cycling.window import Window
from jaxda.linalg.settings import count
from jaxda.linalg.trees import PyTree
from jaxda.models.loops import Checkpoint, repeat
from jaxda.variational.base import AnalysisCost, Run, Term, checked_terms
from jaxda.variational.coarse import Coarse
from jaxda.variational.cost import Outputs
from jaxda.variational.descent import LBFGS, as_minimizer
from jaxda.variational.posterior import Posterior
from jaxda.variational.windowed import WindowCost, Windowed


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
        axis, or for 3D-Var of the state.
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

    def initialize(self, problem: Problem) -> Array:
        return problem.shard(problem.mean, 0)

    def _cost(self, state: Array, cycle: Window, problem: Problem) -> AnalysisCost:
        return StrongCost(self, state, cycle, problem)


class StrongCost(WindowCost):
    """The control fixes the first state and the step. `state` is the background at the start."""

    @property
    def zero(self) -> Array:
        return jnp.zeros(self.problem.covariance.control_size, self.problem.layout.dtype)

    @property
    def identity_terms(self) -> tuple[str, ...]:
        return ("Jb",) if self.method.background_term else ()

    def unpack(self, control: Array) -> tuple[Outputs, Array, Step]:
        """The form's own outputs, the first state, and the step."""
        return {"Jb": control}, self.first_state(self.state, control), self.step

    def states(self, control: Array) -> Array:
        _, first, step = self.unpack(control)
        return self.integrate(step, first)

    def outputs(self, control: Array) -> Outputs:
        own, first, step = self.unpack(control)
        window = self.cycle
        if self.method.terms:
            states = self.integrate(step, first)
            return self.outputs_at(own, states[window.offsets], lambda: states)

        def residual(x: Array, place: Array) -> Array:
            return window.at(window.observations, place).residual(x)

        _, residuals = window.run(step, first, residual, self.checkpoint)
        return self.named(own, residuals, lambda: self.states(control))

    def coarse_outputs(self, control: Array, coarse: Coarse) -> Outputs:
        own, first, _ = self.unpack(control)
        full = self.states(jax.lax.stop_gradient(control))
        small = self.integrate(coarse.step, coarse.restricted(first, self.problem.layout))
        attach = functools.partial(coarse.attach, first, layout=self.problem.layout)
        observed = attach(*jax.tree.map(lambda x: x[self.cycle.offsets], (full, small)))
        return self.outputs_at(own, observed, lambda: attach(full, small))

    def run(self, control: Array) -> Run:
        own, first, step = self.unpack(control)
        window = self.cycle
        end, observed = window.run(step, first, lambda x, _: x, self.checkpoint)
        # An operator may be undefined at the zeros in the unused places.
        observed = jnp.where((window.rows >= 0)[:, None], observed, end)
        following: PyTree = end
        if window.shift < window.length:
            following = repeat(
                window.held(step), first, window.start, window.shift, self.checkpoint
            )
        outputs = self.outputs_at(own, observed, lambda: self.states(control))
        return Run(
            outputs, observed, end, following, {"trajectory": lambda: self.trajectory(control)}
        )
