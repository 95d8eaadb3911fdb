"""Observations with missing values added, so that counts that differ give the same shapes.

All of it is done in NumPy, since JAX would compile each operation for each count.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxda.arguments.settings import Constant
from jaxda.covariances import Diagonal
from jaxda.linalg.trees import PyTree, replace
from jaxda.observations.container import Observations, ObservationType
from jaxda.observations.distributions import AmbiguousWind, Distribution
from jaxda.observations.operators import Interpolation


def can_pad(kind: ObservationType) -> bool:
    """Whether each slot is one location of an `Interpolation`, with an error of its own."""
    operator, error = kind.operator, kind.error
    if type(operator) is not Interpolation or kind.is_complex or kind.period is not None:
        return False
    if not isinstance(error, Diagonal | Distribution) or isinstance(error, AmbiguousWind):
        return False
    if operator.stencil is None:
        return eqx.is_array(kind.context) and kind.context.shape[1:2] == (kind.slots,)
    return len(operator.stencil.indices) == kind.slots


def with_slots(observations: Observations, room: Sequence[int]) -> Observations:
    """With so many slots for each type. The new ones are missing, and nowhere."""
    types = observations.types
    ends = np.cumsum([kind.slots for kind in types])[:-1]

    def missing(array: Any, axis: int) -> np.ndarray:
        parts = zip(np.split(np.asarray(array), ends, axis), room, strict=True)
        return np.concatenate([_grown(x, size, axis, np.nan) for x, size in parts], axis)

    def grown(kind: ObservationType, size: int) -> ObservationType:
        if size == kind.slots:
            return kind
        operator: Any = kind.operator
        stencil, heights = _repeated((operator.stencil, operator.heights), size, 0)
        error, check = _repeated((kind.error, kind.background_check), size, -1)
        return replace(
            kind,
            slots=size,
            operator=replace(operator, stencil=stencil, heights=heights),
            error=error,
            context=_repeated(kind.context, size, 1),
            background_check=check,
        )

    locations = observations.locations
    return replace(
        observations,
        values=jax.device_put(missing(observations.values, 1)),
        types=tuple(map(grown, types, room)),
        _locations=None if locations is None else Constant(missing(locations.astype(float), -2)),
    )


def with_times(observations: Observations, times: int) -> Observations:
    """With so many rows in its arrays. Its steps stay, so no plan reaches the new rows."""

    def grown(kind: ObservationType) -> ObservationType:
        error = kind.error
        if isinstance(error, Diagonal | Distribution):
            error = jax.tree.map(lambda x: _grown(x, times, 0) if np.ndim(x) == 2 else x, error)
        return replace(kind, error=error, context=_repeated(kind.context, times, 0))

    values = jax.device_put(_grown(observations.values, times, 0, np.nan))
    return replace(observations, values=values, types=tuple(map(grown, observations.types)))


def as_moving(observations: Observations) -> Observations:
    """With locations for each time, whose neighbor lists are rounded up to a few widths."""
    locations = observations.locations
    if locations is None or locations.ndim == 3:
        return observations
    by_time = np.broadcast_to(locations, (len(observations), *locations.shape))
    return replace(observations, _locations=Constant(by_time))


def _repeated(tree: PyTree, size: int, axis: int) -> PyTree:
    return jax.tree.map(lambda x: _grown(x, size, axis) if np.ndim(x) else x, tree)


def _grown(array: Any, size: int, axis: int, fill: float | None = None) -> np.ndarray:
    """Lengthened along an axis, with `fill` or else with its last entry."""
    widths = [(0, 0)] * np.ndim(array)
    widths[axis] = (0, size - np.shape(array)[axis])
    if fill is None:
        return np.pad(np.asarray(array), widths, mode="edge")
    return np.pad(np.asarray(array), widths, constant_values=fill)
