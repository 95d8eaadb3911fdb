"""How a corrected model finds its forcing, whether `Forced` lies around it or within it."""

import abc
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxda.linalg.trees import PyTree, as_module, is_key, replace
from jaxda.models.forced import Forced, Member, Stochastic, Wrapper, call
from jaxda.models.integrators import ODE, Continuous
from jaxda.models.rollout import Model

_PLAIN: Any = type(as_module(len))  # what holds a plain function


class Corrected(Wrapper):
    """Physics, and a network that changes what it does."""

    physics: Model

    @property
    def dt(self) -> Array:
        """The time step of the physics, if it has one."""
        return self.physics.dt  # type: ignore[attr-defined]

    @property
    @abc.abstractmethod
    def _takes_forcing(self) -> bool: ...

    @abc.abstractmethod
    def _uncorrected(self) -> Model: ...

    def _forcing(self, k: Any, extra: tuple[Any, ...], member: Member | None) -> PyTree:
        """The entry for step k. Several `Forced` give a tuple, from the innermost outward."""
        if not self._takes_forcing:
            return None
        found, model = [x for x in extra if not _is_noise(x)], self.physics
        while isinstance(model, Forced | Stochastic | Corrected):
            if isinstance(model, Forced):
                found.insert(0, model._entry(k, member))
            model = model.physics if isinstance(model, Corrected) else model.step
        return found[0] if len(found) == 1 else tuple(found) or None


class Unforced(Wrapper):
    """Physics whose correction is gone, and may have been alone in taking the forcing."""

    physics: Model

    def __call__(self, state: PyTree, k: Any, *extra: Any, member: Member | None = None) -> PyTree:
        return call(self.physics, state, k, *wanted(self.physics, extra), member=member)


def core(model: Model) -> Model:
    """What lies within any `Forced` and `Stochastic`."""
    return core(model.step) if isinstance(model, Forced | Stochastic) else model


def with_core(model: Model, change: Callable[[Any], Model]) -> Model:
    if isinstance(model, Forced | Stochastic):
        return replace(model, step=with_core(model.step, change))
    return change(model)


def wanted(model: Model, extra: tuple[Any, ...]) -> tuple[Any, ...]:
    """The extra arguments, less the forcing if the model has no place for it."""
    if has_room(model, len(extra)):
        return extra
    return tuple(filter(_is_noise, extra))


def has_room(model: Any, count: int) -> bool:
    """Whether it can be given so many arguments after the state and the step or time."""
    if not count:
        return True
    if isinstance(model, Forced | Stochastic):
        return has_room(model.step, count + 1)
    if isinstance(model, Corrected):
        return model._takes_forcing or has_room(model._uncorrected(), count)
    if isinstance(model, Supplied):
        return has_room(model.step, count + 1)
    if isinstance(model, ODE):
        return has_room(model.function, count)
    if isinstance(model, _PLAIN):
        return has_room(model.function, count)
    is_plain = isinstance(model, Continuous) and type(model).__call__ is Continuous.__call__
    return takes(model.tendency if is_plain else model, 2 + count)


def takes(function: Any, count: int) -> bool:
    """Whether it can be called with so many arguments."""
    if isinstance(function, _PLAIN):
        return takes(function.function, count)
    if isinstance(function, eqx.Module) and not hasattr(function, "__wrapped__"):
        function = function.__call__  # type: ignore[operator]
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # it has no signature
        pass
    return True


class Supplied(Wrapper):
    """The model (state, k, ...) -> step(state, k, ..., parameters)."""

    step: Callable[..., PyTree]
    parameters: PyTree

    def __call__(self, state: PyTree, k: Any, *extra: Any, member: Member | None = None) -> PyTree:
        return call(self.step, state, k, *extra, self.parameters, member=member)


def uncorrected(model: Any, is_forced: bool = False) -> Any:
    """The model without any `Hybrid`'s or `Adjusted`'s network; the same object if it has none."""

    def is_stop(node: Any) -> bool:
        return isinstance(node, Corrected) or (isinstance(node, Forced) and node is not model)

    def bare(node: Any) -> Any:
        if not isinstance(node, Corrected):
            return uncorrected(node) if isinstance(node, Forced) else node
        physics = uncorrected(node._uncorrected(), is_forced)
        return Unforced(physics) if is_forced and not has_room(physics, 1) else physics

    is_forced = is_forced or isinstance(model, Forced)
    nodes = jax.tree.leaves(model, lambda node: isinstance(node, Corrected))
    if not any(isinstance(node, Corrected) for node in nodes):
        return model
    return jax.tree.map(bare, model, is_leaf=is_stop)


def _is_noise(argument: Any) -> bool:
    """Whether it is the key of a `Stochastic`, of either of JAX's kinds."""
    if not eqx.is_array(argument):
        return False
    return is_key(argument) or (argument.dtype == jnp.uint32 and argument.shape in ((2,), (4,)))
