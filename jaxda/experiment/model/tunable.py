"""The physics within a config's model, and its settings as leaves that can be learned."""

import contextlib
import dataclasses
from collections.abc import Callable, Collection
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxda.arguments.picks import weights
from jaxda.config import components
from jaxda.config.components import ConfigError, array
from jaxda.experiment.context import Context
from jaxda.experiment.model.free_runs import seeded
from jaxda.experiment.user_code import Bound, users_function
from jaxda.io.names import listing
from jaxda.linalg.trees import PyTree, as_module, named, replace
from jaxda.models.forced import Member, Wrapper, call
from jaxda.models.integrators import Continuous
from jaxda.models.rollout import checked_step

# The run's clock, its files and its operators are built on these.
FIXED = {"dt", "grid", "orography"}
# The field that holds the physics, by the class that a parameter file names.
HOLDERS = {"Hybrid": "physics", "Adjusted": "physics", "Forced": "step", "Stochastic": "step"}


class Tunable(eqx.Module):
    """A user's model, built anew from some of its settings, from which it may derive anything."""

    settings: dict[str, Any]
    build: Callable[[dict[str, Any]], Any] = eqx.field(static=True)


class TunableStep(Tunable, Wrapper):
    def __call__(self, state: PyTree, k: Any, *extra: Any, member: Member | None = None) -> PyTree:
        return call(self.build(self.settings), state, k, *extra, member=member)


class TunableODE(Tunable, Continuous):
    """So that a correction can still be added to its tendency."""

    def tendency(self, state: PyTree, time: Any, *extra: Any) -> PyTree:
        return self.build(self.settings).tendency(state, time, *extra)


def physics_of(model: Any) -> tuple[str, Any]:
    """What the wrappers hold, with its dotted name in a `System`."""
    path = "model"
    while isinstance(model, Wrapper) and (field := HOLDERS.get(type(model).__name__)):
        path, model = f"{path}.{field}", getattr(model, field)
    return path, model


def with_physics(model: Any, physics: Any) -> Any:
    if isinstance(model, Wrapper) and (field := HOLDERS.get(type(model).__name__)):
        return replace(model, **{field: with_physics(getattr(model, field), physics)})
    return physics


def is_users(context: Context) -> bool:
    return components.is_import_path((context.config.model or {}).get("name"))


def leaves_of(physics: Any) -> dict[str, str]:
    """The settings that are leaves, with their dotted names in the physics."""
    if isinstance(physics, Tunable):
        return {name: f"settings.{name}" for name in physics.settings}
    paths = [name.split(".") for name in weights(physics, [""]) if name != "dt"]
    names = (".".join(path[:depth]) for path in paths for depth in range(1, len(path) + 1))
    return {name: name for name in names}


def users_settings(context: Context) -> dict[str, np.ndarray]:
    """Those of a user's model that are numbers or arrays, with the config's values."""
    settings, known = context.config.model or {}, {}
    for name, keyword in _keywords(context).items():
        value = settings.get(name, keyword.default)
        if name not in FIXED and not isinstance(value, bool | str | None):
            with contextlib.suppress(ValueError):
                known[name] = array(value)
    return known


def parameters_of(context: Context) -> list[str]:
    """What `model` stands for among the trainable: every setting that is one real number."""
    physics, keywords = physics_of(context.model)[1], _keywords(context)
    leaves, values = leaves_of(physics), named(physics)
    settings = [
        name
        for name, value in users_settings(context).items()
        if value.ndim == 0 and keywords[name].annotation not in (int, "int")
    ]
    if isinstance(physics, Tunable) or not set(settings) <= set(leaves):
        return settings
    return [name for name in leaves if name in values and np.ndim(values[name]) == 0]


def with_leaves(context: Context, names: Collection[str], where: str) -> Context:
    """With these settings of a user's model as leaves, unless they are already or do not exist."""
    physics = physics_of(context.model)[1]
    known = users_settings(context)
    if not any(name in known and name not in leaves_of(physics) for name in names):
        return context
    values = {name: jnp.asarray(known[name], float) for name in names if name in known}
    values |= physics.settings if isinstance(physics, Tunable) else {}
    model: Any = TunableStep(values, builder(context, values))
    if isinstance(physics, Continuous) and type(physics).__call__ is Continuous.__call__:
        model = TunableODE(values, model.build, dt=physics.dt, integrator=physics.integrator)
    config = context.config
    outer: Any = context.model  # only the wrappers that the config added stay around it
    if config.stochastic:
        model = replace(outer.step if config.forcing else outer, step=model)
    if config.forcing:
        model = replace(outer, step=model)
    try:
        alone = seeded(context, model)
        eqx.filter_eval_shape(checked_step, alone, context.state, jnp.int32(0))
    except (TypeError, IndexError, ValueError) as error:
        raise ConfigError(
            f"`{where}`: the model must take {listing(values)} as JAX arrays, but fails: use "
            "jax.numpy on them, and neither float() nor `if`. Annotate a count as int"
        ) from error
    return dataclasses.replace(context, model=model)


def builder(context: Context, names: Collection[str]) -> Callable[[dict[str, Any]], Any]:
    """values -> the user's model with those settings. Equal configs give equal functions."""
    config = context.config
    settings = {key: x for key, x in (config.model or {}).items() if key not in names}
    if settings.pop("dt", None) is not None and "dt" in _keywords(context):
        settings["dt"] = context.clock.dt
    return Bound(
        _built,
        settings=settings,
        arrays={name: x for name, x in users_settings(context).items() if name not in names},
        given=context.space.for_users(settings) if config.background.file else {},
        arguments=2 + bool(config.forcing) + config.stochastic,
        code=components.imported(settings["name"], "model.name"),
    )


def _built(
    values: dict[str, Any],
    settings: dict[str, Any],
    given: dict[str, Any],
    arguments: int,
    **_: Any,
) -> Any:
    """The other keywords only tell this function from that of earlier versions of the files."""
    settings = {key: x for key, x in settings.items() if key not in values}
    return as_module(users_function(settings, "model", arguments, **given | values))


def _keywords(context: Context) -> dict[str, Any]:
    if not is_users(context):
        return {}
    name = (context.config.model or {})["name"]
    return components.keywords(components.imported(name, "model.name"))
