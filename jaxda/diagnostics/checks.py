"""Checks that derivatives are right. Each returns a `Check`, which is true if it passed."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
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
    return Check("dot-product test", bool(error <= round_off((point, dy))), float(error), detail)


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
    def at(h: float) -> np.ndarray:
        return vector(function(jax.tree.map(lambda x, d: x + h * d, point, dx)))

    value = function(point)
    base, size, unit = vector(value), np.linalg.norm(slope), epsilon((point, value))
    if base.size != np.size(slope):
        raise ValueError(
            f"the function gives {base.size} values, but its derivative along a direction has "
            f"{np.size(slope)}: gradient= needs a scalar function, and tangent= the result's shape"
        )
    sizes = 10.0 ** -np.arange(0.5, 13, 0.5)
    remainders, misses, changes = np.empty((3, len(sizes)))
    previous = slope
    for i, h in enumerate(sizes.tolist()):
        ahead = at(h)
        central = (ahead - at(-h)) / (2 * h)
        gaps = ahead - base - h * slope, central - slope, central - previous
        remainders[i], misses[i], changes[i] = map(np.linalg.norm, gaps)
        previous = central

    # The order is read at the smallest steps whose remainders stand clear of round-off.
    noise = unit * (np.linalg.norm(base) + size)
    floor = min(30 * max(noise, np.median(remainders[-3:])), 1e4 * noise)
    # At a minimum of 0, the only round-off is that of the point itself.
    curvature = np.nan_to_num(remainders[3] / sizes[3] ** 2)
    clear = np.flatnonzero(remainders > max(floor, curvature * (1000 * unit) ** 2))[-4:]
    error = float(np.fmin.reduce(remainders / sizes) / (size or 1))

    # Curvature can hide a wrong slope down to round-off, but not from central differences.
    doubts = np.maximum(changes[1:-1], changes[2:]) + (noise + unit * curvature) / sizes[1:-1]
    best = np.argmin(np.nan_to_num(doubts, nan=np.inf))
    miss = misses[1 + best]

    order = np.inf
    if len(clear) >= 2:
        order = np.median(np.diff(np.log(remainders[clear])) / np.diff(np.log(sizes[clear])))
    passed = order > 1.7
    detail = f"observed order {order:.2f} (2 is right), least relative error {error:.1e}"
    if not np.isfinite(noise + remainders[-1]):
        passed, order = False, np.nan
        detail = "the function or its derivative is not finite at this point"
    elif passed and miss > 10 * (doubts[best] + unit**0.5 * size):
        passed, error = False, float(miss / (size or miss))
        detail = f"central differences settle on another slope, relative error {error:.1e}"
    elif len(clear) < 2 and noise > 1e-3 * size:
        passed, order = False, np.nan
        detail = "the function hardly changes beyond round-off: use float64, or remove its constant"
    elif len(clear) < 2:
        detail = "the remainder is round-off: the function is linear here"
    table = tuple(sizes.tolist()), tuple(remainders.tolist())
    return Check(name, bool(passed), error, detail, float(order), *table)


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
    """Of the least precise leaf."""
    dtypes = {np.asarray(leaf).dtype for leaf in jax.tree.leaves(tree)}
    return max(float(jnp.finfo(each).eps) for each in dtypes if jnp.issubdtype(each, jnp.inexact))


def round_off(tree: PyTree) -> float:
    """2e-12 in float64, and 6e-5 in float32."""
    return epsilon(tree) * (1e4 if epsilon(tree) < 1e-10 else 500)
