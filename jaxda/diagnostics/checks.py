"""Checks that derivatives are right. Each returns a `Check`, which is true if it passed."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxda.linalg.settings import as_state
from jaxda.linalg.trees import PyTree

Function = Callable[[PyTree], PyTree]


@dataclasses.dataclass(frozen=True)
class Check:
    """`error` is relative. The tests of order also give the step `sizes` and their `remainders`.

    `step` and `component` say where a hand-written adjoint first goes wrong.
    """

    name: str
    passed: bool
    error: float
    detail: str
    order: float | None = None
    sizes: tuple[float, ...] = ()
    remainders: tuple[float, ...] = ()
    step: int | None = None
    component: str | None = None

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        return f"{self.name} {'passed' if self.passed else 'FAILED'}: {self.detail}"


def dot_product_test(
    function: Function,
    point: PyTree,
    *,
    tangent: Function | None = None,
    adjoint: Function | None = None,
    seed: int = 0,
) -> Check:
    """<F dx, dy> = <dx, F^T dy> to round-off, with F the function's Jacobian at the point.

    `tangent(dx)` and `adjoint(dy)` may be hand-written, in NumPy or JAX; JAX gives the others.
    """
    point, rng = as_state("the point", point), np.random.default_rng(seed)
    dx = perturbation(point, rng)
    F_dx = jax.jvp(function, (point,), (dx,))[1] if tangent is None else tangent(on_host(dx))
    dy = perturbation(F_dx, rng, inverse=True)
    back = jax.vjp(function, point)[1](dy)[0] if adjoint is None else adjoint(on_host(dy))
    products = [vector(F_dx) * vector(dy), vector(dx) * vector(back, like=dx)]
    left, right = (float(terms.sum()) for terms in products)
    # Against the norm of the terms, not their sum, which may cancel by chance.
    error = abs(left - right) / (max(map(np.linalg.norm, products)) or 1)
    detail = f"<F dx, dy> = {left:.15g}, <dx, F^T dy> = {right:.15g}, relative error {error:.1e}"
    return Check("dot-product test", bool(error <= round_off(point)), float(error), detail)


def tangent_linear_test(
    function: Function, point: PyTree, *, tangent: Function | None = None, seed: int = 0
) -> Check:
    """|f(x + h dx) - f(x) - h F dx| falls like h^2. With a wrong tangent it falls like h."""
    point = as_state("the point", point)
    dx = perturbation(point, np.random.default_rng(seed))
    F_dx = jax.jvp(function, (point,), (dx,))[1] if tangent is None else tangent(on_host(dx))
    return _test_order("tangent-linear test", function, point, dx, vector(F_dx))


def taylor_test(
    function: Function, point: PyTree, *, gradient: Function | None = None, seed: int = 0
) -> Check:
    """|J(x + h dx) - J(x) - h grad J . dx| falls like h^2, for a scalar J and `gradient(x)`."""
    point = as_state("the point", point)
    dx = perturbation(point, np.random.default_rng(seed))
    slope = jax.grad(function)(point) if gradient is None else gradient(on_host(point))
    return _test_order("Taylor test", function, point, dx, vector(slope, like=dx) @ vector(dx))


def _test_order(name: str, function: Function, point: PyTree, dx: PyTree, slope: Any) -> Check:
    base, sizes = vector(function(point)), 10.0 ** -np.arange(0.5, 13, 0.5)
    remainders = np.empty(len(sizes))
    for i, h in enumerate(sizes.tolist()):
        moved = vector(function(jax.tree.map(lambda x, d, h=h: x + h * d, point, dx)))
        remainders[i] = np.linalg.norm(moved - base - h * slope)

    # The order is read at the smallest steps whose remainders stand clear of round-off.
    size = np.linalg.norm(slope)
    floor = 30 * max(epsilon(point) * (np.linalg.norm(base) + size), np.median(remainders[-3:]))
    floor = min(floor, 1e4 * epsilon(point) * (np.linalg.norm(base) + size))
    clear = np.flatnonzero(remainders > floor)[-4:]
    error = float(np.fmin.reduce(remainders / sizes) / (size or 1))
    if not np.isfinite(size + np.linalg.norm(base)) or not np.isfinite(remainders[-1]):
        order, detail = np.nan, "the function or its derivative is not finite at this point"
    elif len(clear) < 2:
        order, detail = np.inf, "the remainder is round-off: the function is linear here"
    else:
        order = np.median(np.diff(np.log(remainders[clear])) / np.diff(np.log(sizes[clear])))
        detail = f"observed order {order:.2f} (2 is right), least relative error {error:.1e}"
    table = tuple(sizes.tolist()), tuple(remainders.tolist())
    return Check(name, bool(order > 1.7), error, detail, float(order), *table)


def perturbation(like: PyTree, rng: np.random.Generator, *, inverse: bool = False) -> PyTree:
    """Noise with each leaf's magnitude, or its inverse, so that no field hides behind another."""

    def noise(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        scale = float(np.sqrt(np.mean(np.square(leaf, dtype=float)))) or 1.0
        return np.asarray(rng.normal(size=leaf.shape) * scale ** (-1 if inverse else 1), leaf.dtype)

    return jax.tree.map(noise, like)


def on_host(tree: PyTree) -> PyTree:
    """Writable copies, since hand-written code often works in place."""
    return jax.tree.map(np.array, tree)


def vector(tree: PyTree, like: PyTree = None) -> np.ndarray:
    if like is not None and jax.tree.map(np.shape, tree) != jax.tree.map(np.shape, like):
        raise ValueError(
            f"the hand-written derivative has shape {jax.tree.map(np.shape, tree)}, but the state "
            f"has {jax.tree.map(np.shape, like)}"
        )
    return np.concatenate([np.ravel(np.asarray(leaf, float)) for leaf in jax.tree.leaves(tree)])


def epsilon(tree: PyTree) -> float:
    return max(float(np.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(tree))


def round_off(tree: PyTree) -> float:
    """2e-12 in float64, and 6e-5 in float32."""
    return epsilon(tree) * (1e4 if epsilon(tree) < 1e-10 else 500)
