"""Pytrees as float64 vectors on the host, for the checks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxda.linalg.trees import PyTree, is_key, named


def vector(tree: PyTree, like: PyTree = None) -> np.ndarray:
    if like is not None:
        require_shapes(shapes_of(tree), shapes_of(like))
        tree = list(map(named(tree).get, named(like)))
    return np.concatenate([np.ravel(np.asarray(leaf, float)) for leaf in jax.tree.leaves(tree)])


def shapes_of(tree: PyTree) -> dict[str, tuple[int, ...]]:
    return {name: np.shape(leaf) for name, leaf in named(tree).items()}


def require_shapes(given: dict[str, Any], wanted: dict[str, Any]) -> None:
    if given != wanted:
        raise ValueError(
            f"the hand-written derivative has shape {given.get('', given)}, but the state has "
            f"{wanted.get('', wanted)}"
        )


def shaped(values: np.ndarray, like: PyTree) -> PyTree:
    """The inverse of `vector`: new arrays, in the shapes and dtypes of `like`."""
    leaves, structure = jax.tree.flatten(like)
    parts = np.split(values, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    pairs = zip(parts, map(np.asarray, leaves), strict=True)
    return jax.tree.unflatten(structure, [x.reshape(y.shape).astype(y.dtype) for x, y in pairs])


def on_host(tree: PyTree) -> PyTree:
    """Writable copies, since hand-written code often works in place."""
    return jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.array(leaf), tree)


def by_field(statistic: Any, tree: PyTree) -> np.ndarray:
    """A vector that holds, for each value, statistic(its leaf)."""
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(tree) if np.size(leaf)]
    return np.concatenate([np.full(leaf.size, statistic(leaf)) for leaf in leaves])


def magnitude(leaf: np.ndarray) -> float:
    """The root mean square, or 1 for a field of zeros."""
    return float(np.sqrt(np.mean(np.square(leaf)))) or 1.0


def perturbation(like: PyTree, rng: np.random.Generator, *, inverse: bool = False) -> PyTree:
    """Noise with each leaf's magnitude, or its inverse, so that no field hides behind another."""
    scale = by_field(magnitude, like) ** (-1 if inverse else 1)
    return shaped(scale * rng.normal(size=len(scale)), like)


def component(tree: PyTree, flat: int, name: str = "state") -> str:
    """The Python expression for one value of `vector(tree)`."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if flat < np.size(leaf):
            index = [int(i) for i in np.unravel_index(flat, np.shape(leaf))]
            return f"{name}{jax.tree_util.keystr(path)}{index or ''}"
        flat -= np.size(leaf)
    raise IndexError(flat)


def epsilon(tree: PyTree) -> float:
    """Of the least precise leaf."""
    dtypes = {np.asarray(leaf).dtype for leaf in jax.tree.leaves(tree)}
    return max(float(jnp.finfo(each).eps) for each in dtypes if jnp.issubdtype(each, jnp.inexact))


def round_off(tree: PyTree) -> float:
    """2e-12 in float64, and 6e-5 in float32."""
    return epsilon(tree) * (1e4 if epsilon(tree) < 1e-10 else 500)
