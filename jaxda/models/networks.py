"""Functions and networks of any library, as pytrees whose leaves are their arrays.

Some networks are changed in place, as Flax's NNX modules are by their optimizers. They are held by
reference, and read at each call of a compiled function, so that no copy goes stale.
"""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from jaxda.linalg.trees import PyTree, as_module


class _Applied(eqx.Module):
    """A Flax linen module, or one of its methods, and its variables."""

    module: Any = eqx.field(static=True)
    variables: PyTree
    method: Callable[..., PyTree] | None = eqx.field(static=True, default=None)

    def __call__(self, *arguments: Any) -> PyTree:
        return self.module.apply(self.variables, *arguments, method=self.method)


class _Method(eqx.Module):
    """A method of a Flax NNX module."""

    function: Callable[..., PyTree] = eqx.field(static=True)
    owner: PyTree

    def __call__(self, *arguments: Any) -> PyTree:
        return self.function(self.owner, *arguments)


def exposed(function: Any) -> Any:
    """With the arrays of a bound linen module, or of a Flax module's method, as its leaves.

    Flax is known by its interface, so that it need not be imported.
    """
    if inspect.ismethod(function) and hasattr(type(function.__self__), "set_attributes"):
        return _Method(function.__func__, exposed(function.__self__))
    is_method = inspect.ismethod(function)
    module = function.__self__ if is_method else function
    if all(hasattr(type(module), name) for name in ("bind", "unbind", "apply")):
        if module.scope is None:
            raise TypeError("a linen module needs its variables: give module.bind(variables)")
        unbound, variables = module.unbind()
        return _Applied(unbound, variables, function.__func__ if is_method else None)
    if hasattr(type(function), "set_attributes") and jax.tree_util.all_leaves([function]):
        raise TypeError(
            f"{type(function).__name__} is no pytree, so compiled code would keep its first "
            "weights for ever: define it without pytree=False, in Flax 0.11 or later"
        )
    return function


def as_pytree(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`exposed`, with no functions among the leaves, so that it passes through plain `jax.jit`.

    Only the containers around such functions are rebuilt. Every other part stays the same object.
    """

    def is_kept(node: Any) -> bool:
        return not any(map(callable, jax.tree.leaves(node)))

    def hidden(node: Any) -> Any:
        return node if is_kept(node) else as_module(node)

    return jax.tree.map(hidden, exposed(function), is_leaf=is_kept)


def private_copy(function: PyTree) -> PyTree:
    """For one call, which may then count its random draws or gather statistics in vain."""
    return jax.tree.map(lambda leaf: leaf, function)
