"""The observations of a whole run."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxda.linalg.settings import Constant, is_concrete
from jaxda.linalg.trees import PyTree, as_module, flatten, replace
from jaxda.observations.errors import Error, checked_error, error_at
from jaxda.observations.quality import BackgroundCheck


class ObservationType(eqx.Module):
    """A run of slots that share an operator and a block of R."""

    name: str | None = eqx.field(static=True)
    slots: int = eqx.field(static=True)
    operator: Callable[..., Array]
    error: Error
    context: PyTree
    background_check: BackgroundCheck | None

    def at(self, rows: Array | np.ndarray) -> Self:
        context = jax.tree.map(lambda x: jnp.asarray(x)[rows], self.context)
        return dataclasses.replace(self, error=error_at(self.error, rows), context=context)


class Observations(eqx.Module):
    """Values y = operator(state) + error at given model steps.

    values:    (times, slots). NaN marks a missing value, which is also how a network changes size.
    steps:     (times,) concrete increasing integers, from 0 up, at any spacing.
    operator:  state -> (slots,); by default the flat state.
    error:     a covariance or a distribution. Independent errors may be (times, slots).
    locations: concrete, for local methods: (slots,), (slots, d), or (times, slots, d) if they move.
    context:   arrays with a leading axis of times, for a network that moves or changes; the
               operator is then called as operator(state, context at that time).
    background_check: rejects values far from the forecast, cycle by cycle.
    """

    values: Array
    types: tuple[ObservationType, ...]
    _steps: Constant = eqx.field(static=True)
    _locations: Constant | None = eqx.field(static=True)

    def __init__(
        self,
        values: ArrayLike,
        steps: Any,
        operator: Callable[..., Array] | None = None,
        *,
        error: Error,
        locations: Any = None,
        context: PyTree = None,
        background_check: BackgroundCheck | None = None,
    ) -> None:
        self._steps = Constant(_checked_steps(steps))
        self.values = _checked_values(values, len(self.steps))
        times, slots = self.values.shape
        self._locations = _checked_locations(locations, times, slots)
        error = checked_error(error, times, slots)
        _check_background(background_check, slots)
        if any(np.shape(leaf)[:1] != (times,) for leaf in jax.tree.leaves(context)):
            raise ValueError(f"every array in context needs a leading axis of {times} times")
        if operator is None and context is not None:
            raise ValueError("context needs an operator(state, context) to use it")
        if operator is not None and not callable(operator):
            raise TypeError("operator must be a function; for a matrix H, give lambda x: H @ x")
        operator = as_module(flatten if operator is None else operator)
        self.types = (ObservationType(None, slots, operator, error, context, background_check),)

    @property
    def steps(self) -> np.ndarray:
        return self._steps.array

    @property
    def locations(self) -> np.ndarray | None:
        """(slots, d), or (times, slots, d) for a network that moves."""
        return None if self._locations is None else self._locations.array

    @property
    def operator(self) -> Callable[..., Array]:
        return self._only_type().operator

    @property
    def error(self) -> Error:
        return self._only_type().error

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, times: Any) -> Self:
        """Some of the times, by slice, index or mask, as for splitting a run."""
        rows = np.atleast_1d(np.arange(len(self))[times])
        return self.take(rows, self.steps[rows])

    def take(self, rows: Array | np.ndarray, steps: Any) -> Self:
        """The given rows, which may be traced, placed at the given steps."""
        if np.shape(rows) != np.shape(steps):
            raise ValueError(f"{np.size(rows)} rows need as many steps, not {np.size(steps)}")
        locations = self._locations
        if self.locations is not None and self.locations.ndim == 3:
            locations = Constant(self.locations[rows]) if is_concrete(rows) else None
        return replace(
            self,
            values=self.values[rows],
            types=tuple(kind.at(rows) for kind in self.types),
            _steps=Constant(_checked_steps(steps)),
            _locations=locations,
        )

    @staticmethod
    def combine(types: Mapping[str, "Observations"]) -> "Observations":
        """Several types in one run, each with its own times, operator and block of R.

        Their slots follow each other in the order given, and Jo is reported for each name.
        """
        if not types:
            raise ValueError("combine needs at least one type of observations")
        steps = np.unique(np.concatenate([part.steps for part in types.values()]))
        parts, values = [], []
        for name, part in types.items():
            rows = np.minimum(np.searchsorted(part.steps, steps), len(part) - 1)
            aligned = part.take(rows, steps)
            values.append(jnp.where((part.steps[rows] == steps)[:, None], aligned.values, jnp.nan))
            named = dataclasses.replace(aligned._only_type(), name=str(name))
            parts.append(replace(aligned, types=(named,)))
        return replace(
            parts[0],
            values=jnp.concatenate(values, axis=1),
            types=tuple(part.types[0] for part in parts),
            _locations=_joined_locations([part.locations for part in parts], len(steps)),
        )

    def _only_type(self) -> ObservationType:
        if len(self.types) > 1:
            raise ValueError("these observations combine several types: look in `.types`")
        return self.types[0]


def _checked_steps(steps: Any) -> np.ndarray:
    if not is_concrete(steps):
        raise TypeError(
            "observation steps must be concrete, because they shape the compiled loop: inside "
            "jax.jit, make them with NumPy"
        )
    steps = np.asarray(steps)
    if steps.ndim != 1 or not steps.size:
        raise ValueError(f"steps must have shape (times,), with times >= 1, not {steps.shape}")
    if steps.dtype.kind not in "iuf" or np.any(steps != np.round(steps)):
        raise ValueError("steps must be integers that count model steps: divide times by dt")
    if steps[0] < 0 or steps[-1] >= 2**31 or np.any(steps[1:] <= steps[:-1]):
        raise ValueError(
            "steps must be increasing, from 0 up and below 2^31: sort them, and give the values of "
            "one step in one row"
        )
    return steps.astype(np.int64)


def _checked_values(values: Any, times: int) -> Array:
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.result_type(values, np.float32)), np.nan)
    with jax.ensure_compile_time_eval():
        values = jnp.asarray(values)
        values = values.astype(jnp.result_type(values, float))
        if values.shape == (times,):
            values = values[:, None]
    if values.ndim != 2 or len(values) != times or not values.size:
        raise ValueError(
            f"values must have shape (times, slots), with one row for each of the {times} steps, "
            f"not {values.shape}"
        )
    if is_concrete(values) and np.isinf(np.asarray(values)).any():
        raise ValueError("values hold infinity: mark a missing value with NaN")
    return values


def _check_background(check: BackgroundCheck | None, slots: int) -> None:
    if check is not None and not isinstance(check, BackgroundCheck):
        raise TypeError(
            "background_check must be jaxda.observations.BackgroundCheck(background_std=...), not "
            f"{check!r:.60}"
        )
    for leaf in jax.tree.leaves(check):
        if np.shape(leaf) not in ((), (1,), (slots,)):
            raise ValueError(
                f"a background check of shape {np.shape(leaf)} does not fit {slots} slots: give a "
                "scalar, or a value for every slot"
            )


def _checked_locations(locations: Any, times: int, slots: int) -> Constant | None:
    if locations is None:
        return None
    if not is_concrete(locations):
        raise TypeError("locations must be concrete: inside jax.jit, make them with NumPy")
    array = np.asarray(locations, float)
    if array.shape == (slots,):
        array = array[:, None]
    if array.shape[:-1] not in ((slots,), (times, slots)):
        raise ValueError(
            f"locations must have shape ({slots},), ({slots}, d) or ({times}, {slots}, d), to fit "
            f"the values, not {array.shape}"
        )
    return Constant(array)


def _joined_locations(parts: list[Any], times: int) -> Constant | None:
    if any(part is None for part in parts):
        return None
    if len({part.shape[-1] for part in parts}) > 1:
        raise ValueError("the locations of all types must have the same number of coordinates")
    if any(part.ndim == 3 for part in parts):
        parts = [np.broadcast_to(part, (times, *part.shape[-2:])) for part in parts]
    return Constant(np.concatenate(parts, axis=-2))
