"""Parts of a pytree that a user picks, as for `equinox.tree_at`, known by their dotted names."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax

from jaxda.linalg.trees import PyTree

Selector = Callable[[Any], Any]

_LAYERS = {kind for _, kind in inspect.getmembers(eqx.nn, inspect.isclass)}


class Fixed(eqx.Module):
    """Its leaves are data, such as a scaling, and are learned only if they are picked by name."""


def weights(tree: PyTree, parts: list[str]) -> dict[str, Any]:
    """The floating leaves within the named parts that can be learned, by name."""
    nodes = jax.tree.leaves_with_path(tree, lambda node: isinstance(node, Fixed))
    fixed = [name_of(path) for path, node in nodes if isinstance(node, Fixed)]
    by_name = [part for part in parts if within(part, fixed)]
    return {
        name: leaf
        for name, leaf, owner, _ in owned_leaves(tree)
        if within(name, by_name if within(name, fixed) else parts)
        # In equinox's layers a plain float is a setting, such as a rate of dropout.
        and (eqx.is_inexact_array(leaf) or (isinstance(leaf, float) and type(owner) not in _LAYERS))
    }


def selected(tree: PyTree, selector: Selector | None, argument: str) -> list[str]:
    """The names of the parts that a function such as `lambda s: (s.model, s.prior)` picks."""
    if selector is None:
        return []
    marker = object()
    try:
        marked = eqx.tree_at(selector, tree, replace_fn=lambda _: marker, is_leaf=_is_none)
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"{argument} must pick parts of the system, as in lambda s: (s.model.network, "
            f"s.model_error), but: {error}"
        ) from error
    names = [name for name, leaf, _, _ in owned_leaves(marked) if leaf is marker]
    if not names:
        raise ValueError(f"{argument} picks nothing")
    return names


def name_of(path: Any, prefix: str = "") -> str:
    """Such as model.network.weights.0."""
    return ".".join(filter(None, [prefix, jax.tree_util.keystr(path, simple=True, separator=".")]))


def within(name: str, parts: list[str]) -> bool:
    return any(not part or name == part or name.startswith(part + ".") for part in parts)


def with_values(tree: PyTree, values: dict[str, Any], prefix: str = "") -> PyTree:
    """The tree with the named leaves replaced."""
    return jax.tree.map_with_path(lambda path, x: values.get(name_of(path, prefix), x), tree)


def _is_none(node: Any) -> bool:
    return node is None


def owned_leaves(tree: PyTree, prefix: str = "") -> Iterator[tuple[str, Any, Any, str]]:
    """Each leaf's name and value, and the nearest module above it, with the field that holds it."""
    owner = tree if isinstance(tree, eqx.Module) else None
    for path, node in jax.tree.leaves_with_path(
        tree, is_leaf=lambda x: isinstance(x, eqx.Module) and x is not tree
    ):
        if isinstance(node, eqx.Module):
            yield from owned_leaves(node, name_of(path, prefix))
        else:
            yield name_of(path, prefix), node, owner, name_of(path[:1])
