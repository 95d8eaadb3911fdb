"""Helpers for covariances that are made of parts."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.arguments.settings import is_concrete, unmasked
from jaxda.covariances.base import Covariance
from jaxda.grids import Grid
from jaxda.linalg.trees import PyTree, flatten, size_of
from jaxda.linalg.trees import named as named


def check_linear(name: str, function: Callable[..., PyTree], *probes: Any) -> None:
    """Where the function's values are known, test that f(-2 x) = -2 f(x)."""
    once, twice = (function(*(jnp.asarray(k * probe) for probe in probes)) for k in (1, -2))
    if is_concrete(once):
        once, twice = np.asarray(flatten(once)), np.asarray(flatten(twice))
        if not np.abs(twice + 2 * once).max() <= 1e-4 * np.abs(once).max():
            raise ValueError(f"{name} must be linear, with no constant term: see jax.linearize")


def check_layout(like: PyTree, grid: Grid) -> None:
    """Refuse fields whose values would be laid on the wrong points, such as transposed ones."""
    wanted = tuple(size for size in grid.shape if size > 1)
    for leaf in jax.tree.leaves(like):
        shape = tuple(size for size in np.shape(leaf) if size > 1)
        is_flat = len(shape) > 0 and shape[-1] % grid.size == 0
        if grid.dimensions > 1 and shape[-len(wanted) :] != wanted and not is_flat:
            raise ValueError(
                f"a field on {grid} must have {grid.shape} as its last axes, but has shape "
                f"{np.shape(leaf)}: transpose it, or build the covariance on its own grid"
            )


def per_component(name: str, value: PyTree, like: PyTree) -> Array:
    """One number for each component of `flatten(like)`.

    The value is a scalar, a flat vector, or a pytree like `like`, each leaf of which is a scalar
    or has the axes of its own, any of them of size 1. It serves both parts of a complex leaf.
    """
    size, given, wanted = size_of(like), named(value), named(like)
    if jax.tree_util.all_leaves([value]):
        if np.shape(value) in ((), (1,), (size,)):
            return jnp.broadcast_to(flatten(value), (size,))
        if [np.shape(x) for x in wanted.values()] == [(size_of(value),)] == [(size,)]:
            return flatten(value)
    if given.keys() != wanted.keys() or not all(
        broadcasts(np.shape(given[path]), np.shape(x)) for path, x in wanted.items()
    ):
        shapes = ({path: np.shape(x) for path, x in each.items()} for each in (given, wanted))
        ours, theirs = (each.get("", each) for each in shapes)
        raise ValueError(
            f"{name} of shape {ours} does not fit a vector of shape {theirs}: give a scalar, "
            f"{size} values in a flat array, or the vector's own structure"
        )
    parts = {path: (1 + np.iscomplexobj(x), *np.shape(x)) for path, x in wanted.items()}
    return flatten([jnp.broadcast_to(given[path], shape) for path, shape in parts.items()])


def broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    """Stricter than NumPy, which would lay a row of latitudes along as many longitudes."""
    pairs = zip(shape, to, strict=False)
    return len(shape) in (0, len(to)) and all(a in (1, b) for a, b in pairs)


def is_covariance(node: Any) -> bool:
    return isinstance(node, Covariance)


def dtype_of(like: PyTree) -> Any:
    return jax.eval_shape(flatten, unmasked(like)).dtype


def vector_like(like: PyTree, size: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((size,), dtype_of(like))


def split(vector: Array, sizes: Sequence[int]) -> list[Array]:
    if vector.shape != (sum(sizes),):
        raise ValueError(
            f"parts of sizes {list(sizes)} do not make up a vector of shape {vector.shape}: "
            "call prepare(state) first, to size any scalar Diagonal"
        )
    return jnp.split(vector, np.cumsum(sizes)[:-1].tolist())
