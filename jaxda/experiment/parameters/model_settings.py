"""The settings of a model that `background.parameters` names, and the model at other values."""

import contextlib
import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxda.config import components
from jaxda.config.components import ConfigError, about, array
from jaxda.experiment.context import Context
from jaxda.experiment.model.dynamics import MODELS
from jaxda.experiment.parameters.unknown import Unknown
from jaxda.experiment.user_code import users_function
from jaxda.io.names import listing, suggestion
from jaxda.linalg.trees import PyTree, as_module, replace
from jaxda.models import Forced, Hybrid, Stochastic
from jaxda.models.rollout import Model

# The run's clock, its files and its operators are built on these.
_FIXED = {"dt", "grid", "orography"}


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
        return components.is_import_path((self.context.config.model or {}).get("name"))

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
        return self._rebuilt(values) if self.is_users else replace(model, **values)

    def _wraps(self, model: Any) -> bool:
        """Whether the config added this wrapper, rather than the user's own factory."""
        config = self.context.config
        return bool(config.forcing if isinstance(model, Forced) else config.stochastic)

    def _rebuilt(self, values: dict[str, Any]) -> Model:
        """Through the user's own code, which may derive anything from a setting."""
        config, clock, space = self.context.config, self.context.clock, self.context.space
        settings = {key: x for key, x in (config.model or {}).items() if key not in values}
        if settings.pop("dt", None) is not None and "dt" in _keywords(self.context):
            settings["dt"] = clock.dt
        given = space.for_users(settings) if config.background.file else {}
        arguments = 2 + bool(config.forcing) + config.stochastic
        with about("background.parameters"):
            try:
                return as_module(users_function(settings, "model", arguments, **given | values))
            except ConfigError as error:
                if not isinstance(error.__cause__, jax.errors.JAXTypeError):
                    raise
                raise ValueError(
                    f"the model must take {listing(values)} as JAX arrays, but building it fails: "
                    "use jax.numpy on them, and neither float() nor `if`"
                ) from error


def _keywords(context: Context) -> dict[str, Any]:
    name = (context.config.model or {}).get("name")
    return components.keywords(components.lookup(MODELS, name, "model.name"))


def _numeric_settings(context: Context) -> dict[str, np.ndarray]:
    """Those that could be estimated, with the values that the config gives the model."""
    settings, known = context.config.model or {}, {}
    for name, keyword in _keywords(context).items():
        if name in _FIXED:
            continue
        if components.is_import_path(settings["name"]):
            value = settings.get(name, keyword.default)
            if not isinstance(value, bool | str | None):
                with contextlib.suppress(ValueError):
                    known[name] = array(value)
        elif eqx.is_inexact_array(value := getattr(context.model, name, None)):
            known[name] = np.asarray(value)
    return known
