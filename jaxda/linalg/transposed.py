"""A linear map that brings its own transpose.

`jax.custom_vjp` would lose forward mode, which Gauss-Newton and the Kalman filters need. This
primitive keeps both modes, and batching. JAX does not promise to keep the tables in which a
primitive's rules are entered, so it is optional: see `HAS_PRIMITIVE`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxda.linalg.trees import PyTree

_Flat = Callable[..., Sequence[Array]]
_Linear = Callable[[PyTree, PyTree], PyTree]


def with_transpose(forward: _Linear, backward: _Linear, point: PyTree, vector: PyTree) -> PyTree:
    """forward(point, vector), whose transpose in `vector` is backward(point, .).

    Both are linear, return something shaped like `vector`, and close over no traced value.
    Without the primitive both are traced at once, and `forward` must refuse to be differentiated.
    """
    if not HAS_PRIMITIVE:
        return _as_solve(forward, backward, point, vector)
    leaves, structure = jax.tree.flatten((point, vector))

    def flat(function: _Linear) -> _Flat:
        return lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    split = len(jax.tree.leaves(point))
    outputs = _map.bind(*leaves, forward=flat(forward), backward=flat(backward), split=split)
    return jax.tree.unflatten(jax.tree.structure(vector), outputs)


def sharded_like(x: Array, like: Array) -> Array:
    """x, typed as spread over the devices like `like`. The zeros that do it compile to nothing."""
    zeros = jnp.where(False, like, jnp.zeros((), like.dtype)).astype(x.dtype)
    return jax.lax.add(jax.lax.broadcast_to_rank(x, zeros.ndim), zeros)


def _as_solve(forward: _Linear, backward: _Linear, point: PyTree, vector: PyTree) -> PyTree:
    """A linear solve is the one public operation that takes a transpose, in both modes."""
    flat, unravel = ravel_pytree(vector)

    def solver(function: _Linear) -> Callable[[Any, Array], Array]:
        return lambda _, v: ravel_pytree(function(point, unravel(v)))[0]

    def matvec(v: Array) -> Array:
        # Never run. JAX differentiates it for a derivative in `point`, which `forward` refuses;
        # with anything else here, that derivative would silently be zero.
        return solver(forward)(None, v)

    solve = jax.lax.custom_linear_solve
    return unravel(solve(matvec, flat, solver(forward), solver(backward), symmetric=True))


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
    _: Any,
    leaves: Sequence[Array],
    axes: Sequence[Any],
    *,
    forward: _Flat,
    backward: _Flat,
    split: int,
) -> Any:
    if all(axis is None for axis in axes):
        outputs = _map.bind(*leaves, forward=forward, backward=backward, split=split)
        return outputs, [None] * len(outputs)
    # A vector that is not batched becomes so, and is sharded as the batch is.
    batch = next(jnp.moveaxis(x, i, 0) for x, i in zip(leaves, axes, strict=True) if i is not None)
    column = batch.sum(tuple(range(1, batch.ndim)))
    vectors = [
        sharded_like(x, column.reshape(-1, *[1] * x.ndim)) if i is None else jnp.moveaxis(x, i, 0)
        for x, i in zip(leaves[split:], axes[split:], strict=True)
    ]
    in_axes = (*axes[:split], *[0] * len(vectors))
    forward, backward = jax.vmap(forward, in_axes), jax.vmap(backward, in_axes)
    outputs = _map.bind(*leaves[:split], *vectors, forward=forward, backward=backward, split=split)
    return outputs, [0] * len(outputs)


try:
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    _map = Primitive("with_transpose")
    _map.multiple_results = True
    _map.def_impl(_evaluate)
    _map.def_abstract_eval(lambda *leaves, split, **_: leaves[split:])
    mlir.register_lowering(_map, mlir.lower_fun(_evaluate, multiple_results=True))
    ad.primitive_jvps[_map] = _jvp
    ad.primitive_transposes[_map] = _transpose
    batching.fancy_primitive_batchers[_map] = _batch
    HAS_PRIMITIVE = True
except (ImportError, AttributeError):
    HAS_PRIMITIVE = False
