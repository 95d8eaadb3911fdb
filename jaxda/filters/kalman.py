"""The Kalman filter, its extensions to nonlinear problems, and its smoother."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxda.cycling import spread
from jaxda.cycling.method import Estimate, Info, Method
from jaxda.cycling.problem import Problem
from jaxda.cycling.schedule import Cycle
from jaxda.filters.base import gaussian_info
from jaxda.linalg import lapack
from jaxda.linalg.memory import require_memory
from jaxda.linalg.settings import as_state, choice, scalar
from jaxda.linalg.transform import Fit
from jaxda.linalg.trees import Layout, PyTree, einsum, flatten, matmul, replace
from jaxda.models.rollout import require_forward_mode
from jaxda.observations.container import Observations


class Moments(NamedTuple):
    """`reference` is the state on the fixed trajectory, for the zeroth-order filter alone."""

    mean: Array
    covariance: Array
    reference: Array | None


class _Expansion(NamedTuple):
    """A function of x ~ N(mean, P), taken as value + jacobian (x - mean) + N(0, scatter)."""

    value: Array
    jacobian: Array
    scatter: Array | None
    reference: Array | None


class _Kalman(Method):
    inflation: Array
    order: int = eqx.field(static=True)
    trajectory: PyTree
    _watches_spread: ClassVar[bool] = True

    def __init__(
        self, *, inflation: ArrayLike = 1.0, order: int = 1, trajectory: PyTree = None
    ) -> None:
        self.inflation = scalar("inflation", inflation)
        self.order = choice("order", order, (0, 1, 2))
        if trajectory is not None and order != 0:
            raise ValueError("only the zeroth-order filter follows a trajectory: give order=0")
        self.trajectory = None if trajectory is None else as_state("trajectory", trajectory)

    def prepare(self, problem: Problem, observations: Observations) -> Self:
        n, m = problem.layout.size, observations.values.shape[1]
        numbers = 8 * n * n + 4 * n * m + (2 * n * n * (n + m) + 3 * m * m) * (self.order == 2)
        require_memory(
            f"a Kalman filter of {n:,} variables and {m:,} observations",
            numbers,
            problem.layout.dtype,
            "use RRSQRT, or an ensemble filter such as the LETKF",
        )
        if self.trajectory is not None:
            shapes, last = Layout(self.trajectory).shapes, observations.steps[-1]
            if tuple(s[1:] for s in shapes) != problem.layout.shapes or shapes[0][0] <= last:
                raise ValueError(
                    f"trajectory must hold a state for every step from 0 to {last}, as `rollout` "
                    f"gives, but has shapes {list(shapes)}"
                )
        return self

    def initialize(self, problem: Problem) -> Moments:
        reference = self._reference(problem.mean, 0) if self.order == 0 else None
        return Moments(problem.mean, problem.covariance.to_matrix(), reference)

    def _estimates(self, state: Moments) -> tuple[Estimate, ...]:
        about = state.mean if state.reference is None else state.reference
        return (Estimate(about, is_linearized=True),)

    def _reference(self, free_run: Array | None, k: Array | int) -> Array | None:
        if self.trajectory is None:
            return free_run
        return flatten(jax.tree.map(lambda x: x[k], self.trajectory))

    def _expand(self, function: Callable[[Array], Array], state: Moments) -> _Expansion:
        x, P, reference = state
        require_forward_mode(function, x, "use an ensemble filter")

        def linearize(at: Array) -> tuple[Array, Array]:
            basis = jnp.eye(len(at), dtype=at.dtype)
            value, J = jax.vmap(lambda v: jax.jvp(function, (at,), (v,)), 1, (None, 1))(basis)
            # XLA would fold a transposed J into its products, for which the CPU has no quick path.
            return value, lapack.by_rows(J)

        if reference is not None:
            value, J = linearize(reference)
            return _Expansion(value + matmul(J, x - reference), J, None, value)
        value, J = linearize(x)
        if self.order == 1:
            return _Expansion(value, J, None, None)
        # With A_i = (Hessian of f_i) P: the mean gains tr(A_i) / 2, the covariance tr(A_i A_j) / 2.
        A = jax.vmap(lambda v: jax.jvp(lambda x: linearize(x)[1], (x,), (v,))[1], out_axes=2)(P)
        shift = jnp.trace(A, axis1=1, axis2=2) / 2
        return _Expansion(value + shift, J, einsum("iab,jba->ij", A, A) / 2, None)

    def _forecast(self, state: Moments, k: Array, problem: Problem) -> tuple[Moments, Array]:
        x, M, scatter, reference = self._expand(lambda x: problem.step(x, k), state)
        P = matmul(matmul(M, state.covariance), M.T)
        if scatter is not None:
            P += scatter
        if problem.model_error is not None:
            P += problem.model_error.to_matrix()
        return Moments(x, P, self._reference(reference, k + 1)), M

    def _analyze(
        self, forecast: Moments, cycle: Cycle, problem: Problem, earlier: Moments | None = None
    ) -> tuple[Moments, Info]:
        x, P, reference = forecast
        batch = cycle.observations.screened(x)
        misfit, H, scatter, _ = self._expand(
            lambda x: batch.whiten(batch.predict(x) - batch.values), forecast
        )
        d, PHt = -misfit, matmul(P, H.T)
        is_tall = len(d) > len(x) and scatter is None
        K, increment, fit, pulled = (
            _in_state_space(H, PHt, d) if is_tall else _in_observation_space(H, PHt, d, scatter)
        )
        # Joseph's form, (I - K H) P (I - K H)^T + K K^T, is positive whatever the error in K.
        half = P - matmul(K, PHt.T)
        updated = half - matmul(matmul(half, H.T) - K, K.T)
        expected = 1 + jnp.sum(PHt.T * H, axis=1)
        if scatter is not None:
            updated, expected = updated + matmul(K, scatter, K.T), expected + jnp.diag(scatter)
        updated = (updated + updated.T) / 2
        # Without Q, round-off leaves negative eigenvalues that unstable dynamics can amplify.
        # Raising the diagonal by as much makes them positive, and those the analysis damps.
        margin = 4 * len(x) ** 0.5 * float(jnp.finfo(x.dtype).eps)
        factor = self.inflation**2 * (1 + margin * jnp.eye(len(x), dtype=x.dtype))
        inflated = updated * jnp.where(batch.observed.any(), factor, 1)

        def equivalent_variance() -> Array:
            _, G, extra, _ = self._expand(batch.predict, forecast)
            return jnp.sum(matmul(G, P) * G, axis=1) + (0 if extra is None else jnp.diag(extra))

        info = gaussian_info(
            batch,
            fit,
            forecast=x,
            analysis=x + increment,
            forecast_variance=jnp.diag(P),
            variance=jnp.diag(inflated),
            departure=d,
            departure_variance=expected,
            optional={
                "covariance": lambda: inflated,
                "forecast_covariance": lambda: P,
                "forecast_equivalent_variance": equivalent_variance,
            },
            history=lambda: (
                x + increment,
                updated,
                jnp.eye(len(x), dtype=x.dtype) - matmul(K, H),
                pulled(d),
                pulled(H),
            ),
        )
        if earlier is not None:
            before, *rest = map(jnp.diag, (earlier.covariance, P, updated, inflated))
            stages = spread.Stages(earlier.mean, before, x, *rest)
            seen = expected - 1
            info = replace(
                info, status=info.status | spread.status(stages, batch, seen, cycle, problem)
            )
        return Moments(x + increment, inflated, reference), info


class _Gain(NamedTuple):
    """For S = I + H P H^T: K = P H^T S^-1, K d, the fit of d, and v -> H^T S^-1 v."""

    matrix: Array
    increment: Array
    fit: Fit
    pulled: Callable[[Array], Array]


def _in_observation_space(H: Array, PHt: Array, d: Array, scatter: Array | None) -> _Gain:
    identity = jnp.eye(len(d), dtype=H.dtype)
    L = lapack.cholesky(matmul(H, PHt) + (identity if scatter is None else identity + scatter))
    W = lapack.solve_triangular(L, identity, lower=True)
    K = matmul(matmul(PHt, W.T), W)
    fit = Fit(jnp.sum(matmul(W, d) ** 2), 2 * jnp.sum(jnp.log(jnp.diag(L))))
    return _Gain(K, matmul(K, d), fit, lambda v: matmul(H.T, W.T, W, v))


def _in_state_space(H: Array, PHt: Array, d: Array) -> _Gain:
    """A squares H, and so loses digits to accurate observations. Two corrections restore them."""
    A = jnp.eye(len(PHt), dtype=H.dtype) + matmul(PHt, H)
    K = lapack.solve(A, PHt)
    increment = matmul(K, d)
    increment += lapack.solve(A, matmul(PHt, d - matmul(H, increment)) - increment)
    # r = S^-1 d makes 2 d^T r - r^T S r stationary, so its error enters only squared.
    r = d - matmul(H, increment)
    chi_square = jnp.sum((2 * d - r) * r) - jnp.sum(matmul(r, H) * matmul(PHt, r))
    fit = Fit(chi_square, lapack.slogdet(A)[1])
    return _Gain(K, increment, fit, lambda v: lapack.solve(A.T, matmul(H.T, v)))


class KalmanFilter(_Kalman):
    """The Kalman filter in Joseph's form, and the extended filter if anything is nonlinear.

    inflation: multiplies the analysis anomalies, and so P by its square.
    order:     1 linearizes about the estimate. 2 adds the Hessian terms of a Gaussian to the means
               and covariances of the model and the operator. 0 linearizes about `trajectory`,
               states at every step from 0, which by default is the free run from the prior mean.

    Besides what every filter saves, it has "covariance" and "forecast_covariance", (n, n).
    """

    def cycle(self, state: Moments, cycle: Cycle, problem: Problem) -> tuple[Moments, Info]:
        forecast = cycle.advance(lambda state, k: self._forecast(state, k, problem)[0], state)
        state, info = self._analyze(forecast, cycle, problem, state)
        return state, replace(info, history=None)


class KalmanSmoother(_Kalman):
    """The Rauch-Tung-Striebel smoother, with the options of `KalmanFilter`.

    "analysis", "variance" and "covariance" are given all the observations of the run; all other
    outputs are the filter's. Inflation counts as noise added after each analysis. The backward pass
    is in Bryson and Frazier's adjoint form, which inverts no covariance, so P may be singular.
    """

    def prepare(self, problem: Problem, observations: Observations) -> Self:
        n, times = problem.layout.size, len(observations)
        require_memory(
            f"a Kalman smoother of {n:,} variables at {times:,} times",
            5 * n * n * times,
            problem.layout.dtype,
            "use EnsembleSmoother or 4D-Var",
        )
        return super().prepare(problem, observations)

    def cycle(self, state: Moments, cycle: Cycle, problem: Problem) -> tuple[Moments, Info]:
        def step(carry: tuple[Moments, Array], k: Array) -> tuple[Moments, Array]:
            state, M = self._forecast(carry[0], k, problem)
            return state, matmul(M, carry[1])

        identity = jnp.eye(len(state.mean), dtype=state.mean.dtype)
        forecast, M = cycle.advance(step, (state, identity))
        state, info = self._analyze(forecast, cycle, problem, state)
        return state, replace(info, history=(M, *info.history()))

    def finish(self, state: Moments, history: PyTree, problem: Problem) -> dict[str, PyTree]:
        def back(later: tuple[Array, Array], cycle: PyTree) -> PyTree:
            # The gradient and the curvature of the later observations' log-likelihood.
            (pull, curvature), (M, x, P, kept, own_pull, own_curvature) = later, cycle
            smoothed = x + matmul(P, pull), P - matmul(P, curvature, P)
            pull = own_pull + matmul(kept.T, pull)
            curvature = own_curvature + matmul(kept.T, curvature, kept)
            return (matmul(M.T, pull), matmul(M.T, curvature, M)), smoothed

        last = jnp.zeros_like(state.mean), jnp.zeros_like(state.covariance)
        _, (means, covariances) = jax.lax.scan(back, last, history, reverse=True)
        variance = problem.layout.unflatten(jnp.diagonal(covariances, axis1=1, axis2=2))
        return {"analysis": means, "variance": variance, "covariance": covariances}
