"""Any state as the plain real arrays that the checks work on.

Passive leaves are held aside, and a complex leaf becomes its two parts. The transpose of a Jacobian
in this form is the conjugate transpose of a complex-linear one.
"""

from collections.abc import Callable, Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxda.arguments.settings import unmasked
from jaxda.arguments.states import as_state, integer_arrays, picked
from jaxda.diagnostics.vectors import on_host, require_shapes
from jaxda.linalg.trees import PyTree, dtype_of_leaf, is_key, named
from jaxda.models.derivatives import is_traceable

Function = Callable[[PyTree], PyTree]


@jax.tree_util.register_pytree_with_keys_class
class _Labeled:
    """Arrays whose paths are the Python expressions that reach them in the user's state."""

    def __init__(self, arrays: dict[str, Any]) -> None:
        self.arrays = arrays

    def tree_flatten_with_keys(self) -> tuple[Any, Any]:
        return list(self.arrays.items()), tuple(self.arrays)

    @classmethod
    def tree_unflatten(cls, labels: Any, arrays: Any) -> "_Labeled":
        return cls(dict(zip(labels, arrays, strict=True)))


class RealForm(eqx.Module):
    """Of the state `like`. One that holds only real, active arrays is its own real form."""

    like: PyTree
    labels: tuple[tuple[str, str, bool], ...] = eqx.field(static=True)  # name, path, is complex
    is_plain: bool = eqx.field(static=True)

    def __init__(self, like: PyTree, passive: Collection[str] = ()) -> None:
        paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(like)]
        dtypes = {name: dtype_of_leaf(leaf) for name, leaf in named(like).items()}
        self.like = like
        self.labels = tuple(
            (name, path, jnp.issubdtype(dtype, jnp.complexfloating))
            for (name, dtype), path in zip(dtypes.items(), paths, strict=True)
            if jnp.issubdtype(dtype, jnp.inexact) and name not in passive
        )
        is_real = not any(is_complex for *_, is_complex in self.labels)
        self.is_plain = is_real and len(self.labels) in (0, len(paths))

    @property
    def is_complex(self) -> bool:
        return any(is_complex for *_, is_complex in self.labels)

    def of(self, tree: PyTree) -> PyTree:
        """The real form of a tree like the state, whatever stands at its passive leaves."""
        tree = jax.tree.map(unmasked, tree)
        if self.is_plain:
            return tree
        leaves, own, arrays = named(tree), named(self.like), dict[str, Any]()
        wanted = {name: np.shape(own[name]) for name, *_ in self.labels}
        require_shapes({k: np.shape(x) for k, x in leaves.items() if k in wanted}, wanted)
        for name, path, is_complex in self.labels:
            x = leaves[name]
            arrays |= {f"{path}.real": x.real, f"{path}.imag": x.imag} if is_complex else {path: x}
        return _Labeled(arrays)

    def state(self, real: PyTree) -> PyTree:
        """Back again, with the passive leaves of `like`."""
        return self._restored(real, lambda leaf: leaf)

    def vector(self, real: PyTree) -> PyTree:
        """A perturbation or a sensitivity, on the host, which is 0 at the passive leaves."""
        return on_host(
            self._restored(real, lambda x: x if is_key(x) else np.zeros(x.shape, x.dtype))
        )

    def conjugate(self, real: PyTree) -> PyTree:
        imaginary = {f"{path}.imag" for _, path, is_complex in self.labels if is_complex}
        return _Labeled({k: -x if k in imaginary else x for k, x in real.arrays.items()})

    def _restored(self, real: PyTree, passive: Callable[[Any], Any]) -> PyTree:
        if self.is_plain:
            return real
        x = real.arrays
        active = {
            name: x[f"{path}.real"] + 1j * x[f"{path}.imag"] if is_complex else x[path]
            for name, path, is_complex in self.labels
        }
        leaves = [active[k] if k in active else passive(x) for k, x in named(self.like).items()]
        return jax.tree.unflatten(jax.tree.structure(self.like), leaves)


def settled(
    name: str, given: PyTree, function: Function, passive: Function | None
) -> tuple[PyTree, tuple[str, ...]]:
    """The point as arrays, and the names of the passive leaves that were picked or are integers.

    An integer array stays one if the function returns it as one, or cannot take it as a float.
    """
    chosen = picked(given, passive)
    whole = tuple(path for path in integer_arrays(given) if path not in chosen)
    if whole:
        results = (result_of(function, as_state(name, given, chosen + x)) for x in (whole, ()))
        with_integers, with_floats = results
        if with_floats is not None:
            kinds = {path: dtype_of_leaf(x) for path, x in named(with_integers).items()}
            whole = tuple(x for x in whole if jnp.issubdtype(kinds.get(x, float), jnp.integer))
    return as_state(name, given, chosen + whole), chosen + whole


def result_of(function: Function, point: PyTree) -> PyTree:
    """Arrays like those that the function gives, or None if it fails."""
    try:
        if not is_traceable(function, point):
            return function(on_host(point))
        shapes = jax.eval_shape(function, point)
    except Exception:  # of whatever kind the user's code raises
        return None
    return jax.tree.map(lambda x: x if is_key(x) else np.zeros(x.shape, x.dtype), shapes)
