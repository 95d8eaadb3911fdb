"""Models that JAX cannot trace."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxda.linalg.transposed import HAS_PRIMITIVE, sharded_like, with_transpose
from jaxda.linalg.trees import PyTree


class External(eqx.Module):
    """A model in NumPy or compiled code, called on the host from the compiled cycle.

    `step(x, k)` alone serves the ensemble and particle filters. `tangent(x, k, dx)` = M dx adds
    the Kalman filters, `adjoint(x, k, sensitivity)` = M^T sensitivity adds 4D-Var under L-BFGS,
    and both add Gauss-Newton. M is the Jacobian of `step` at x, the state at step k. All three get
    writable NumPy copies, one member at a time, and must be pure.

    There are no second derivatives, and each call leaves the accelerator.
    """

    step: Callable[..., PyTree] = eqx.field(static=True)
    tangent: Callable[..., PyTree] | None = eqx.field(static=True, default=None, kw_only=True)
    adjoint: Callable[..., PyTree] | None = eqx.field(static=True, default=None, kw_only=True)

    def __call__(self, state: PyTree, k: ArrayLike) -> PyTree:
        state, k = jax.tree.map(jnp.asarray, state), jnp.asarray(k, jnp.int32)
        if not HAS_PRIMITIVE and self.adjoint and not self.tangent:
            return self._reverse_only(state, k)

        @jax.custom_jvp
        def step(x: PyTree, k: Array) -> PyTree:
            return self._call("step", x, k)

        @step.defjvp
        def step_jvp(primals: tuple[PyTree, Array], tangents: PyTree) -> tuple[PyTree, PyTree]:
            if not HAS_PRIMITIVE and not self.adjoint:
                return step(*primals), self._call("tangent", *primals, tangents[0])
            return step(*primals), with_transpose(
                lambda at, dx: self._call("tangent", *at, dx),
                lambda at, sensitivity: self._call("adjoint", *at, sensitivity),
                primals,
                tangents[0],
            )

        return step(state, k)

    def _reverse_only(self, state: PyTree, k: Array) -> PyTree:
        step = jax.custom_vjp(lambda x, k: self._call("step", x, k))
        step.defvjp(
            lambda *at: (step(*at), at),
            lambda at, sensitivity: (self._call("adjoint", *at, sensitivity), None),
        )
        return step(state, k)

    def _call(self, name: str, state: PyTree, k: Array, *vector: PyTree) -> PyTree:
        function = getattr(self, name)
        if function is None:
            raise TypeError(
                f"this method needs the model's {name}: pass External(..., {name}=...), or use an "
                "ensemble filter, which needs no derivatives. L-BFGS needs only the adjoint"
            )
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), state)

        @jax.custom_jvp
        def call(*arguments: PyTree) -> PyTree:
            # The loop over members is on the host: JAX's own cannot run along a sharded axis.
            on_host = functools.partial(_each_member, function, like)
            output = jax.pure_callback(on_host, like, *arguments, vmap_method="expand_dims")
            for given in (arguments[0], *arguments[2:]):
                output = jax.tree.map(sharded_like, output, given)
            return output

        @call.defjvp
        def no_second_derivative(*_: Any) -> Any:
            raise TypeError(
                "an External model has no second derivatives, which Newton's method, the "
                "second-order filter and gradients through 4D-Var or a Kalman filter need"
            )

        return call(state, k, *vector)


def _each_member(function: Callable[..., PyTree], like: PyTree, *arguments: PyTree) -> PyTree:
    """function(x, k, ...) over the leading axes that `vmap` adds, of length 1 if shared."""
    arguments = jax.tree.map(np.asarray, arguments)
    axes = arguments[1].ndim
    members = np.broadcast_shapes(*(x.shape[:axes] for x in jax.tree.leaves(arguments)))
    arguments = jax.tree.map(lambda x: np.broadcast_to(x, members + x.shape[axes:]), arguments)
    outputs = jax.tree.map(lambda x: np.empty(members + x.shape, x.dtype), like)
    for member in np.ndindex(members):
        x, k, *rest = jax.tree.map(lambda x, member=member: np.array(x[member]), arguments)
        jax.tree.map(functools.partial(_store, member), outputs, function(x, int(k), *rest))
    return outputs


def _store(member: tuple[int, ...], outputs: np.ndarray, value: ArrayLike) -> None:
    if np.shape(value) != outputs.shape[len(member) :]:
        raise ValueError(
            f"an External model's functions must return the state's shape "
            f"{outputs.shape[len(member) :]}, not {np.shape(value)}"
        )
    outputs[member] = value
