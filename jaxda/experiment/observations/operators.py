"""Operators that a config names, and how they are given the context of each time's reports."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxda.config import components
from jaxda.config.components import array
from jaxda.config.schema import ObservationType
from jaxda.experiment.observations.columns import context_columns
from jaxda.experiment.state.space import Space
from jaxda.experiment.user_code import users_function
from jaxda.io.names import as_list
from jaxda.linalg.trees import PyTree, as_module
from jaxda.observations import ExternalOperator, WeightedLayers


class AtReports(eqx.Module):
    """function(state, locations), with the context's columns as well if it takes them."""

    function: Callable[..., Array]
    takes_context: bool = eqx.field(static=True)
    unlisted: tuple[str, ...] = eqx.field(static=True)  # columns that are left out if they are text

    def __call__(self, state: PyTree, context: dict[str, PyTree]) -> Array:
        if not self.takes_context:
            return self.function(state, context["locations"])
        try:
            return self.function(state, context["locations"], dict(context["columns"]))
        except KeyError as error:
            name = error.args[0]
            if name in self.unlisted:
                raise ValueError(
                    f"the column {name} holds text, which JAX cannot take: list its labels, as in "
                    f"`context: {{{name}: [a, b]}}`, and the operator gets each one's place there"
                ) from error
            raise ValueError(
                f"the operator looks for {name!r}, and its context has {list(context['columns'])}: "
                "if that is a column, add it to `context`"
            ) from error


class _Layers(eqx.Module):
    view: Callable[[PyTree], Array]
    layers: WeightedLayers
    rows: tuple[int, int] = eqx.field(static=True)

    def __call__(self, state: PyTree, locations: Array, context: dict[str, Array]) -> Array:
        grid = self.layers.interpolation.grid
        field = self.view(state)[slice(*self.rows)].reshape(-1, *grid.shape)
        return self.layers(field, context | {"locations": locations[:, : grid.dimensions]})


def _weighted_layers(
    space: Space,
    section: ObservationType,
    *,
    weights: Any,
    channel: str = "channel",
    variable: str | None = None,
) -> _Layers:
    """One row of `weights` for all reports, or one for each label of the column `channel`."""
    own = as_list(section.variable)
    index = space.index(variable or (own[0] if len(own) == 1 and isinstance(own[0], str) else None))
    rows, name = space.rows(index), space.names[index]
    if weights.ndim not in (1, 2) or weights.shape[-1] != rows.stop - rows.start:
        raise ValueError(
            f"`weights` of shape {weights.shape} need one column for each of the "
            f"{rows.stop - rows.start} levels of {name}, in the order of the state"
        )
    if space.is_direct and space.mask[rows].any():
        raise ValueError(f"{name} has masked points, over which no layer can be averaged")
    if weights.ndim == 2:
        require_labels(section, channel, len(weights), "`weights`")
    by_row = channel if weights.ndim == 2 else 0
    layers = WeightedLayers(space.grid, np.atleast_2d(weights), channel=by_row)
    return _Layers(space.view, layers, (rows.start, rows.stop))


def require_labels(section: ObservationType, name: str, count: int, what: str) -> None:
    """Rows go by listed labels alone, so they cannot shift with what a file happens to hold."""
    column = context_columns(section).get(name)
    if column is None or len(column.labels or ()) != count:
        raise ValueError(
            f"{what} has {count} rows, so list as many labels of {name} in their order, as in "
            f"`context: {{{name}: {list(range(1, count + 1))}}}`"
        )


OPERATORS: components.Table = {"weighted-layers": _weighted_layers}


def build_operator(space: Space, section: ObservationType, settings: Any, where: str) -> AtReports:
    name, others = components.split(settings)
    unlisted = tuple(key for key, each in context_columns(section).items() if not each.labels)
    if not components.is_import_path(name):
        given: dict[str, Any] = {"space": space, "section": section}
        built = components.build(OPERATORS, settings, where, {"weights": array}, **given)
        return AtReports(built, True, unlisted)
    target = components.imported(name, f"{where}.name")
    given = space.for_users(settings)
    arguments = 2 + bool(section.context and _takes_context(target, given | others))
    function = users_function(settings, where, arguments, **given)
    inner = function.function if isinstance(function, ExternalOperator) else function
    return AtReports(as_module(function), bool(section.context) and _takes_context(inner), unlisted)


def _takes_context(function: Any, settings: Any = ()) -> bool:
    """Whether it has a third argument that is no setting."""
    third = list(components.keywords(function).values())[2:3]
    return any(
        each.kind is not each.KEYWORD_ONLY
        and each.name not in settings
        and (each.default is inspect.Parameter.empty or each.name == "context")
        for each in third
    )
