"""The one description of a state: which leaves are analyzed, and where they lie in a flat vector.

Active leaves are real or complex, and are what covariances and analyses act on. Passive ones, such
as masks, clocks and random keys, belong to the model alone.
"""

import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.linalg.trees import PyTree, dtype_of_leaf, is_key, named, replace

Leaves = tuple[Array, ...]


class Parts(NamedTuple):
    """A state's leaves, as plain arrays: a random key stands as its data."""

    active: Leaves
    passive: Leaves


class _Leaf(NamedTuple):
    name: str
    shape: tuple[int, ...]
    dtype: Any
    is_passive: bool
    key_kind: Any

    @property
    def is_complex(self) -> bool:
        return jnp.issubdtype(self.dtype, jnp.complexfloating)


class Layout(eqx.Module):
    """What `flatten` forgets of a state: its structure, shapes, dtypes, and passive values.

    Booleans and keys are passive, integers beside floating leaves too, and the leaves whose dotted
    paths are in `passive`. A complex leaf of shape s counts as a real one of shape (2, *s), with
    the real parts first.
    """

    structure: Any = eqx.field(static=True)
    leaves: tuple[_Leaf, ...] = eqx.field(static=True)
    passive: Leaves

    def __init__(self, like: PyTree, passive: Collection[str] = ()) -> None:
        leaves, self.structure = named(like), jax.tree.structure(like)
        dtypes = [dtype_of_leaf(leaf) for leaf in leaves.values()]
        floats = [jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes]

        def is_passive(name: str, dtype: Any) -> bool:
            if jnp.issubdtype(dtype, jnp.integer):
                return any(floats)
            return name in passive or not jnp.issubdtype(dtype, jnp.inexact)

        self.leaves = tuple(
            _Leaf(name, np.shape(x), dtype, is_passive(name, dtype), _key_kind(x))
            for (name, x), dtype in zip(leaves.items(), dtypes, strict=True)
        )
        self.passive = self.split(like).passive

    @property
    def active(self) -> tuple[_Leaf, ...]:
        return tuple(leaf for leaf in self.leaves if not leaf.is_passive)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(leaf.name for leaf in self.active)

    @property
    def passive_names(self) -> tuple[str, ...]:
        return tuple(leaf.name for leaf in self.leaves if leaf.is_passive)

    @property
    def is_complex(self) -> tuple[bool, ...]:
        return tuple(leaf.is_complex for leaf in self.active)

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        """Of the active leaves, in real form."""
        return tuple((2,) * leaf.is_complex + leaf.shape for leaf in self.active)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> jnp.dtype:
        """The real dtype of the flat vector."""
        return np.zeros((), jnp.result_type(*(leaf.dtype for leaf in self.active))).real.dtype

    def given(self, passive: Leaves) -> Self:
        """With other values of the passive leaves."""
        return replace(self, passive=passive)

    def split(self, state: PyTree) -> Parts:
        pairs = list(zip(self.structure.flatten_up_to(state), self.leaves, strict=True))
        return Parts(
            tuple(x for x, leaf in pairs if not leaf.is_passive),
            tuple(_data(x) for x, leaf in pairs if leaf.is_passive),
        )

    def join(self, parts: Parts) -> PyTree:
        active, passive = map(iter, parts)

        def take(leaf: _Leaf) -> Array:
            x = next(passive if leaf.is_passive else active)
            return x if leaf.key_kind is None else jax.random.wrap_key_data(x, impl=leaf.key_kind)

        return self.structure.unflatten(list(map(take, self.leaves)))

    def without_passive(self, active: Leaves) -> PyTree:
        """The state with None for its passive leaves: what covariances describe."""
        leaves = iter(active)
        return self.structure.unflatten(
            [None if x.is_passive else next(leaves) for x in self.leaves]
        )

    def pack(self, active: Leaves) -> Array:
        """The flat vector, (..., n)."""
        pieces = []
        for x, leaf in zip(map(jnp.asarray, active), self.active, strict=True):
            x = x.reshape(*x.shape[: x.ndim - len(leaf.shape)], math.prod(leaf.shape))
            pieces += [x.real, x.imag] if leaf.is_complex else [x]
        return pieces[0] if len(pieces) == 1 else jnp.concatenate(pieces, axis=-1)

    def unpack(self, vector: Array) -> Leaves:
        """The active leaves, from the last axis; any before it stay on every leaf."""
        leaves, start = [], 0
        for leaf, real in zip(self.active, self.shapes, strict=True):
            stop, shape = start + math.prod(real), vector.shape[:-1] + leaf.shape
            x, start = vector[..., start:stop], stop
            x = jax.lax.complex(*jnp.split(x, 2, axis=-1)) if leaf.is_complex else x
            leaves.append(x.reshape(shape).astype(leaf.dtype))
        return tuple(leaves)

    def real_leaves(self, vector: Array) -> Leaves:
        """A flat vector, cut to the `shapes`."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return tuple(
            vector[i:j].reshape(x) for i, j, x in zip(ends, ends[1:], self.shapes, strict=False)
        )

    def added(self, state: Parts, increments: Leaves) -> Parts:
        """The state plus `real_leaves`."""

        def add(x: Array, dx: Array, leaf: _Leaf) -> Array:
            return (x + (jax.lax.complex(*dx) if leaf.is_complex else dx)).astype(leaf.dtype)

        return state._replace(active=tuple(map(add, state.active, increments, self.active)))

    def parts(self, state: Array | Parts, passive: Leaves | None = None) -> Parts:
        """From a flat state, with its `passive` leaves or else the layout's own."""
        if isinstance(state, Parts):
            return state
        if passive is None:
            passive = tuple(
                jnp.broadcast_to(x, state.shape[:-1] + np.shape(x)) for x in self.passive
            )
        return Parts(self.unpack(state), passive)

    def flat(self, state: Array | Parts) -> Array:
        return self.pack(state.active) if isinstance(state, Parts) else state

    def flatten(self, state: PyTree) -> Array:
        return self.pack(self.split(state).active)

    def unflatten(self, state: Array | Parts, passive: Leaves | None = None) -> PyTree:
        return self.join(self.parts(state, passive))

    def unflatten_spread(self, vector: Array) -> PyTree:
        """For variances and errors, of which a passive leaf has none."""
        return self.given(tuple(map(jnp.zeros_like, self.passive))).unflatten(vector)

    def select(self, tree: PyTree, is_leaf: Callable[[Any], bool] | None = None) -> list[Any]:
        """For each active leaf, the entry of the tree at its path or above it. None is an entry."""
        entries = named(tree, lambda x: x is None or (is_leaf is not None and is_leaf(x)))

        def covers(entry: str, name: str) -> bool:
            return entry in ("", name) or name.startswith(f"{entry}.")

        for entry in entries:
            if entries[entry] is not None and not any(covers(entry, x.name) for x in self.leaves):
                raise ValueError(f"the state has no leaf {entry!r}, only {list(self.names)}")
        found = [[x for entry, x in entries.items() if covers(entry, name)] for name in self.names]
        for name, matches in zip(self.names, found, strict=True):
            if not matches:
                raise ValueError(f"nothing is given for the state's leaf {name!r}")
        return [matches[0] for matches in found]

    def keys_kept(self, own: Leaves, others: Leaves) -> Leaves:
        """The `others`, but with one's `own` random keys, so that copies of a member part again."""
        kinds = (leaf.key_kind for leaf in self.leaves if leaf.is_passive)
        return tuple(
            b if kind is None else a for a, b, kind in zip(own, others, kinds, strict=True)
        )

    def for_members(self, count: int) -> Leaves:
        """The passive values on a leading axis. All members but the first get keys of their own."""

        def copies(x: Array, leaf: _Leaf) -> Array:
            if leaf.key_kind is None:
                return jnp.broadcast_to(x, (count, *np.shape(x)))
            keys = jax.random.wrap_key_data(x, impl=leaf.key_kind).ravel()
            # `split` is the user's own next step, and must not give one member's key to another.
            split = jax.vmap(lambda key: jax.random.split(jax.random.fold_in(key, 2**31), count))
            return _data(split(keys).T).reshape(count, *x.shape).at[0].set(x)

        return tuple(map(copies, self.passive, (x for x in self.leaves if x.is_passive)))


def is_finite(state: Array | Parts) -> Array:
    """Of the active leaves."""
    leaves = state.active if isinstance(state, Parts) else [state]
    return functools.reduce(jnp.logical_and, [jnp.isfinite(x).all() for x in leaves])


def typical(passive: Sequence[Array]) -> Leaves:
    """For the mean of an ensemble: the mean of floating leaves, and the first member's others."""

    def one(x: Array) -> Array:
        if not eqx.is_inexact_array(x):
            return x[0]
        return jnp.where((x == x[0]).all(axis=0), x[0], x.mean(axis=0))

    return tuple(map(one, passive))


def _key_kind(leaf: Any) -> Any:
    if not is_key(leaf):
        return None
    kinds = []
    jax.eval_shape(lambda key: kinds.append(jax.random.key_impl(key)), leaf)
    return kinds[0]


def _data(leaf: Any) -> Array:
    if not is_key(leaf):
        return leaf
    is_abstract = isinstance(leaf, jax.ShapeDtypeStruct)
    return jax.eval_shape(jax.random.key_data, leaf) if is_abstract else jax.random.key_data(leaf)
