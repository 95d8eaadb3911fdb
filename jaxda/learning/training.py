"""The training loop."""

import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxda.arguments.picks import Selector, selected, with_values
from jaxda.arguments.settings import count, unmasked
from jaxda.cycling.driver import make_problem, require_run
from jaxda.cycling.result import AssimilationWarning
from jaxda.cycling.sharding import make_mesh
from jaxda.learning import storage
from jaxda.learning.losses import likelihood_loss
from jaxda.learning.objective import Free, Loss, Objective, Split
from jaxda.learning.parameters import constraints
from jaxda.learning.resume import State, describe, restore
from jaxda.learning.system import System
from jaxda.linalg.trees import PyTree

_ADAM = optax.adam(0.01)


class Progress(NamedTuple):
    """After `updates` in all: the mean loss since the last report, and the batches skipped."""

    updates: int
    loss: float
    validation: float | None
    skipped: int

    def __str__(self) -> str:
        validation = "" if self.validation is None else f", validation {self.validation:.5g}"
        skipped = f", {self.skipped} skipped" if self.skipped else ""
        return f"update {self.updates}: loss {self.loss:.5g}{validation}{skipped}"


class Training(NamedTuple):
    """system:  with the parameters that validated best, or without validation the last good ones.
    losses:  before each update; NaN where it was skipped.
    history: every report of progress.
    stopped: why training ended early, or None.
    """

    system: Any
    losses: np.ndarray
    history: list[Progress]
    stopped: str | None


def train(
    system: PyTree,
    *,
    trainable: Selector,
    loss: Loss = likelihood_loss,
    optimizer: optax.GradientTransformation = _ADAM,
    updates: int = 200,
    positive: Selector | None = None,
    window: int | None = None,
    batch_size: int = 8,
    validation: float | Callable[[Any], Any] | None = None,
    every: int = 50,
    progress: Callable[[Progress], Any] | None = None,
    max_skips: int | None = None,
    file: storage.PathLike | None = None,
    resume: bool = False,
    key: Array | None = None,
    devices: int | Sequence[Any] | None = None,
) -> Training:
    """Minimize loss(system, key) over some leaves of a `System`, or of any pytree.

    trainable:  picks the parts to train, as in `lambda s: (s.model.network, s.model_error)`.
                The `dt` of jaxda's models is left out unless it is picked by name.
    optimizer:  any of optax, `optax.lbfgs()` included. It sees a dict of changes from the first
                values, by dotted name, so weight decay pulls toward those values.
    positive:   picks further parts that must stay positive. jaxda's own standard deviations,
                lengths, inflations and rates always do, and `Dense` matrices stay covariances.
                All these move by relative steps.
    window:     in model steps. Each update then draws `batch_size` windows, spread over `devices`.
                A window starts from the analysis at the end of a cycle, in a run over the whole
                record, with the prior's covariance. By default an update takes the whole record.
    validation: the share of the record, at its end, to hold out and score by the loss; or a
                function system -> score, the lower the better.
    every:      after so many updates, renew the windows' first states with the parameters of the
                moment, validate, write the `file`, and call `progress`, such as `print`.
    max_skips:  an update that is not finite is skipped. After more than so many in a row, by
                default 10 with windows and 0 without, training stops with the last good parameters.
    resume:     go on from the `file`, if it exists, exactly as if there had been no break. After
                another jaxda, JAX or platform the last digits may differ, and a warning says so.
    """
    updates, every = count("updates", updates), count("every", every)
    window = None if window is None else count("window", window)
    max_skips = count("max_skips", 10 * bool(window) if max_skips is None else max_skips, least=0)
    system = unmasked(system)
    parts = selected(system, trainable, "trainable")
    bounds = constraints(system, parts, selected(system, positive, "positive"))
    objective = _objective(system, bounds, loss, window, batch_size, validation, key, devices)
    if resume and file is None:
        raise ValueError("resume=True needs the file= to resume from")

    free, memory = objective.initialize(optimizer)
    state = State(free, free, free, memory, None)
    header = {} if file is None else describe(objective, every, validation)
    losses: list[float] = []
    history: list[Progress] = []
    if resume and file is not None and Path(file).exists():
        header, objective, state, losses = restore(
            file, header, objective, optimizer, state, resume
        )
        history = [Progress(*entry) for entry in header["history"]]
    elif objective.split is not None:
        state = state._replace(states=objective.states(free))
        if not _is_finite(system, state.states):
            raise FloatingPointError(
                "the run over the whole record is not finite with the first parameters: start "
                "from ones that work, such as a larger model error; system.assimilate() says more"
            )

    def update(state: State) -> tuple[Free, PyTree, Array, Array]:
        number = jnp.asarray(len(losses), jnp.int32)
        return objective.update(optimizer, state.free, state.memory, state.states, number)

    def report(state: State, free: Free) -> tuple[State, Progress]:
        score = None
        if objective.split is not None and _is_finite(system, states := objective.states(free)):
            state = state._replace(states=states)
        if callable(validation):
            score = float(validation(objective.system_at(free)))
        elif validation:
            score = float(objective.validation_loss(free, state.states))
        scores = [past.validation for past in history if past.validation is not None]
        if score is None or not np.isfinite(scores).any() or score < np.nanmin(scores):
            state = state._replace(best=free)
        recent = np.array(losses[history[-1].updates if history else 0 :])
        mean = float(np.nanmean(recent)) if np.isfinite(recent).any() else math.nan
        return state, Progress(len(losses), mean, score, int(np.isnan(losses).sum()))

    def write(state: State, result: Free) -> None:
        if file is not None:
            header["history"] = history
            groups = {"state": state, "first": objective.constraints, "losses": np.array(losses)}
            storage.write(file, objective.system_at(result), parts, header, **groups)

    stopped, tell = None, progress or (lambda _: None)
    while len(losses) < updates and not stopped:
        moved, memory, value, is_finite = update(state)
        losses.append(float(value) if is_finite else math.nan)
        if is_finite:
            state = state._replace(free=moved, good=state.free, memory=memory)
        elif len(losses) > max_skips and np.isnan(losses[-max_skips - 1 :]).all():
            what = "its gradient or its step" if np.isfinite(value) else "the loss"
            stopped = f"training stopped at update {len(losses)}, because {what} was not finite"
        if len(losses) % every == 0 and not stopped:
            state, entry = report(state, state.free)
            history.append(entry)
            write(state, state.best if validation else state.good)
            tell(entry)
    if not np.isfinite(losses).any():
        raise FloatingPointError(
            "the loss or its gradient is not finite with the first parameters: start from ones "
            "that work, or shorten the window"
        )

    # The last update has not been tried yet.
    is_good = not stopped and bool(update(state)[3])
    if not (stopped or is_good or window):
        stopped = "the last update made the loss or its gradient non-finite"
    result = state.best
    if not (is_good and history and history[-1].updates == len(losses)):
        final, entry = report(state, state.free if is_good else state.good)
        result = final.best
    # A longer training would not have reported here, so only the result goes into the file.
    write(state, result)
    if not history or history[-1].updates < len(losses):
        history.append(entry)
        tell(entry)
    _warn(stopped, history[-1].skipped, len(losses))
    return Training(objective.system_at(result), np.array(losses), history, stopped)


