"""Ways to solve for the Gauss-Newton step, G^T W G step = -gradient."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxda.linalg import lapack
from jaxda.linalg.krylov import Eigenpairs, Solution, ritz_pairs
from jaxda.linalg.trees import PyTree, add_scaled, dot, einsum, matmul, norm
from jaxda.variational.cost import Cost, Linearization, Outputs

# solve(A, b, tighter=1, floor=0, dot=...): CG within the inner loop's budget and tolerance.
Solver = Callable[..., Solution]

_RITZ_ACCURACY = 0.1


def primal(
    solve: Solver, linear: Linearization, gradient: Array, known: Eigenpairs
) -> tuple[Array, Solution, Eigenpairs]:
    """In control space. With P the part of the Hessian A that is `known`, which comes back
    extended, solve P^(-1/2) A P^(-1/2) z = -P^(-1/2) gradient."""
    if not len(known.values):
        solution = solve(linear.hessian, -gradient)
        return solution.x, solution, known
    S = functools.partial(known.power, -0.5)
    solution = solve(lambda z: S(linear.hessian(S(z))), -S(gradient), jnp.sqrt(known.values.max()))
    return S(solution.x), solution, _merged(known, ritz_pairs(solution, _RITZ_ACCURACY))


def dual(
    solve: Solver, cost: Cost, linear: Linearization, control: Array
) -> tuple[Array, Solution]:
    """In observation space, by restricted preconditioned CG (Gratton and Tshimanga 2009).

    Let G, W and the slope leave out the terms that make |v|^2 / 2, and give G one more row, v^T,
    with no curvature and a slope of 1. The step is then G^T w, where (I + W G G^T) w = -slope.
    That operator is self-adjoint under the inner product a^T G G^T b, so each vector travels with
    its image under G G^T.
    """
    seen = _observed(cost, linear)

    def lift(w: PyTree) -> Array:
        return seen.G_transpose(w[0]) + w[1] * control

    def paired(w: PyTree) -> PyTree:
        v = lift(w)
        return w, (seen.G(v), dot(control, v))

    def operator(pair: PyTree) -> PyTree:
        w, (image, _) = pair
        return paired((add_scaled(w[0], 1, seen.W(image)), w[1]))

    right = paired(jax.tree.map(jnp.negative, (seen.slope, jnp.ones((), control.dtype))))
    # With more observations than controls, w has parts that G^T does not see. In the inner product
    # they meet the round-off of the image, below which a residual means nothing.
    floor = 4 * jnp.sqrt(jnp.finfo(control.dtype).eps * norm(right[0]) * norm(right[1]))
    solution = solve(operator, right, floor=floor, dot=lambda a, b: dot(a[0], b[1]))
    return lift(solution.x[0]), solution


def lifted(
    solve: Solver,
    cost: Cost,
    full: Linearization,
    coarse: Linearization,
    control: Array,
    weights: Outputs,
) -> tuple[Array, Solution, Outputs]:
    """At the minimum, v = G^T w with w = -slope, over the terms other than |v|^2 / 2.

    What w lacks of that is corrected by (I + W C C^T)^-1, with the coarse C in place of G, solved
    in control space by Woodbury's identity. The full G^T turns that into a direction. The step
    is the best in the plane of that direction and the gradient, so that it always descends.
    """
    seen, rough = _observed(cost, full), _observed(cost, coarse)
    lacking = add_scaled(weights, 1, seen.slope)
    solution = solve(coarse.hessian, -rough.G_transpose(lacking))
    correction = add_scaled(lacking, 1, rough.W(rough.G(solution.x)))

    changes = jax.tree.map(lambda *both: -jnp.stack(both), correction, lacking)
    directions = jax.vmap(lambda w: seen.G_transpose(add_scaled(weights, 1, w)) - control)(changes)
    images = jax.vmap(full.G)(directions)
    products = jax.vmap(lambda image: jax.vmap(dot, (0, None))(images, full.W(image)))(images)
    scale = jnp.where(jnp.diag(products) > 0, jax.lax.rsqrt(jnp.diag(products)), 0)
    slopes = scale * jax.vmap(dot, (0, None))(images, full.slope)
    inverse = lapack.pinv(scale * products * scale[:, None], rtol=1e-5, hermitian=True)
    lengths = -scale * matmul(inverse, slopes)
    change = jax.tree.map(lambda both: einsum("i,i...->...", lengths, both), changes)
    return matmul(lengths, directions), solution, add_scaled(weights, 1, change)


def no_weights(cost: Cost) -> Outputs:
    like = _without_background(cost, jax.eval_shape(cost.outputs, cost.zero))
    return jax.tree.map(lambda output: jnp.zeros(output.shape, output.dtype), like)


def _without_background(cost: Cost, outputs: Outputs) -> Outputs:
    if not cost.identity_terms:
        raise ValueError(
            "dual and full_adjoint need a background term |v|^2 / 2 over the whole control, which "
            "this form of the cost lacks: leave them out"
        )
    return {name: output for name, output in outputs.items() if name not in cost.identity_terms}


def _observed(cost: Cost, linear: Linearization) -> Linearization:
    """Without the terms that make |v|^2 / 2."""
    zeros = jax.tree.map(jnp.zeros_like, linear.slope)
    rest = functools.partial(_without_background, cost)
    return Linearization(
        rest(linear.terms),
        rest(linear.slope),
        lambda v: rest(linear.G(v)),
        lambda w: linear.G_transpose(zeros | w),
        lambda g: rest(linear.W(zeros | g)),
    )


def _merged(known: Eigenpairs, found: Eigenpairs) -> Eigenpairs:
    """The leading pairs of P^(1/2) F P^(1/2), where F was found under the preconditioner P."""
    rows = jnp.concatenate([known.vectors, jax.vmap(lambda u: known.power(0.5, u))(found.vectors)])
    weights = jnp.concatenate([known.values, found.values]) - 1
    Q, R = lapack.qr(rows.T)
    excess, S = lapack.eigh(matmul(R * weights, R.T))
    rank = len(known.values)
    return Eigenpairs(1 + jnp.maximum(excess[-rank:], 0), matmul(Q, S[:, -rank:]).T)
