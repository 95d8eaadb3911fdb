"""A linear map that brings its own transpose.

`jax.custom_vjp` would lose forward mode, which Gauss-Newton and the Kalman filters need. This
primitive keeps both modes, and batching.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxda.linalg.trees import PyTree

_Flat = Callable[..., Sequence[Array]]


def with_transpose(
    forward: Callable[[PyTree, PyTree], PyTree],
    backward: Callable[[PyTree, PyTree], PyTree],
    point: PyTree,
    vector: PyTree,
) -> PyTree:
    """forward(point, vector), whose transpose in `vector` is backward(point, .).

    Both are linear, return something shaped like `vector`, and close over no traced value.
    """
    leaves, structure = jax.tree.flatten((point, vector))

    def flat(function: Callable[[PyTree, PyTree], PyTree]) -> _Flat:
        return lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    split = len(jax.tree.leaves(point))
    outputs = _map.bind(*leaves, forward=flat(forward), backward=flat(backward), split=split)
    return jax.tree.unflatten(jax.tree.structure(vector), outputs)


def _evaluate(*leaves: Array, forward: _Flat, backward: _Flat, split: int) -> Sequence[Array]:
    return forward(*leaves)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **parameters: Any) -> Any:
    tangents = [ad.instantiate_zeros(tangent) for tangent in tangents]
    return jax.jvp(parameters["forward"], list(primals), tangents)


def _transpose(
    cotangents: Sequence[Any], *leaves: Any, forward: _Flat, backward: _Flat, split: int
) -> list[Any]:
    cotangents = [ad.instantiate_zeros(cotangent) for cotangent in cotangents]
    pulled = _map.bind(
        *leaves[:split], *cotangents, forward=backward, backward=forward, split=split
    )
    wanted = map(ad.is_undefined_primal, leaves[split:])
    return [None] * split + [x if want else None for x, want in zip(pulled, wanted, strict=True)]


def _batch(
    leaves: Sequence[Array], axes: Sequence[Any], *, forward: _Flat, backward: _Flat, split: int
) -> Any:
    size = next(x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None)
    vectors = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(leaves[split:], axes[split:], strict=True)
    ]
    in_axes = (*axes[:split], *[0] * len(vectors))
    forward, backward = jax.vmap(forward, in_axes), jax.vmap(backward, in_axes)
    outputs = _map.bind(*leaves[:split], *vectors, forward=forward, backward=backward, split=split)
    return outputs, [0] * len(outputs)


_map = Primitive("with_transpose")
_map.multiple_results = True
_map.def_impl(_evaluate)
_map.def_abstract_eval(lambda *leaves, split, **_: leaves[split:])
mlir.register_lowering(_map, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_map] = _jvp
ad.primitive_transposes[_map] = _transpose
batching.primitive_batchers[_map] = _batch
