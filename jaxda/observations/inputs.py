"""The arrays of `Observations` as they come from files, converted and checked on the host."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxda.arguments.settings import (
    Constant,
    as_inexact,
    is_concrete,
    on_host,
    unmasked,
    whole_steps,
)
from jaxda.linalg.trees import PyTree


def checked_steps(steps: Any) -> np.ndarray:
    if not is_concrete(steps):
        raise TypeError(
            "observation steps must be concrete, because they shape the compiled loop: inside "
            "jax.jit, make them with NumPy"
        )
    steps = whole_steps("steps", steps)
    if steps.ndim != 1 or not steps.size:
        raise ValueError(f"steps must have shape (times,), with times >= 1, not {steps.shape}")
    if steps[0] < 0 or steps[-1] >= 2**31 or np.any(steps[1:] <= steps[:-1]):
        raise ValueError(
            "steps must be increasing, from 0 up and below 2^31: sort them, and give the values of "
            "one step in one row"
        )
    return steps


def checked_values(values: Any, times: int) -> Array:
    with jax.ensure_compile_time_eval():
        values = as_inexact(unmasked(values))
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


def checked_locations(locations: Any, values: Array) -> Constant | None:
    if locations is None:
        return None
    if not is_concrete(locations):
        raise TypeError("locations must be concrete: inside jax.jit, make them with NumPy")
    array, (times, slots) = on_host(locations), values.shape
    array = np.where(np.isinf(array), np.nan, array)
    if array.shape == (slots,):
        array = array[:, None]
    if array.shape[:-1] not in ((slots,), (times, slots)):
        raise ValueError(
            f"locations must have shape ({slots},), ({slots}, d) or ({times}, {slots}, d), to fit "
            f"the values, not {array.shape}"
        )
    return _where_observed(array, values)


def joined_locations(parts: list[Any], values: Array) -> Constant | None:
    if any(part is None for part in parts):
        return None
    if len({part.shape[-1] for part in parts}) > 1:
        raise ValueError("the locations of all types must have the same number of coordinates")
    if any(part.ndim == 3 for part in parts):
        parts = [np.broadcast_to(part, (len(values), *part.shape[-2:])) for part in parts]
    return _where_observed(np.concatenate(parts, axis=-2), values)


def _where_observed(locations: np.ndarray, values: Array) -> Constant:
    """In a network that moves, a missing slot is nowhere, and so takes no neighbor's place."""
    if locations.ndim == 3 and is_concrete(values):
        missing = np.isnan(np.asarray(values))[..., None]
        locations = locations if missing.all() else np.where(missing, np.nan, locations)
    return Constant(locations)


def checked_context(context: PyTree, values: Any) -> PyTree:
    """With NaN for masked numbers. Integers have no NaN, and take one of their unmasked values."""

    def convert(leaf: Any) -> Any:
        if not np.ma.is_masked(leaf) or leaf.dtype.kind not in "biu":
            return unmasked(leaf)
        if is_concrete(values):
            _require_missing(np.ma.getmaskarray(leaf), np.isnan(np.asarray(values)))
        return leaf.filled(leaf.compressed()[0] if leaf.count() else 0)

    return jax.tree.map(convert, _by_time(context, len(values)))


def masked_slots(context: PyTree, times: int, slots: int) -> np.ndarray:
    """Where the context is masked, (times, slots), in its arrays that go by time or by slot."""
    masked = np.zeros((times, slots), bool)
    for leaf in filter(np.ma.is_masked, jax.tree.leaves(_by_time(context, times))):
        if leaf.shape[1:2] in ((), (slots,)):
            masked |= leaf.mask.reshape(times, *leaf.shape[1:2] or (1,), -1).any(axis=2)
    return masked


def _by_time(context: PyTree, times: int) -> PyTree:
    """A list of one row for each time is an array, unless it is plainly a pytree of arrays."""

    def is_rows(node: Any) -> bool:
        if not isinstance(node, list) or len(node) != times or not is_concrete(node):
            return False
        if not all(isinstance(row, list) or jax.tree_util.all_leaves([row]) for row in node):
            return False
        leaves = jax.tree.leaves(node)
        shapes = set(map(np.shape, leaves))
        is_masked = any(map(np.ma.isMaskedArray, leaves))
        return len(shapes) == 1 and (is_masked or shapes.pop()[:1] != (times,))

    context = jax.tree.map(lambda x: _stacked(x) if is_rows(x) else x, context, is_leaf=is_rows)
    if any(np.shape(leaf)[:1] != (times,) for leaf in jax.tree.leaves(context)):
        raise ValueError(f"every array in context needs a leading axis of {times} times")
    return context


def _stacked(rows: Any) -> np.ma.MaskedArray:
    """Nested lists as one array, in which `np.ma.masked` does not turn integers to floats."""
    if isinstance(rows, list | tuple):
        return np.ma.stack([_stacked(row) for row in rows])
    return np.ma.array(False, mask=True) if rows is np.ma.masked else np.ma.asarray(rows)


def _require_missing(mask: np.ndarray, missing: Any) -> None:
    if mask.shape[:2] != missing.shape:  # not by slot, so only its time is known
        missing = (missing.all if mask.ndim == 1 else missing.any)(axis=1, keepdims=True)
    if (mask.reshape(*missing.shape, -1).any(axis=2) & ~missing).any():
        raise ValueError(
            "an integer in context is masked where a value is observed: fill it in, or mark that "
            "value as missing too"
        )
