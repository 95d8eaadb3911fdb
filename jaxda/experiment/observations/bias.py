"""A section's model of its bias: predictors, and the groups of reports that share coefficients."""

import dataclasses
import itertools
import re
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxda.config import components
from jaxda.config.components import about
from jaxda.config.schema import ObservationType
from jaxda.experiment.observations.columns import (
    column_key,
    context_columns,
    distinct_labels,
    numbers_in,
    positions,
)
from jaxda.experiment.observations.operators import OPERATORS, build_operator
from jaxda.experiment.state.space import Space
from jaxda.io.names import as_list, suggestion
from jaxda.linalg.trees import PyTree
from jaxda.observations import BiasCorrected

_POWER = re.compile(r"(?P<name>.+?) *(\^ *(?P<power>[1-9]))?")


class _Power(eqx.Module):
    name: str = eqx.field(static=True)
    power: int = eqx.field(static=True)

    def __call__(self, state: PyTree, context: dict[str, PyTree]) -> Array:
        return context["columns"][self.name].astype(jnp.result_type(float)) ** self.power


@dataclasses.dataclass(frozen=True, eq=False)
class Bias:
    """The coefficients are (groups, predictors). A group is one combination of the `labels`."""

    key: str  # of the section's setting, and of each slot's group in the operator's context
    predictors: dict[str, Any]
    labels: dict[str, list[Any]]  # by the table's column
    variables: list[str]

    @classmethod
    def of(
        cls, space: Space, section: ObservationType, where: str, key: str, table: pd.DataFrame
    ) -> Self:
        """From the section's setting `key`, for the reports in the table."""
        settings = {"predictors": ["constant"], "by": []}
        for given in filter(None, [section.bias_correction, getattr(section, key)]):
            settings |= given.model_dump(include=set(settings), exclude_none=True)
        where, listed = f"{where}.{key}", context_columns(section)
        # Two variables never share coefficients.
        by = ["variable"] * (table["variable"].nunique() > 1) + as_list(settings["by"])
        labels = {}
        with about(f"{where}.by"):
            for name in by:
                column, own = column_key(section, name), name in listed and listed[name].labels
                if column not in table or (name in listed and listed[name].limits):
                    raise ValueError(f"{name} has no labels to group the reports by")
                labels[column] = list(own or distinct_labels(table[column]) or [0])
        predictors: dict[str, Any] = {}
        for number, setting in enumerate(as_list(settings["predictors"])):
            with about(at := f"{where}.predictors.{number}"):
                name, predictor = build_predictor(space, section, setting, at, table)
            predictors[f"{name} {number}" if name in predictors else name] = predictor
        if not predictors:
            raise components.ConfigError(f"`{where}.predictors` needs one, such as constant")
        return cls(key, predictors, labels, space.names)

    @property
    def shape(self) -> tuple[int, int]:
        return int(np.prod([*map(len, self.labels.values())])), len(self.predictors)

    @property
    def groups(self) -> list[str]:
        shown = (
            [self.variables[i] for i in labels] if column == "variable" else map(str, labels)
            for column, labels in self.labels.items()
        )
        return [" ".join(each) for each in itertools.product(*shown)]

    def group_of(self, table: pd.DataFrame) -> np.ndarray:
        group = np.zeros(len(table), np.int32)
        for column, labels in self.labels.items():
            group = group * len(labels) + positions(table[column], labels)
        return group

    def added_to(self, operator: Callable[..., Array], name: str | None = None) -> BiasCorrected:
        return BiasCorrected(operator, [*self.predictors.values()], channel=self.key, name=name)


def build_predictor(
    space: Space, section: ObservationType, setting: Any, where: str, table: pd.DataFrame
) -> tuple[str, Any]:
    """Its name in the results, and what `BiasCorrected` takes."""
    name, columns = str(components.split(setting)[0]), context_columns(section)
    if isinstance(setting, dict) or components.is_import_path(name) or name in OPERATORS:
        return name.rpartition(":")[2], build_operator(space, section, setting, where)
    if name == "constant":
        return name, 1.0
    match = _POWER.fullmatch(name)
    if not match or match["name"] not in columns:
        raise ValueError(
            f"{name!r} is no predictor.{suggestion(name, ['constant', *columns])} Give constant, a "
            "column in `context`, its power as in scan_angle^2, or a function as file.py:name"
        )
    column = columns[match["name"]]
    if column.labels:
        raise ValueError(f"{column.name} has labels, not amounts: give it in `by`")
    numbers_in(table[column.key], column.name)
    return name, _Power(column.name, int(match["power"] or 1))
