"""Going on with a training from its file, which an earlier release may have written."""

import enum
import hashlib
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxda.arguments.picks import with_values
from jaxda.learning import storage
from jaxda.learning.objective import Free, Objective, without_keys
from jaxda.learning.software import continued, software
from jaxda.learning.system import System
from jaxda.linalg.trees import PyTree, replace

_CHECKSUM = "checksum of the data and the fixed parameters"


class Resume(enum.Enum):
    """In place of `resume=True`, from a caller that has compared the sources of the data itself."""

    SAME_SOURCES = enum.auto()


class State(NamedTuple):
    """The arrays that a training goes on from. Files hold them by these names."""

    free: Free
    good: Free  # the last at which the loss and its gradient were finite
    best: Free
    memory: PyTree
    states: PyTree


def describe(objective: Objective, every: int, validation: Any) -> dict[str, Any]:
    """A file's header: the `settings` must not change across a break, nor the `fixed` arrays."""
    fixed = sorted(storage.named(objective.system).keys() - objective.constraints.keys())
    settings = {
        "window": objective.split and objective.split.window,
        "batch_size": objective.batch_size,
        "validation": "a function" if callable(validation) else float(validation or 0),
        "every": every,
        "key": np.asarray(jax.random.key_data(objective.key)).tolist(),
        "choice of parameters": {name: x.kind for name, x in objective.constraints.items()},
        _CHECKSUM: _checksum(objective.system, fixed),
    }
    return {"settings": settings, "fixed": fixed, "software": [software()], "history": []}


def restore(
    file: storage.PathLike,
    header: dict[str, Any],
    objective: Objective,
    optimizer: Any,
    fresh: State,
    resume: bool | Resume,
) -> tuple[dict[str, Any], Objective, State, list[float]]:
    """The header, objective, state and losses to go on with, from those of a new training."""
    stored, arrays = storage.read(file)
    if "settings" not in stored:
        raise ValueError(f"{file} holds parameters but no training: `load` it, and train anew")
    storage.require_architecture(file, stored, objective.system, "")
    for name, old in stored["settings"].items():  # a later release may have more
        if name != _CHECKSUM and old != (new := header["settings"].get(name)):
            raise _refusal(file, f"its {name} was {old}, and is now {new}")
    objective, state = _filled(file, arrays, objective, fresh)
    losses, used = arrays["losses/"].tolist(), stored.get("software", ["an earlier jaxda"])

    if stored["settings"][_CHECKSUM] != header["settings"][_CHECKSUM]:
        if resume is Resume.SAME_SOURCES:
            warnings.warn(
                "the same config and files now give other arrays to train on, by round-off or, in "
                "a chaotic twin, as other weather: training goes on with these",
                stacklevel=3,
            )
            state = state._replace(states=objective.split and objective.states(state.free))
        elif used == header["software"] or not (
            # Other software may add arrays of its own, and round the computed ones otherwise.
            stored["settings"][_CHECKSUM] == _checksum(objective.system, stored.get("fixed", []))
            or _repeats_first_loss(objective, optimizer, fresh, losses)
        ):
            raise _refusal(file, f"its {_CHECKSUM} has changed")
    used = continued("training", *used, *header["software"])
    return header | {"software": used, "history": stored["history"]}, objective, state, losses


def _filled(
    file: storage.PathLike, arrays: dict[str, np.ndarray], objective: Objective, state: State
) -> tuple[Objective, State]:
    if objective.split is not None:
        state = state._replace(states=without_keys(objective.system.prior.mean))
    saved, wanted = storage.group(arrays, "state"), storage.named(state)
    if saved.keys() != wanted.keys():
        raise _refusal(file, "it was written with another optimizer, or another optax")
    state = with_values(
        state, {name: jnp.asarray(saved[name], wanted[name].dtype) for name in saved}
    )
    first = storage.group(arrays, "first")
    bounds = {
        name: replace(
            bound, first=jnp.asarray(first[f"{name}.first".lstrip(".")], bound.first.dtype)
        )
        for name, bound in objective.constraints.items()
    }
    return replace(objective, constraints=bounds), state


def _checksum(system: PyTree, names: Iterable[str]) -> str:
    digest, arrays = hashlib.blake2b(digest_size=16), storage.named(system)
    for name in names:
        digest.update(np.asarray(arrays.get(name, ())).tobytes())
    if isinstance(system, System):
        digest.update(system.observations.steps.tobytes())
    return digest.hexdigest()


def _repeats_first_loss(
    objective: Objective, optimizer: Any, fresh: State, losses: list[float]
) -> bool:
    """To round-off, for the first update that was not skipped."""
    number = int(np.argmax(np.isfinite(losses)))
    states = objective.split and objective.states(fresh.free)
    loss = objective.update(optimizer, fresh.free, fresh.memory, states, jnp.int32(number))[2]
    return bool(np.isclose(float(loss), losses[number], np.sqrt(jnp.finfo(loss.dtype).eps), 0))


def _refusal(file: storage.PathLike, reason: str) -> ValueError:
    return ValueError(
        f"cannot resume {file}: {reason}. Undo the change, or `load` the parameters and train anew"
    )
