"""Weak-constraint 4D-Var, in three forms."""

from typing import Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxda.covariances import Covariance
from jaxda.cycling.problem import Problem
from jaxda.cycling.schedule import Step
from jaxda.cycling.window import Window
from jaxda.linalg.settings import choice, count
from jaxda.linalg.trees import PyTree
from jaxda.models.loops import scan
from jaxda.observations.container import Observations
from jaxda.variational.base import AnalysisCost, Run
from jaxda.variational.cost import Cost, Outputs
from jaxda.variational.four_d_var import FourDVar, StrongCost
from jaxda.variational.windowed import WindowCost, Windowed


class WeakFourDVar(Windowed):
    """4D-Var with x_(k+1) = M(x_k) + eta_k, and Jq = sum over k of eta_k^T Q^-1 eta_k / 2.

    controls: what the minimizer varies besides the first state.
        "errors": every eta_k = Q^(1/2) w_k.
        "states": the state after every `subwindow` steps, and the errors within. Sub-windows then
            run side by side, but the cost is less well conditioned, and Q needs an inverse. The
            minimum is that of "errors".
        "forcing": one eta, added after every step of the window. Q is its covariance about the
            previous window's estimate, which starts at 0, so that a steady bias is learned.

    Where windows overlap, the errors that the last one found are the background of those steps, so
    that each window starts from the last one's whole trajectory.

    The other options are those of `FourDVar`. Saving "model_error" keeps each window's estimate:
    (W, ...) for "errors" and "states", and one state for "forcing".
    """

    controls: str = eqx.field(static=True)
    subwindow: int = eqx.field(static=True)

    def __init__(
        self,
        *,
        window: int,
        controls: Literal["errors", "states", "forcing"] = "errors",
        subwindow: int = 1,
        **options: Any,
    ) -> None:
        for name, value in vars(FourDVar(window=window, **options)).items():
            setattr(self, name, value)
        self.controls = choice("controls", controls, tuple(_FORMS))
        self.subwindow = count("subwindow", subwindow)
        if window % subwindow or (subwindow > 1 and controls != "states"):
            raise ValueError(f'subwindow must divide the window ({window}), with controls="states"')

    def prepare(self, problem: Problem, observations: Observations) -> Self:
        if problem.model_error is None:
            raise ValueError(
                "weak-constraint 4D-Var needs Q: pass model_error=, or use FourDVar for a perfect "
                "model"
            )
        return self

    def initialize(self, problem: Problem) -> PyTree:
        """The background at the window's start, and that of the model errors if it is not 0."""
        mean = problem.shard(problem.mean, 0)
        if self.controls == "forcing":
            return mean, jnp.zeros_like(mean)
        overlap = self.window - self.shift
        return (mean, jnp.zeros((overlap, len(mean)), mean.dtype)) if overlap else mean

    def migrate(self, stored: list[Array], like: list[Any]) -> list[Array]:
        # The first release kept no errors for overlapping windows.
        if self.controls != "forcing" and (len(stored), len(like)) == (1, 2):
            return [*stored, jnp.zeros(like[1].shape, like[1].dtype)]
        return stored

    def _cost(self, state: PyTree, cycle: Window, problem: Problem) -> AnalysisCost:
        return _FORMS[self.controls](self, state, cycle, problem)


def _split(cost: AnalysisCost, control: Array) -> tuple[Array, Array, Covariance]:
    """v, the controls of the model errors with a row each, and Q."""
    Q, size = cost.problem.model_error, cost.problem.covariance.control_size
    assert Q is not None
    return control[:size], control[size:].reshape(-1, Q.control_size), Q


def _zero(cost: AnalysisCost, errors: int) -> Array:
    B, Q = cost.problem.covariance, cost.problem.model_error
    assert Q is not None
    return jnp.zeros(B.control_size + errors * Q.control_size, cost.problem.layout.dtype)


class _ForcingCost(StrongCost):
    """`state` holds the background, and the forcing that the last window found."""

    @property
    def zero(self) -> Array:
        return _zero(self, 1)

    @property
    def identity_terms(self) -> tuple[str, ...]:
        return ("Jb", "Jq") if self.method.background_term else ()

    def forcing(self, control: Array) -> Array:
        _, w, Q = _split(self, control)
        return self.state[1] + Q.sqrt(w[0])

    def unpack(self, control: Array) -> tuple[Outputs, Array, Step]:
        (v, w, _), eta = _split(self, control), self.forcing(control)
        first = self.first_state(self.state[0], control)
        return {"Jb": v, "Jq": w}, first, lambda x, k: self.step(x, k) + eta

    def coarse_outputs(self, control: Array, coarse: Any) -> Outputs:
        return Cost.coarse_outputs(self, control, coarse)

    def run(self, control: Array) -> Run:
        run, eta = super().run(control), self.forcing(control)
        optional = {**run.optional, "model_error": lambda: self.problem.layout.unflatten(eta)}
        return run._replace(next_state=(run.next_state, eta), optional=optional)


