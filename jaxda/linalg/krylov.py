"""Conjugate gradients and the Lanczos process, for symmetric operators given as functions."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxda.linalg import lapack, trees
from jaxda.linalg.trees import PyTree, add_scaled, einsum, matmul, norm

Operator = Callable[[PyTree], PyTree]


class Solution(NamedTuple):
    """Of A x = b. Histories have one entry an iteration, and NaN after the last.

    `quadratic` is x^T A x / 2 - b^T x. `basis` holds the normalized residuals, if they were kept.
    """

    x: PyTree
    iterations: Array
    residual_norm: Array
    quadratic: Array
    alpha: Array
    basis: PyTree


class Eigenpairs(NamedTuple):
    """The operator I + U^T diag(values - 1) U, with U = `vectors` in orthonormal or zero rows."""

    values: Array
    vectors: Array

    def power(self, exponent: float, x: Array) -> Array:
        weights = (self.values**exponent - 1) * matmul(self.vectors, x)
        return x + matmul(weights, self.vectors)


def conjugate_gradient(
    A: Operator,
    b: PyTree,
    *,
    tolerance: ArrayLike | Callable[[PyTree], Array],
    max_iterations: int,
    reorthogonalize: bool = False,
    definite: bool = True,
    dot: Callable[[PyTree, PyTree], Array] = trees.dot,
) -> Solution:
    """Solve A x = b from x = 0, until the residual's norm is at most `tolerance`, or tolerance(x).

    A is self-adjoint under `dot`. Reorthogonalization stores a vector an iteration, and restores
    the convergence of exact arithmetic. If A should be `definite` and is not, the last iterate
    is returned, or b at the first: a descent direction in either case.
    """

    def scaled(factor: Array, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: factor * leaf, tree)

    def unfinished(carry: tuple[Solution, PyTree, PyTree, Array]) -> Array:
        solution, _, _, failed = carry
        i, goal = solution.iterations, tolerance(solution.x) if callable(tolerance) else tolerance
        return (i < max_iterations) & (solution.residual_norm[i] > goal) & ~failed

    def iterate(carry: tuple[Solution, PyTree, PyTree, Array]) -> PyTree:
        (x, i, norms, quadratic, alphas, basis), r, p, _ = carry
        Ap = A(p)
        curvature, square = dot(p, Ap), norms[i] ** 2
        failed = curvature <= 0 if definite else curvature == 0
        alpha = jnp.where(failed, i == 0, square / curvature)
        next_r = add_scaled(r, -alpha, Ap)
        if reorthogonalize:
            basis = jax.tree.map(lambda Q, q: Q.at[i].set(q), basis, scaled(1 / norms[i], r))
            overlaps = jax.vmap(dot, (0, None))(basis, next_r)
            next_r = jax.tree.map(
                lambda r, Q: r - einsum("i,i...->...", overlaps, Q), next_r, basis
            )
        next_square = jnp.maximum(dot(next_r, next_r), 0)
        solution = Solution(
            add_scaled(x, alpha, p),
            i + 1,
            norms.at[i + 1].set(jnp.sqrt(next_square)),
            quadratic.at[i + 1].set(quadratic[i] - alpha * square + alpha**2 * curvature / 2),
            alphas.at[i].set(jnp.where(failed, jnp.nan, alpha)),
            basis,
        )
        return solution, next_r, add_scaled(next_r, next_square / square, p), failed

    first = jnp.sqrt(jnp.maximum(dot(b, b), 0))
    blank = jnp.full(max_iterations + 1, jnp.nan, first.dtype)
    stored = max_iterations if reorthogonalize else 0
    start = Solution(
        scaled(0 * first, b),  # NaN if b is, so that a failure is not taken for a solution
        jnp.int32(0),
        blank.at[0].set(first),
        blank.at[0].set(0),
        blank[1:],
        jax.tree.map(lambda leaf: jnp.zeros((stored, *leaf.shape), leaf.dtype), b),
    )
    return jax.lax.while_loop(unfinished, iterate, (start, b, b, jnp.bool_(False)))[0]


def solve_symmetric(A: Operator, b: Array, rtol: float, max_iterations: int) -> Array:
    """A^-1 b, differentiable in A and b; NaN if CG leaves a residual above max(rtol, 1e-3)."""

    def solve(A: Operator, b: Array) -> Array:
        # Cotangents can be tiny or huge, and their squares would leave the range of the dtype.
        scale = jnp.where(jnp.all(b == 0), 1, jnp.max(jnp.abs(b)))
        size = norm(b / scale)

        # A few large eigenvalues can make up nearly all of b, and hide the rest. For A of at least
        # the identity the residual bounds the error, so it is held against x too.
        def goal(x: Array) -> Array:
            return rtol * jnp.minimum(size, 100 * norm(x))

        solution = conjugate_gradient(
            A, b / scale, tolerance=goal, max_iterations=max_iterations, definite=False
        )
        solved = solution.residual_norm[solution.iterations] <= max(rtol, 1e-3) * size
        return jnp.where(solved, scale * solution.x, jnp.nan)

    return jax.lax.custom_linear_solve(A, b, solve, symmetric=True)


def ritz_pairs(solution: Solution, accuracy: float) -> Eigenpairs:
    """The eigenpairs of A that a reorthogonalized CG run found to a relative `accuracy`.

    CG is a Lanczos process: with beta_i = |r_(i+1)|^2 / |r_i|^2, A has the tridiagonal form
    T[i, i] = 1 / alpha_i + beta_(i-1) / alpha_(i-1), T[i, i+1] = -sqrt(beta_i) / alpha_i.
    """
    done = jnp.isfinite(solution.alpha)
    ratio = solution.residual_norm[1:] / solution.residual_norm[:-1]
    coupling = jnp.where(done, -ratio / solution.alpha, 0)
    carried = jnp.concatenate([jnp.zeros(1, ratio.dtype), (coupling**2 * solution.alpha)[:-1]])
    upper = jnp.diag(jnp.where(done[1:], coupling[:-1], 0), 1)
    T = jnp.diag(jnp.where(done, 1 / solution.alpha + carried, 1)) + upper + upper.T
    values, S = lapack.eigh(T)
    last = done.sum() - 1
    converged = (jnp.abs(coupling[last] * S[last]) <= accuracy * values) & (values > 0)
    vectors = matmul(S.T, jnp.where(done[:, None], solution.basis, 0))
    return Eigenpairs(jnp.where(converged, values, 1), jnp.where(converged[:, None], vectors, 0))


def lanczos(A: Operator, like: Array, rank: int) -> Eigenpairs:
    """`rank` Ritz pairs of A, ascending, which are exact if `rank` is the size of the vectors.

    A Krylov space holds each eigenvalue once, so when it closes, a fresh vector starts another.
    The vectors are pseudo-random from a fixed seed.
    """
    key = jax.random.key(0)

    def orthogonal(Q: Array, x: Array) -> Array:
        for _ in range(2):
            x = x - matmul(matmul(Q, x), Q)
        return x

    def extend(carry: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], Array]:
        Q, image = carry
        q = orthogonal(Q, image)
        closed = norm(q) <= jnp.finfo(like.dtype).eps ** 0.75 * norm(image)
        fresh = jax.random.normal(jax.random.fold_in(key, i), like.shape, like.dtype)
        q = jnp.where(closed, orthogonal(Q, fresh), q)
        q = q / norm(q)
        Q, image = Q.at[i].set(q), A(q)
        return (Q, image), matmul(Q, image)

    rank = min(rank, like.size)
    start = jnp.zeros((rank, like.size), like.dtype), jnp.zeros_like(like)
    (Q, _), lower = jax.lax.scan(extend, start, jnp.arange(rank))
    values, S = lapack.eigh(lower + jnp.tril(lower, -1).T)
    return Eigenpairs(values, matmul(S.T, Q))
