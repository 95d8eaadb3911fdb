"""The settings of a model that `background.parameters` names, and the model at other values."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxda.arguments.picks import with_values
from jaxda.config import components
from jaxda.config.components import ConfigError, about
from jaxda.experiment.context import Context
from jaxda.experiment.model import tunable
from jaxda.experiment.model.dynamics import MODELS
from jaxda.experiment.parameters.unknown import Unknown
from jaxda.io.names import listing, suggestion
from jaxda.linalg.trees import PyTree, named, replace
from jaxda.models import Adjusted, Forced, Hybrid, Stochastic
from jaxda.models.rollout import Model


@dataclasses.dataclass(frozen=True, eq=False)
class ModelSettings:
    """`unknowns` are by the name of the setting."""

    context: Context
    unknowns: dict[str, Unknown]

    @classmethod
    def of(cls, context: Context) -> Self:
        sections, unknowns = context.config.background.parameters or {}, {}
        if sections and context.model is None:
            raise ConfigError("`background.parameters` are settings of a `model`, so they need one")
        if sections and isinstance(context.model, Adjusted):
            raise ConfigError(
                "`background.parameters` and a `correction` that adjusts the model's settings "
                "cannot be combined: leave out one of them"
            )
        known = _numeric_settings(context) if sections else {}
        for name, section in sections.items():
            where = f"background.parameters.{name}"
            if name not in known:
                others = f"It has {listing(known)}" if known else "It has none that are numbers"
                raise ConfigError(
                    f"`{where}`: the model has no such setting to estimate."
                    f"{suggestion(name, known)} {others}"
                )
            indices = (str(list(index)) if index else "" for index in np.ndindex(known[name].shape))
            labels = {"parameter": [f"model.{name}{index}" for index in indices]}
            unknowns[name] = Unknown.of(section, where, known[name], labels)
        return cls(context, unknowns)

    @property
    def is_users(self) -> bool:
        return tunable.is_users(self.context)

    def applied(self, model: Any, parameters: dict[str, PyTree]) -> Model:
        """The model with the values in `parameters`, which may be traced, within its wrappers."""
        if not self.unknowns:
            return model
        if isinstance(model, Hybrid):
            return replace(model, physics=self.applied(model.physics, parameters))
        if isinstance(model, Forced | Stochastic) and self._wraps(model):
            return replace(model, step=self.applied(model.step, parameters))
        values = {name: parameters[f"model.{name}"] for name in self.unknowns}
        values |= {name: jnp.exp(x) for name, x in values.items() if self.unknowns[name].is_log}
        return self._rebuilt(model, values) if self.is_users else replace(model, **values)

    def _wraps(self, model: Any) -> bool:
        """Whether the config added this wrapper, rather than the user's own factory."""
        config = self.context.config
        return bool(config.forcing if isinstance(model, Forced) else config.stochastic)

    def _rebuilt(self, model: Any, values: dict[str, Any]) -> Model:
        """Through the user's own code, which may derive anything from a setting."""
        if isinstance(model, tunable.Tunable):
            values, trained = model.settings | values, {}
        else:
            own = named(model)
            trained = {x: own[x] for x in self.context.trained if x in own and x not in values}
        with about("background.parameters"):
            try:
                return with_values(tunable.builder(self.context, values)(values), trained)
            except ConfigError as error:
                if not isinstance(error.__cause__, jax.errors.JAXTypeError):
                    raise
                raise ValueError(
                    f"the model must take {listing(values)} as JAX arrays, but building it fails: "
                    "use jax.numpy on them, and neither float() nor `if`"
                ) from error


def _numeric_settings(context: Context) -> dict[str, np.ndarray]:
    """Those that could be estimated, with their trained values or else the config's."""
    physics = tunable.physics_of(context.model)[1]
    if tunable.is_users(context):
        leaves, values = tunable.leaves_of(physics), named(physics)
        return {
            name: np.asarray(values[leaves[name]]) if leaves.get(name) in context.trained else value
            for name, value in tunable.users_settings(context).items()
        }
    name = (context.config.model or {}).get("name")
    names = components.keywords(components.lookup(MODELS, name, "model.name"))
    own = {name: getattr(physics, name, None) for name in names if name not in tunable.FIXED}
    return {name: np.asarray(x) for name, x in own.items() if eqx.is_inexact_array(x)}
