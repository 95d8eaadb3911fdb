"""States of many shapes, and their flat vectors, written without the package's own layout."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np


class Pair(eqx.Module):
    first: Any
    second: Any


# A field on a ring of three points, one with two levels, a complex one, and a parameter.
SHAPES = {"field": (3,), "levels": (2, 3), "waves": (3,), "parameter": ()}
STATES = [
    "field",
    "levels",
    "waves",
    {"p": "parameter", "u": "field"},
    Pair("field", {"v": "field"}),
    ["levels", ("parameter", "parameter")],
    ("waves", ["parameter", "parameter"]),
    {"u": "field", "z": "waves", "p": "parameter"},
]


class Carrier(NamedTuple):
    """A state with a passive leaf of every kind, each of which tells the time."""

    x: Any
    clock: Any
    age: Any
    is_odd: Any
    key: Any


class Shape(NamedTuple):
    kinds: Any
    has_passive: bool
    dtype: str

    @property
    def sizes(self):
        return [int(np.prod(SHAPES[x])) * (1 + (x == "waves")) for x in jax.tree.leaves(self.kinds)]

    def flat(self, state):
        """Over any leading axes."""
        pieces, leaves = [], jax.tree.leaves(state.x if self.has_passive else state)
        for kind, x in zip(jax.tree.leaves(self.kinds), leaves, strict=True):
            x = x.reshape(*x.shape[: x.ndim - len(SHAPES[kind])], -1)
            pieces += [x.real, x.imag] if kind == "waves" else [x]
        return jnp.concatenate(pieces, axis=-1)

    def state(self, vector, after=None):
        """At step 0, or one step `after` another."""
        pieces = iter(jnp.split(vector, np.cumsum(self.sizes)[:-1]))

        def leaf(kind):
            x = next(pieces)
            return x[:3] + 1j * x[3:] if kind == "waves" else x.reshape(SHAPES[kind])

        x = jax.tree.map(leaf, self.kinds)
        if not self.has_passive:
            return x
        if after is None:
            return Carrier(x, jnp.int32(0), jnp.zeros((), self.dtype), False, jax.random.key(0))
        return Carrier(
            x, after.clock + 1, after.age + 1, ~after.is_odd, jax.random.split(after.key)[0]
        )

    def time(self, state, k):
        """k, unless the passive leaves have lost count of it."""
        if not self.has_passive:
            return k
        return state.clock * ((state.age == state.clock) & (state.is_odd == state.clock % 2))

    def scaling(self, factor):
        def scale(state):
            if self.has_passive:
                return state._replace(x=jax.tree.map(lambda x: factor * x, state.x))
            return jax.tree.map(lambda x: factor * x, state)

        return scale
