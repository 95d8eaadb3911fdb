"""The analysis in observation space."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxda.cycling.method import Info, Method, Status
from jaxda.cycling.problem import Problem
from jaxda.cycling.schedule import Cycle
from jaxda.linalg.krylov import Operator, conjugate_gradient
from jaxda.linalg.settings import count
from jaxda.linalg.trees import norm
from jaxda.variational.minimizer import attainable, capped, check_rtol


class PSAS(Method):
    """Solve (H B H^T + R) w = y - H(xb) by CG, without matrices; then xa = xb + B H^T w.

    The system is whitened by R. H is linearized about the background, and again about each of
    `outer` - 1 further analyses, which converge to that of 3D-Var. B is the prior's in every
    cycle, and Q is not used. Diagnostics: "iterations" of the last solve.
    """

    rtol: float = eqx.field(static=True, default=1e-10, kw_only=True)
    max_iterations: int = eqx.field(
        static=True, default=1000, kw_only=True, converter=lambda n: count("max_iterations", n)
    )
    outer: int = eqx.field(
        static=True, default=1, kw_only=True, converter=lambda n: count("outer", n)
    )

    def __check_init__(self) -> None:
        check_rtol(self.rtol)

    def initialize(self, problem: Problem) -> Array:
        return problem.mean

    def cycle(self, state: Array, cycle: Cycle, problem: Problem) -> tuple[Array, Info]:
        background, B = cycle.advance(problem.step, state), problem.covariance
        batch = cycle.observations.screened(background)

        def solve(A: Operator, b: Array) -> tuple[Array, tuple[Array, Array]]:
            tolerance = attainable(self.rtol, b.dtype) * capped(norm(b), b.size)
            found = conjugate_gradient(
                A, b, tolerance=tolerance, max_iterations=self.max_iterations
            )
            short = found.residual_norm[found.iterations] > tolerance
            return found.x, (found.iterations.astype(b.dtype), short.astype(b.dtype))

        def relinearize(x: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            misfit, H = jax.linearize(lambda x: batch.whiten(batch.predict(x) - batch.values), x)
            transpose = jax.linear_transpose(H, x)

            def increment(w: Array) -> Array:
                return B.apply(transpose(w)[0])

            innovation = H(x - background) - misfit
            w, report = jax.lax.custom_linear_solve(
                lambda w: w + H(increment(w)), innovation, solve, symmetric=True, has_aux=True
            )
            return background + increment(w), jax.lax.stop_gradient(report)

        analysis, (iterations, short) = jax.lax.scan(relinearize, background, length=self.outer)
        return analysis, Info(
            analysis=analysis,
            forecast=background,
            observations=batch,
            status=jnp.where(short[-1] > 0, int(Status.STOPPED_SHORT), 0),
            diagnostics={"iterations": iterations[-1].astype(jnp.int32)},
        )
