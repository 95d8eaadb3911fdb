"""What a type's operator and its bias need to know of each report, beyond its place."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxda.config.schema import ObservationType
from jaxda.experiment.observations.bias import Bias
from jaxda.experiment.observations.columns import context_columns, positions
from jaxda.experiment.observations.operators import AtReports
from jaxda.experiment.observations.profiles import Packer
from jaxda.experiment.state.places import Places
from jaxda.experiment.state.space import Space
from jaxda.linalg.trees import PyTree


class _AtPlaces(eqx.Module):
    """An operator that needs only its own part of the context, if any."""

    operator: Callable[..., Array]

    def __call__(self, state: PyTree, context: dict[str, PyTree]) -> Array:
        place = context["place"]
        return self.operator(state) if place is None else self.operator(state, place)


class ReportContext:
    """`table` holds the usable reports, or one time's of a twin. It fixes labels and dtypes."""

    def __init__(
        self, space: Space, section: ObservationType, where: str, table: pd.DataFrame
    ) -> None:
        self.space, self.columns = space, context_columns(section)
        self.correction, self.planted = (
            getattr(section, key) and Bias.of(space, section, where, key, table)
            for key in ("bias_correction", "bias")
        )
        # Whole numbers stay integers, for an operator to index with. Text has no dtype.
        self._dtypes: dict[str, Any] = {}
        for name, column in self.columns.items():
            numbers = pd.to_numeric(table[column.key], errors="coerce")
            if not column.labels and numbers.notna().all():
                is_whole = not column.limits and ((numbers % 1 == 0) & (abs(numbers) < 2**31)).all()
                self._dtypes[name] = np.int32 if is_whole else jnp.result_type(float)

    @classmethod
    def of(
        cls, space: Space, section: ObservationType, where: str, table: pd.DataFrame
    ) -> Self | None:
        is_needed = section.context or section.bias_correction or section.bias or section.correction
        return cls(space, section, where, table) if is_needed else None

    def attached(
        self, operator: Any, place: PyTree, places: Places, reports: pd.DataFrame, packed: Packer
    ) -> tuple[Any, dict[str, PyTree]]:
        """The operator and its context, (times, slots), from those that go by `places` alone."""

        def by_slot(values: np.ndarray) -> np.ndarray:
            """A real report fills the empty slots, so that the operator is defined there."""
            return packed(values[0] if len(values) else np.zeros((), values.dtype), values)

        columns = {}
        for name, column in self.columns.items():
            if column.labels:
                columns[name] = by_slot(positions(reports[column.key], column.labels))
            elif name in self._dtypes:
                columns[name] = by_slot(
                    reports[column.key].to_numpy(float).astype(self._dtypes[name])
                )
        locations = packed(places.locations, self.space.locations(reports))
        context = {"columns": columns, "locations": locations.astype(jnp.result_type(float))}
        for bias in filter(None, [self.correction, self.planted]):
            context[bias.key] = by_slot(bias.group_of(reports))
        if isinstance(operator, AtReports):
            return operator, context
        return _AtPlaces(operator), context | {"place": place}
