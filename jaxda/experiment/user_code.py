"""The user's own functions, with the settings that a config gives them."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxda.config.components import ConfigError, call, imported, keywords, split
from jaxda.experiment.model.indexed import indexable


class Bound(functools.partial[Any]):
    """Equal to another with equal keywords, so that several records share a compiled program."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Bound) and self._contents() == other._contents()

    def __hash__(self) -> int:
        return hash((self.func, *self.keywords))

    def _contents(self) -> Any:
        return self.func, _comparable(self.keywords)


def _comparable(setting: Any) -> Any:
    if isinstance(setting, dict):
        return {key: _comparable(x) for key, x in setting.items()}
    if isinstance(setting, list):
        return [*map(_comparable, setting)]
    if isinstance(setting, np.ndarray):
        return setting.dtype, setting.shape, setting.tobytes()
    return id(setting) if isinstance(setting, jax.Array) else (type(setting), setting)


def users_function(settings: Any, where: str, arguments: int, **given: Any) -> Callable[..., Any]:
    """A function of so many arguments, with further settings bound, or what a factory returns."""
    name, settings = split(settings)
    target = imported(name, f"{where}.name")
    if not callable(target):
        raise ConfigError(f"`{where}.name` must name a function or a class, not {target!r:.60}")
    parameters = list(keywords(target).values())
    leading = [p.name for p in parameters[:arguments] if p.kind is not p.KEYWORD_ONLY]
    has_state = leading and parameters[0].default is inspect.Parameter.empty
    finish = functools.partial(indexable, with_lists=not inspect.isclass(target))
    if inspect.isclass(target) or not has_state or leading[0] in settings | given:
        return call(target, settings, where, taken=["name"], finish=finish, **given)
    if len(leading) < arguments:
        raise ConfigError(
            f"`{where}.name` must take {arguments} arguments, not just {leading}"
            + ": the state, the step, and then the forcing and the key, if the config has them"
            * (arguments > 2)
        )

    def bind(**options: Any) -> Callable[..., Any]:
        return Bound(target, **options) if options else target

    bind.__signature__ = inspect.Signature(parameters[arguments:])  # type: ignore[attr-defined]
    return call(bind, settings, where, taken=["name"], finish=finish, **given)


def users_network(settings: Any, where: str, **offered: Any) -> Callable[..., Any]:
    """A function of one argument, or what a class or factory makes of its settings.

    It gets what it asks for of the `offered`, unless the settings give it.
    """
    given = {key: x for key, x in offered.items() if key not in split(settings)[1]}
    return users_function(settings, where, 1, **given)
