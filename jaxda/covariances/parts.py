"""Helpers for covariances that are made of parts."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.covariances.base import Covariance
from jaxda.grids import Grid
from jaxda.linalg.settings import is_concrete, unmasked
from jaxda.linalg.trees import PyTree, flatten, same_structure, size_of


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
    or has the axes of its own, any of them of size 1.
    """
    size = size_of(like)
    given, wanted = ([np.shape(leaf) for leaf in jax.tree.leaves(tree)] for tree in (value, like))
    if jax.tree_util.all_leaves([value]):
        if given[0] in ((), (1,), (size,)):
            return jnp.broadcast_to(flatten(value), (size,))
        if wanted == [(size_of(value),)]:
            return flatten(value)
    if not (same_structure(value, like) and all(map(broadcasts, given, wanted))):
        raise ValueError(
            f"{name} of shape {jax.tree.map(np.shape, value)} does not fit a vector of shape "
            f"{jax.tree.map(np.shape, like)}: give a scalar, {size} values in a flat array, or "
            "the vector's own structure"
        )
    return flatten(list(map(jnp.broadcast_to, jax.tree.leaves(value), wanted)))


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


def named(tree: PyTree, is_leaf: Any = None) -> dict[str, Any]:
    """The leaves by their dotted keys, in order."""
    leaves = jax.tree_util.tree_leaves_with_path(tree, is_leaf)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}
