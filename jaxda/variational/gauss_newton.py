"""Incremental minimization: outer loops that linearize, and inner loops of conjugate gradients."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxda.linalg.krylov import Eigenpairs, Solution, conjugate_gradient, ritz_pairs
from jaxda.linalg.settings import count
from jaxda.linalg.trees import PyTree, add_scaled, dot, matmul, norm, replace, select
from jaxda.variational.coarse import Coarse
from jaxda.variational.cost import Cost, Linearization, total
from jaxda.variational.minimizer import Minimizer, Record, Stop, attainable, noise, reference_norm

_MAX_HALVINGS = 12
_BASIS_BYTES = 2**28
_RITZ_ACCURACY = 0.1


class _Carry(NamedTuple):
    control: Array  # the best so far
    step: Array  # to try from there
    halvings: Array
    pairs: Eigenpairs  # what is known of the Hessian
    record: Record


class GaussNewton(Minimizer):
    """Up to `outer` linearizations, each followed by up to `inner` steps of CG on G^T W G.

    The model is linearized once an outer loop. A step that raises the nonlinear cost, or blows up
    the model, is halved until it does not, and the cycle's status says so.

    coarse: a `Coarse` for every inner loop, or one for each outer loop, None meaning the full
        model. Convergence is then judged by the coarse gradient.
    ritz: how many Ritz pairs from the Lanczos form of CG precondition the later outer loops.
    dual: iterate in observation space. The iterates are the same, but the stored vectors have the
        size of the observations.
    reorthogonalize: keep the Lanczos vectors; by default, if they fit in 256 MB.
    """

    outer: int = eqx.field(static=True)
    inner: int = eqx.field(static=True)
    ritz: int = eqx.field(static=True)
    dual: bool = eqx.field(static=True)
    reorthogonalize: bool | None = eqx.field(static=True)
    levels: tuple[Coarse | None, ...]
    schedule: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        *,
        outer: int = 10,
        inner: int = 100,
        rtol: float = 1e-6,
        coarse: Coarse | Sequence[Coarse | None] | None = None,
        ritz: int = 0,
        dual: bool = False,
        reorthogonalize: bool | None = None,
    ) -> None:
        self.outer, self.inner, self.rtol = (
            count("outer", outer),
            count("inner", inner),
            float(rtol),
        )
        self.ritz, self.dual = count("ritz", ritz, least=0), dual
        self.reorthogonalize = reorthogonalize
        if ritz and (dual or reorthogonalize is False):
            raise ValueError(
                "ritz needs the control-space Lanczos vectors: drop dual and reorthogonalize"
            )
        loops = list(coarse) if isinstance(coarse, Sequence) else [coarse] * outer
        if len(loops) != outer or not all(isinstance(level, Coarse | None) for level in loops):
            raise ValueError(
                f"coarse must be a Coarse, or a Coarse or None for each of {outer} loops"
            )
        distinct = {id(level): level for level in loops}
        self.levels = tuple(distinct.values())
        self.schedule = tuple(list(distinct).index(id(level)) for level in loops)

    @property
    def needs_tangent(self) -> bool:
        return True

    def search(self, cost: Cost, start: Array, reference: Array) -> tuple[Array, Record]:
        loops = [
            functools.partial(self._outer_loop, cost, reference, level) for level in self.levels
        ]
        schedule = jnp.array([*self.schedule, self.schedule[-1]])
        record = Record.blank(cost, self.outer)
        blank = jnp.full((self.outer, self.inner + 1), jnp.nan, start.dtype)
        record = replace(
            record, history=record.history | {"inner_J": blank, "inner_gradient_norm": blank}
        )
        rank = min(self.ritz, start.size)
        pairs = Eigenpairs(jnp.ones(rank, start.dtype), jnp.zeros((rank, start.size), start.dtype))
        last = jax.lax.while_loop(
            lambda carry: carry.record.stop == Stop.RUNNING,
            lambda carry: jax.lax.switch(schedule[carry.record.iterations + 1], loops, carry),
            _Carry(start, jnp.zeros_like(start), jnp.int32(0), pairs, record),
        )
        return last.control, last.record

    def _outer_loop(
        self, cost: Cost, reference: Array, coarse: Coarse | None, carry: _Carry
    ) -> _Carry:
        # Linearize at the trial point, which also tells whether the last step was any good.
        control, record = carry.control + carry.step, carry.record
        linear = cost.linearize(control, coarse)
        J, gradient = total(linear.terms), linear.gradient()
        best = record.history["J"][record.iterations]
        accepted = (record.iterations < 0) | (
            (best + noise(best) >= J) & jnp.isfinite(norm(gradient))
        )
        halvings = jnp.where(accepted, 0, carry.halvings + 1)
        # At round-off, steps are accepted but change nothing.
        idle = (best - noise(best) <= J) & accepted
        idle &= norm(gradient) >= record.history["gradient_norm"][record.iterations]
        record = record.append(linear.terms, norm(gradient), accepted)
        reference = reference_norm(record, reference)
        record = record.judged(self.rtol, reference, idle | (halvings > _MAX_HALVINGS))

        # Solve G^T W G step = -gradient. An infinite tolerance skips the inner loop.
        going = accepted & (record.stop == Stop.RUNNING)
        goal = attainable(self.rtol, J.dtype) * reference / 2
        tolerance = jnp.where(going, goal, jnp.inf)
        if self.dual:
            step, solution = self._dual(cost, linear, control, tolerance)
            pairs = carry.pairs
        else:
            step, solution, pairs = self._primal(linear, gradient, carry.pairs, tolerance)

        row = jnp.where(going, record.iterations, self.outer)
        inner = {"inner_J": J + solution.quadratic, "inner_gradient_norm": solution.residual_norm}
        rows = {name: record.history[name].at[row].set(x, mode="drop") for name, x in inner.items()}
        record = replace(
            record,
            history=record.history | rows,
            evaluations=record.evaluations + solution.iterations + 1,
            cost_rose=record.cost_rose | ~accepted,
        )
        kept = (carry.control, carry.step / 2, carry.pairs)
        control, step, pairs = select(accepted, (control, step, pairs), kept)
        return _Carry(control, step, halvings, pairs, record)

    def _primal(
        self, linear: Linearization, gradient: Array, known: Eigenpairs, tolerance: Array
    ) -> tuple[Array, Solution, Eigenpairs]:
        if not self.ritz:
            solution = self._solve(linear.hessian, -gradient, tolerance)
            return solution.x, solution, known

        # With the known part of the Hessian P, solve P^(-1/2) A P^(-1/2) z = -P^(-1/2) gradient.
        S = functools.partial(known.power, -0.5)
        tolerance = tolerance / jnp.sqrt(jnp.maximum(known.values.max(), 1))
        solution = self._solve(lambda z: S(linear.hessian(S(z))), -S(gradient), tolerance)
        return S(solution.x), solution, _merged(known, ritz_pairs(solution, _RITZ_ACCURACY))

    def _dual(
        self, cost: Cost, linear: Linearization, control: Array, tolerance: Array
    ) -> tuple[Array, Solution]:
        """Restricted preconditioned CG (Gratton and Tshimanga 2009).

        Let G, W and the slope leave out the terms that make |v|^2 / 2, and give G one more row,
        v^T, with no curvature and a slope of 1. The step is then G^T w, where (I + W G G^T) w =
        -slope. That operator is self-adjoint under the inner product a^T G G^T b, so each vector
        travels with its image under G G^T.
        """
        identity = cost.identity_terms
        if not identity:
            raise ValueError(
                "the dual inner loop needs a background term |v|^2 / 2 over the whole control, "
                "which this form of the cost lacks: use dual=False"
            )
        zeros = jax.tree.map(jnp.zeros_like, linear.slope)

        def observed(outputs: PyTree) -> PyTree:
            return {name: output for name, output in outputs.items() if name not in identity}

        def lift(w: PyTree) -> Array:
            return linear.G_transpose(zeros | w[0]) + w[1] * control

        def paired(w: PyTree) -> PyTree:
            v = lift(w)
            return w, (observed(linear.G(v)), dot(control, v))

        def operator(pair: PyTree) -> PyTree:
            w, (image, _) = pair
            return paired((add_scaled(w[0], 1, observed(linear.W(zeros | image))), w[1]))

        slope = observed(linear.slope), jnp.ones((), control.dtype)
        right = paired(jax.tree.map(jnp.negative, slope))
        solution = self._solve(operator, right, tolerance, dot=lambda a, b: dot(a[0], b[1]))
        return lift(solution.x[0]), solution

    def _solve(self, A: PyTree, b: PyTree, tolerance: Array, **inner_product: PyTree) -> Solution:
        keep = self.reorthogonalize
        if keep is None:
            size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(b))
            keep = bool(self.ritz) or size * self.inner <= _BASIS_BYTES
        return conjugate_gradient(
            A,
            b,
            tolerance=tolerance,
            max_iterations=self.inner,
            reorthogonalize=keep,
            **inner_product,
        )


def _merged(known: Eigenpairs, found: Eigenpairs) -> Eigenpairs:
    """The leading pairs of P^(1/2) F P^(1/2), where F was found under the preconditioner P."""
    rows = jnp.concatenate([known.vectors, jax.vmap(lambda u: known.power(0.5, u))(found.vectors)])
    weights = jnp.concatenate([known.values, found.values]) - 1
    Q, R = jnp.linalg.qr(rows.T)
    excess, S = jnp.linalg.eigh(matmul(R * weights, R.T))
    rank = len(known.values)
    return Eigenpairs(1 + jnp.maximum(excess[-rank:], 0), matmul(Q, S[:, -rank:]).T)