class _ErrorsCost(WindowCost):
    """One error a step. `state` holds the background of the first state and the first errors."""

    def background(self) -> tuple[Array, Array]:
        """Of the first state, (n,), and of the errors, (W, n)."""
        window = self.cycle
        if window.shift == window.length:
            return self.state, jnp.zeros((window.length, len(self.state)), self.state.dtype)
        return self.state[0], jnp.pad(self.state[1], ((0, window.shift), (0, 0)))

    @property
    def steps(self) -> Array:
        return self.cycle.start + jnp.arange(self.cycle.length, dtype=jnp.int32)

    @property
    def zero(self) -> Array:
        return _zero(self, self.cycle.length)

    @property
    def identity_terms(self) -> tuple[str, ...]:
        return ("Jb", "Jq") if self.method.background_term else ()

    def solve(self, control: Array) -> tuple[Outputs, Array, Array]:
        """The form's own outputs, the trajectory (W + 1, n), and the errors (W, n)."""
        (v, w, Q), (background, known) = _split(self, control), self.background()
        first, errors = self.first_state(background, control), known + self.errors(Q, w)
        states = self.forced(first, self.steps, errors)
        return {"Jb": v, "Jq": w}, jnp.concatenate([first[None], states]), errors

    def errors(self, Q: Covariance, w: Array) -> Array:
        return jnp.where((self.steps >= 0)[:, None], jax.vmap(Q.sqrt)(w), 0)

    def forced(self, first: Array, steps: Array, errors: Array) -> Array:
        def body(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            x = self.cycle.held(self.step)(x, inputs[0]) + inputs[1]
            return x, x

        return scan(body, first, (steps, errors), self.checkpoint)[1]

    def states(self, control: Array) -> Array:
        return self.solve(control)[1]

    def outputs(self, control: Array) -> Outputs:
        return self.run(control).outputs

    def run(self, control: Array) -> Run:
        own, states, errors = self.solve(control)
        observed, unflatten = states[self.cycle.offsets], self.problem.layout.unflatten
        optional = {
            "trajectory": lambda: unflatten(states),
            "model_error": lambda: unflatten(errors),
        }
        outputs = self.outputs_at(own, observed, lambda: states)
        shift = self.cycle.shift
        following = states[shift] if shift == len(errors) else (states[shift], errors[shift:])
        return Run(outputs, observed, states[-1], following, optional)


class _StatesCost(_ErrorsCost):
    """The last row of w in each sub-window sets the state at its end, x = guide + Q^(1/2) w.

    `guide` is the background trajectory there. The error is what that state leaves unexplained.
    """

    guide: Array

    def __init__(
        self, method: WeakFourDVar, state: PyTree, cycle: Window, problem: Problem
    ) -> None:
        self.method, self.state, self.cycle, self.problem = method, state, cycle, problem
        self.horizon = None
        first, known = self.background()
        self.guide = self.forced(first, self.steps, known)[method.subwindow - 1 :: method.subwindow]

    @property
    def identity_terms(self) -> tuple[str, ...]:
        return ()

    def solve(self, control: Array) -> tuple[Outputs, Array, Array]:
        (v, w, Q), (background, known) = _split(self, control), self.background()
        size, first = self.method.subwindow, self.first_state(background, control)
        offsets, known = (x.reshape(-1, size, len(first)) for x in (self.errors(Q, w), known))
        steps, w = self.steps.reshape(-1, size), w.reshape(len(offsets), size, -1)

        moving = steps[:, -1:] >= 0
        ends = jnp.where(moving, self.guide + offsets[:, -1], first)
        starts = jnp.concatenate([first[None], ends[:-1]])
        states = jax.vmap(self.forced)(starts, steps, known + offsets.at[:, -1].set(0))
        gaps = ends - states[:, -1]
        Jq = w.at[:, -1].set(jnp.where(moving, jax.vmap(Q.whiten)(gaps), w[:, -1]))

        states, errors = states.at[:, -1].set(ends), known + offsets.at[:, -1].set(gaps)
        trajectory = jnp.concatenate([first[None], states.reshape(-1, len(first))])
        return {"Jb": v, "Jq": Jq}, trajectory, errors.reshape(-1, len(first))


_FORMS: dict[str, Any] = {"errors": _ErrorsCost, "states": _StatesCost, "forcing": _ForcingCost}