def _objective(
    system: PyTree,
    bounds: Any,
    loss: Loss,
    window: int | None,
    batch_size: int,
    validation: Any,
    key: Array | None,
    devices: Any,
) -> Objective:
    held_out = 0.0 if validation is None or callable(validation) else float(validation)
    if not 0 <= held_out < 1:
        raise ValueError(f"validation is a share of the record, such as 0.2, not {validation}")
    if isinstance(key, int):
        raise TypeError(f"key must be a JAX key: pass key=jax.random.key({key})")
    mesh, batch_size = make_mesh(devices), count("batch_size", batch_size)
    if mesh is not None and window is None:
        raise ValueError("devices= spreads a batch of windows, so it needs window=")
    if mesh is not None and batch_size % mesh.size:
        raise ValueError(
            f"a batch of {batch_size} does not divide among {mesh.size} devices: use "
            f"{batch_size + -batch_size % mesh.size}"
        )
    if isinstance(system, System):  # once traced, forcing that is too short would only give NaN
        problem = make_problem(
            system.dynamics, system.observations, system.prior, system.model_error
        )
        require_run(problem, system.method.plan(system.observations.steps, 0))
    split = Split(system, window, held_out) if held_out or window is not None else None
    key = jax.random.key(0) if key is None else key
    # As arrays of one type, so that a training from other first values needs no new compilation.
    system = with_values(system, {name: bound.first for name, bound in bounds.items()})
    return Objective(system, bounds, loss, key, split, batch_size, mesh)


def _is_finite(system: System, states: PyTree) -> bool:
    """A passive leaf may hold NaN, as a depth does over land."""
    return all(np.isfinite(leaf).all() for leaf in system.prior.layout.split(states).active)


def _warn(stopped: str | None, skipped: int, updates: int) -> None:
    if stopped or skipped:
        message = (
            f"{stopped}, and the last good parameters were kept"
            if stopped
            else f"{skipped} of {updates} batches were skipped, their loss or gradient not finite"
        )
        remedy = "lower the learning rate, clip the gradient, or shorten the window"
        warnings.warn(f"{message}: {remedy}", AssimilationWarning, stacklevel=3)
