"""Settings of an operator that go by slot: given as arrays, or named in each time's context."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.arguments.settings import is_concrete, real
from jaxda.linalg.trees import PyTree
from jaxda.models.nesting import takes


class Entry(eqx.Module):
    """The array of this name in the context."""

    name: str = eqx.field(static=True)


def array_or_entry(what: str, setting: Any) -> Array | Entry:
    return Entry(setting) if isinstance(setting, str) else real(what, setting)


def looked_up(setting: Any, context: PyTree) -> Any:
    if not isinstance(setting, Entry):
        return setting
    if not isinstance(context, Mapping) or setting.name not in context:
        held = f"it has {list(context)}" if isinstance(context, Mapping) else "it is no dict"
        raise ValueError(
            f"the operator needs {setting.name!r} in the observations' context, but {held}: give "
            f"context={{{setting.name!r}: ...}}, of shape (times, slots)"
        )
    return context[setting.name]


def with_context(function: Callable[..., Array], state: PyTree, *context: PyTree) -> Array:
    """A part of an operator gets the context only if it has room for it, as a model would."""
    return function(state, *(context if takes(function, 1 + len(context)) else ()))


def by_channel(table: Array, channel: Array) -> Array:
    """The table's row for each slot: NaN, not a neighbor's row, for a channel that it lacks."""
    is_known = (channel >= 0) & (channel < len(table)) & (channel == jnp.round(channel))
    return jnp.where(
        is_known[..., None], table[jnp.where(is_known, channel, 0).astype(int)], jnp.nan
    )


def require_channels(channel: Any, observed: np.ndarray, count: int, table: str) -> None:
    """Refuse an observed value, (times, slots), whose channel is no row of the table."""
    if is_concrete(channel):
        channel = np.broadcast_to(channel, observed.shape)
        if (wrong := observed & ~np.isin(channel, range(count))).any():
            row, slot = np.argwhere(wrong)[0]
            raise ValueError(
                f"the value in row {row}, slot {slot} has channel {channel[row, slot]:g}, but "
                f"{table} have {count} rows: number the channels from 0, with a row for each"
            )
