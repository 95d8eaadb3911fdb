"""The distribution of a rank histogram: equal mass between neighboring members, and in each tail.

It is described by normal scores: the value at score z is the one below which lies the share Phi(z).
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxda.linalg.functions import safe_sqrt

_CELLS, _FARTHEST, _PASSES = 128, 40.0, 3


def scores(members: Array) -> Array:
    """The normal score of each member, (N, ...). Equal members share that of their mean rank."""
    N, x = len(members), jax.lax.stop_gradient(members).reshape(len(members), -1)

    def twice_the_ranks(x: Array) -> Array:
        ordered = jnp.sort(x)
        return jnp.searchsorted(ordered, x, "left") + jnp.searchsorted(ordered, x, "right") + 1

    table = ndtri(jnp.arange(2 * N + 1, dtype=x.dtype) / (2 * N + 2))
    return table[jax.vmap(twice_the_ranks, 1, 1)(x)].reshape(members.shape)


def _share_below(z: Array) -> Array:
    return jax.lax.erfc(-z / 2**0.5) / 2


class Histogram(NamedTuple):
    """Of each variable: the members in order, (N, ...), their spread, and any bounds."""

    ordered: Array
    std: Array
    low: Array | None = None
    high: Array | None = None

    @classmethod
    def of(cls, members: Array, *bounds: Array) -> Self:
        return cls(jnp.sort(members, axis=0), safe_sqrt(members.var(axis=0, ddof=1)), *bounds)

    def at(self, z: Array) -> Array:
        """The values at the scores z, (any number, ...).

        Each tail is a Gaussian's, of the members' spread, bent so that it only nears its bound.
        """
        ordered, N = self.ordered, len(self.ordered)
        place = jnp.clip(_share_below(z) * (N + 1) - 1, 0, N - 1)
        index = jnp.minimum(place.astype(jnp.int32), N - 2)
        left, right = (jnp.take_along_axis(ordered, i, axis=0) for i in (index, index + 1))
        edge = ndtri(jnp.asarray(N / (N + 1), z.dtype))

        above, below = (self.std * jnp.maximum(x - edge, 0) for x in (z, -z))
        values = left + (place - index) * (right - left)
        if self.low is None or self.high is None:
            return values + above - below
        values += _bent(above, self.high - ordered[-1]) - _bent(below, ordered[0] - self.low)
        return jnp.clip(values, self.low, self.high)


def _bent(length: Array, room: Array) -> Array:
    """Near the length while that is short, and always less than the room."""
    scale = jnp.where(jnp.isfinite(room) & (room > 0), room, 1)
    bent = jnp.where(room > 0, -scale * jnp.expm1(-length / scale), 0)
    return jnp.where(jnp.isfinite(room), bent, length)


def posterior_scores(z: Array, log_likelihood: Callable[[Array], Array]) -> Array:
    """The scores that have the posterior quantiles which z (N,) have in the standard normal prior.

    The posterior is summed over cells, each pass over the range where the last found its mass.
    """
    even = jnp.linspace(0, 1, _CELLS + 1, dtype=z.dtype)

    def refined(ends: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        edges = ends[0] + (ends[1] - ends[0]) * even
        middles = (edges[1:] + edges[:-1]) / 2
        below = jnp.cumsum(jax.nn.softmax(log_likelihood(middles) - middles**2 / 2))
        first, last = jnp.sum(below < 1e-6), jnp.sum(below < below[-1] - 1e-6)
        # A cell to spare on each side, since a narrow peak may lie between two middles.
        ends = edges[jnp.clip(jnp.stack([first - 1, last + 2]), 0, _CELLS)]
        return ends, (jnp.append(0, below).astype(z.dtype), edges)

    widest = jnp.array([-_FARTHEST, _FARTHEST], z.dtype)
    below, edges = jax.lax.scan(refined, widest, None, _PASSES)[1]
    return jnp.interp(_share_below(z), below[-1], edges[-1])
