"""Helpers for covariances that are made of parts."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.covariances.base import Covariance
from jaxda.linalg.settings import is_concrete
from jaxda.linalg.trees import PyTree, flatten


def check_linear(name: str, function: Callable[..., PyTree], *probes: Any) -> None:
    """Where the function's values are known, test that f(-2 x) = -2 f(x)."""
    once, twice = (function(*(jnp.asarray(k * probe) for probe in probes)) for k in (1, -2))
    if is_concrete(once):
        once, twice = np.asarray(flatten(once)), np.asarray(flatten(twice))
        if not np.abs(twice + 2 * once).max() <= 1e-4 * np.abs(once).max():
            raise ValueError(f"{name} must be linear, with no constant term: see jax.linearize")


def is_covariance(node: Any) -> bool:
    return isinstance(node, Covariance)


def dtype_of(like: PyTree) -> Any:
    return jax.eval_shape(flatten, like).dtype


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
