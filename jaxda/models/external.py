"""Models that JAX cannot trace."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxda.linalg.transposed import with_transpose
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
        @jax.custom_jvp
        def step(x: PyTree, k: Array) -> PyTree:
            return self._call("step", x, k)

        @step.defjvp
        def step_jvp(primals: tuple[PyTree, Array], tangents: PyTree) -> tuple[PyTree, PyTree]:
            return step(*primals), with_transpose(
                lambda at, dx: self._call("tangent", *at, dx),
                lambda at, sensitivity: self._call("adjoint", *at, sensitivity),
                primals,
                tangents[0],
            )

        return step(jax.tree.map(jnp.asarray, state), jnp.asarray(k, jnp.int32))

    def _call(self, name: str, state: PyTree, k: Array, *vector: PyTree) -> PyTree:
        function = getattr(self, name)
        if function is None:
            raise TypeError(
                f"this method needs the model's {name}: pass External(..., {name}=...), or use an "
                "ensemble filter, which needs no derivatives. L-BFGS needs only the adjoint"
            )
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), state)

        def on_host(*arguments: PyTree) -> PyTree:
            x, k, *rest = jax.tree.map(np.array, arguments)
            output = function(x, int(k), *rest)
            return jax.tree.map(lambda want, y: np.asarray(y, want.dtype), like, output)

        @jax.custom_jvp
        def call(*arguments: PyTree) -> PyTree:
            return jax.pure_callback(on_host, like, *arguments, vmap_method="sequential")

        @call.defjvp
        def no_second_derivative(*_: Any) -> Any:
            raise TypeError(
                "an External model has no second derivatives, which Newton's method, the "
                "second-order filter and gradients through 4D-Var or a Kalman filter need"
            )

        return call(state, k, *vector)
