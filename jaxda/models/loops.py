"""Loops that differentiate in both modes, at a chosen cost in memory."""

import math
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxda.linalg.trees import PyTree, strongly_typed

Checkpoint = Literal["none", "step", "sqrt"]
CHECKPOINTS = ("none", "step", "sqrt")

# A value with this `checkpoint_name` is stored even so: the result of a whole minimization.
COSTLY = "costly"


_is_costly = jax.checkpoint_policies.save_only_these_names(COSTLY)


def _policy(primitive: Any, /, *arguments: Any, **settings: Any) -> Any:
    # Equinox's loops, and so diffrax, have a setting with the name of the policy's first parameter.
    settings.pop("prim", None)
    return _is_costly(primitive, *arguments, **settings)


def remat(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`jax.checkpoint` for the body of a scan."""
    return jax.checkpoint(function, prevent_cse=False, policy=_policy)


def scan(
    body: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    carry: PyTree,
    inputs: PyTree,
    checkpoint: Checkpoint,
) -> tuple[PyTree, PyTree]:
    """`jax.lax.scan`, with a choice of what its derivatives store.

    "none" stores every intermediate value; "step" stores one carry an iteration, and runs the
    body once more; "sqrt" stores about 2 sqrt(length) carries, and runs it twice more.
    """
    length = len(jax.tree.leaves(inputs)[0])
    if checkpoint != "none":
        body = remat(body)
    if checkpoint != "sqrt" or length < 4:
        return jax.lax.scan(body, carry, inputs)

    block = math.isqrt(length)
    whole = length - length % block
    blocks = jax.tree.map(lambda x: x[:whole].reshape(whole // block, block, *x.shape[1:]), inputs)
    carry, outputs = jax.lax.scan(remat(lambda c, xs: jax.lax.scan(body, c, xs)), carry, blocks)
    outputs = jax.tree.map(lambda y: y.reshape(whole, *y.shape[2:]), outputs)
    if whole < length:
        carry, rest = jax.lax.scan(body, carry, jax.tree.map(lambda x: x[whole:], inputs))
        outputs = jax.tree.map(lambda *ys: jnp.concatenate(ys), outputs, rest)
    return carry, outputs


def repeat(
    step: Callable[[PyTree, Array], PyTree],
    carry: PyTree,
    start: Array | int,
    count: int,
    checkpoint: Checkpoint = "none",
) -> PyTree:
    """carry = step(carry, k) for k = start, ..., start + count - 1."""
    if count <= 1:
        return step(carry, jnp.asarray(start, jnp.int32)) if count else carry
    steps = start + jnp.arange(count, dtype=jnp.int32)
    return scan(lambda carry, k: (step(carry, k), None), carry, steps, checkpoint)[0]


def repeat_at_most(
    step: Callable[[PyTree, Array], PyTree], carry: PyTree, count: Array, limit: int
) -> PyTree:
    """`repeat` from 0 for a traced count <= limit.

    A while loop has no reverse derivative. Nested scans skip what is left in a few blocks
    instead, so that one long gap between observations does not slow all the short ones.
    """

    def span(carry: PyTree, first: Array, length: int) -> PyTree:
        def run(carry: PyTree) -> PyTree:
            if length == 1:
                return step(carry, first)
            part = 16 ** (((length - 1).bit_length() - 1) // 4)  # the power of 16 below length
            parts = -(-length // part)
            return repeat(lambda c, i: span(c, first + i * part, part), carry, 0, parts, "step")

        return jax.lax.cond(first < count, run, lambda carry: carry, carry)

    return span(carry, jnp.int32(0), limit)


def repeat_while(
    step: Callable[[PyTree, Array], PyTree], carry: PyTree, count: Array, limit: int
) -> PyTree:
    """`repeat_at_most` as a while loop, for which a generous limit costs only in derivatives."""
    carry = strongly_typed(carry)
    return _while((eqx.filter_closure_convert(step, carry, count), carry, count), limit=limit)


@eqx.filter_custom_jvp
def _while(loop: PyTree, *, limit: int) -> PyTree:
    step, carry, count = loop
    return jax.lax.fori_loop(jnp.zeros_like(count), count, lambda i, x: step(x, i), carry)


@_while.def_jvp
def _while_jvp(primals: PyTree, tangents: PyTree, *, limit: int) -> tuple[PyTree, PyTree]:
    def bounded(loop: PyTree) -> PyTree:
        step, carry, count = loop
        return repeat_at_most(step, carry, count, limit=limit)

    return eqx.filter_jvp(bounded, primals, tangents)


def repeat_until(
    step: Callable[[PyTree], PyTree], carry: PyTree, is_done: Callable[[PyTree], Array], limit: int
) -> PyTree:
    """carry = step(carry) until is_done(carry), or `limit` times. Only derivatives pay for all."""
    carry = strongly_typed(carry)
    return _until((eqx.filter_closure_convert(step, carry), carry), is_done=is_done, limit=limit)


@eqx.filter_custom_jvp
def _until(loop: PyTree, *, is_done: Callable[[PyTree], Array], limit: int) -> PyTree:
    step, carry = loop
    return jax.lax.while_loop(
        lambda both: (both[0] < limit) & ~is_done(both[1]),
        lambda both: (both[0] + 1, step(both[1])),
        (0, carry),
    )[1]


@_until.def_jvp
def _until_jvp(
    primals: PyTree, tangents: PyTree, *, is_done: Callable[[PyTree], Array], limit: int
) -> tuple[PyTree, PyTree]:
    def bounded(loop: PyTree) -> PyTree:
        step, carry = loop

        def unless_done(carry: PyTree, _: Array) -> PyTree:
            return jax.lax.cond(is_done(carry), lambda: carry, lambda: step(carry))

        return repeat(unless_done, carry, 0, limit, "step")

    return eqx.filter_jvp(bounded, primals, tangents)
