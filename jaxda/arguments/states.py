"""From a state as its user holds it to arrays, with each leaf's role settled."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.arguments.layout import Layout
from jaxda.arguments.settings import is_list_of_numbers, number, unmasked
from jaxda.linalg.trees import PyTree, dtype_of_leaf, is_key, named


def as_state(name: str, state: PyTree, passive: Collection[str] = ()) -> PyTree:
    """A pytree of arrays, none of them weakly typed.

    Booleans, random keys and the leaves at the paths in `passive` keep their dtypes and values. All
    others must be finite, and become floating unless they are complex.
    """
    leaves, structure = _leaves(state)
    if not leaves:
        raise ValueError(f"{name} holds no arrays")

    def convert(path: str, leaf: Any) -> Array:
        what = f"the leaf {path!r} of {name}" if path else name
        if dataclasses.is_dataclass(leaf):
            raise TypeError(
                f"{what} is a {type(leaf).__name__}, which JAX cannot see into: register the class "
                "with jax.tree_util.register_dataclass"
            )
        if is_key(leaf):
            return leaf
        if path in passive or _kind(leaf) == "b":
            array = jnp.asarray(leaf)
        elif _kind(leaf) == "c":
            array = jnp.asarray(leaf)
            number(what, jnp.stack([array.real, array.imag]))
        else:
            array = number(what, leaf)
        return jnp.asarray(array, array.dtype)

    with jax.ensure_compile_time_eval():
        return structure.unflatten([convert(*item) for item in leaves.items()])


def picked(state: PyTree, where: Callable[[PyTree], Any] | None) -> tuple[str, ...]:
    """The paths of the leaves that `where` returns, as for `equinox.tree_at`."""
    if where is None:
        return ()
    advice = (
        'passive must return leaves of the state as they are, as lambda s: (s["clock"], s.mask)'
    )
    if not callable(where):
        raise TypeError(f"{advice}, but it is no function")
    leaves, structure = _leaves(state)
    # Arrays, for a class that checks its fields, and each a new object, known by its identity.
    marks = [np.broadcast_to(np.zeros(()), np.shape(leaf)) for leaf in leaves.values()]
    marked = structure.unflatten(marks)
    paths = {id(mark): path for path, mark in named(marked).items()}
    try:
        chosen = jax.tree.leaves(where(marked))
    except (AttributeError, LookupError) as error:
        raise ValueError(f"{advice}; the leaves are {list(leaves)}") from error
    if any(id(mark) not in paths for mark in chosen):
        raise ValueError(f"{advice}, not values computed from them")
    return tuple(sorted({paths[id(mark)] for mark in chosen}))


def estimated(name: str, states: PyTree, passive: Callable[[PyTree], Any] | None) -> PyTree:
    """`as_state`, with None for the leaves that a prior with this `passive` would not estimate."""
    chosen = picked(states, passive)
    states = as_state(name, states, chosen)
    layout = Layout(states, chosen)
    return layout.without_passive(layout.split(states).active) if layout.passive else states


def integer_arrays(state: PyTree) -> tuple[str, ...]:
    """The paths of the integer arrays that stand beside floating leaves."""
    leaves = _leaves(state)[0]
    if not any(_kind(leaf) in "fc" for leaf in leaves.values()):
        return ()
    return tuple(path for path, x in leaves.items() if hasattr(x, "dtype") and _kind(x) in "iu")


def _leaves(state: PyTree) -> tuple[dict[str, Any], Any]:
    state = unmasked(state)
    return named(state, is_list_of_numbers), jax.tree.structure(state, is_list_of_numbers)


def _kind(leaf: Any) -> str:
    """NumPy's letter for the dtype, and "O" for anything that is no number."""
    try:
        dtype = dtype_of_leaf(np.asarray(leaf) if isinstance(leaf, list) else leaf)
    except (TypeError, ValueError):
        return "O"
    return "f" if jnp.issubdtype(dtype, jnp.floating) else getattr(dtype, "kind", "O")
