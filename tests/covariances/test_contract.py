"""What every covariance must satisfy. Each case gives its matrix by plain NumPy, if it can."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy.linalg import block_diag
from scipy.special import eval_legendre

from jaxda.covariances import (
    SOAR,
    Balance,
    Balanced,
    BlockDiagonal,
    Dense,
    Diagonal,
    Ensemble,
    GaussianCorrelation,
    Homogeneous,
    Layered,
    Matern,
    Separable,
    Spectral,
    Sum,
    Transformed,
    climatological,
)
from jaxda.grids import Box, Curvilinear, GaussianGrid, LatLon, Points, Ring

random = np.random.default_rng(0)
ring, box, globe = Ring(12), Box((6, 5), (1, 1.5)), GaussianGrid(4)
basin = Box((6, 5), (1, 1.5), periodic=(False, True), origin=0.5)
wells = Points([[0, 0], [1, 0.2], [0.3, 2], [3, 3]])
poles = LatLon([90, 45, 0, -45, -90], np.arange(-180, 181, 60))
region = LatLon([40, 45, 50, 55], [170, 175, 180, -175, -170])
skewed = Curvilinear(
    60 + np.add.outer([0, 1, 2], [0, 0.2, 0.4]), np.add.outer([0, 0, 0], [0, 2, 4])
)
uneven = LatLon([-60, 0, 60], [0, 80, 180, 270])
X, members = random.normal(size=(4, 6)), random.normal(size=(5, 2, 12))
full, singular, scales = X @ X.T, X.T @ X, 10.0 ** np.array([-6, 0, 3, 8])
std = random.uniform(1, 2, box.shape)
levels = np.array([np.cov(random.normal(size=(2, 5))) for _ in range(3)])
K = np.kron([[1, 0.7], [0, 1]], np.eye(12))


def soar(grid, length):
    r = grid.distance(grid.points[:, None], grid.points) / length
    return (1 + r) * np.exp(-r)


def distances(grid):
    return grid.distance(grid.points[:, None], grid.points)


# Name: (the covariance as a function of a parameter, its matrix where that is 1, the tolerance).
CASES = {
    "diagonal": (lambda a: Diagonal(std=a * np.array([1, 2, 3.0])), np.diag([1, 4, 9])),
    "dense": (lambda a: Dense(full + (a - 1) * np.eye(4)), full),
    "singular": (lambda a: Dense(a * singular), singular),
    "badly scaled": (
        lambda a: Dense(a * full * np.outer(scales, scales)),
        full * np.outer(scales, scales),
    ),
    "climatological": (lambda a: climatological(X.T, scale=2 * a), 2 * np.cov(X)),
    "ring": (lambda a: Homogeneous(ring, SOAR(0.7 * a), std=2 * a), 4 * soar(ring, 0.7)),
    "box": (
        lambda a: Homogeneous(box, GaussianCorrelation(0.8 * a), std=std),
        np.outer(std, std) * np.exp(-((distances(box) / 0.8) ** 2) / 2),
    ),
    "closed box": (lambda a: Homogeneous(basin, SOAR(1.5 * a)), soar(basin, 1.5)),
    "points": (lambda a: Homogeneous(wells, SOAR(0.7 * a)), soar(wells, 0.7)),
    "layered": (
        lambda a: Layered(Homogeneous(ring, SOAR(0.7)), SOAR(a), [0.0, 1.0, 2.0], nodes=3),
        np.kron(soar(Points([0.0, 1.0, 2.0]), 1), soar(ring, 0.7)),
    ),
    "gaussian grid": (lambda a: Homogeneous(globe, SOAR(1500 * a)), soar(globe, 1500)),
    "poles": (
        lambda a: Homogeneous(poles, Matern(3000 * a, 0.5)),
        np.exp(-distances(poles) / 3000),
    ),
    "region": (lambda a: Homogeneous(region, SOAR(400 * a)), soar(region, 400)),
    "curvilinear": (lambda a: Homogeneous(skewed, SOAR(90 * a)), soar(skewed, 90), 2e-3),
    "uneven globe": (lambda a: Homogeneous(uneven, SOAR(2000 * a)), soar(uneven, 2000), 2e-3),
    "spectral sphere": (
        lambda a: Spectral(globe, levels * a ** np.arange(3)[:, None, None], std=2),
        sum(
            4 * np.kron(levels[n], eval_legendre(n, np.cos(distances(globe) / 6371)))
            for n in range(3)
        ),
    ),
    "spectral ring": (
        lambda a: Spectral(ring, a * np.arange(7.0)),
        sum(n * np.cos(n * distances(ring) * np.pi / 6) for n in range(7)),
    ),
    "block diagonal": (
        lambda a: BlockDiagonal({"b": Dense(a * full), "a": Homogeneous(ring, SOAR(0.7))}),
        block_diag(soar(ring, 0.7), full),
    ),
    "separable": (
        lambda a: Separable(Dense(full), Diagonal(std=[1, 2]), Homogeneous(ring, SOAR(0.7 * a))),
        np.kron(np.kron(full, np.diag([1, 4])), soar(ring, 0.7)),
    ),
    "ensemble": (lambda a: Ensemble(a * members), np.cov(members.reshape(5, -1).T)),
    "localized": (
        lambda a: Ensemble(
            {"u": a * members[:, 0], "v": members[:, 1]}, Homogeneous(ring, SOAR(0.7 * a))
        ),
        np.cov(members.reshape(5, -1).T) * np.tile(soar(ring, 0.7), (2, 2)),
    ),
    "sum": (lambda a: Sum([Dense(full), Diagonal(std=2)], [3 * a, 0.5]), 3 * full + 2 * np.eye(4)),
    "multiple": (lambda a: Sum([Dense(full)], [3 * a]), 3 * full),
    "matrix map": (lambda a: Transformed(Diagonal(std=1), a * X), full),
    "function map": (
        lambda a: Transformed(Dense(full), Partial(lambda a, x: a * jnp.cumsum(x), a)),
        full.cumsum(0).cumsum(1),
    ),
    "balanced": (
        lambda a: Balanced(
            ring,
            {"psi": Homogeneous(ring, SOAR(0.7)), "h": Diagonal(std=np.ones(12))},
            [Balance("h", "psi", coefficients=a * np.full((7, 1, 1), 0.7))],
        ),
        K @ block_diag(np.eye(12), soar(ring, 0.7)) @ K.T,
    ),
}
INVERTIBLE = (
    "diagonal",
    "dense",
    "badly scaled",
    "ring",
    "box",
    "closed box",
    "points",
    "block diagonal",
    "separable",
    "multiple",
    "balanced",
)


@pytest.mark.parametrize("name", CASES)
def test_the_contract(name):
    build, expected, tolerance = (*CASES[name], 1e-9)[:3]
    covariance, size = build(1.0), len(expected)
    assert covariance.size == size
    scale = np.sqrt(np.diag(expected))
    x, v = random.normal(size=size) / scale, random.normal(size=covariance.control_size)
    draws = 4000 if covariance.control_size < 1000 else 200

    @jax.jit
    def measure(a, x, v, key):
        def energy(a):
            B = build(a).prepare(x)
            return jnp.sum(B.sqrt_transpose(x) ** 2), B

        (value, B), gradient = eqx.filter_value_and_grad(energy, has_aux=True)(a)
        L, Lv = jax.vmap(B.sqrt_transpose)(jnp.eye(size)), B.sqrt(v)
        inverse = (B.whiten(Lv), B.log_determinant()) if name in INVERTIBLE else None
        samples, variances = B.sample(key, draws), build(a).diagonal()
        return value, gradient, L, Lv, B.apply(x), samples, inverse, variances

    def at(a):
        return jax.tree.map(np.asarray, measure(a, x, v, jax.random.key(0)))

    value, gradient, L, Lv, Bx, samples, inverse, variances = at(1.0)
    B, unit = L @ L.T, np.outer(scale, scale)
    np.testing.assert_allclose(B / unit, expected / unit, rtol=0, atol=tolerance)
    np.testing.assert_allclose(Lv / scale, L @ v / scale, atol=1e-10)  # the adjoint of L
    np.testing.assert_allclose(Bx / scale, B @ x / scale, atol=1e-10)  # so B is symmetric, too
    np.testing.assert_allclose([variances / scale**2, np.diag(B) / scale**2], 1, rtol=1e-9)
    np.testing.assert_allclose(samples.T @ samples / draws / unit, B / unit, atol=6 / draws**0.5)
    if inverse:
        np.testing.assert_allclose(inverse[0], v, atol=1e-8)
        assert inverse[1] == pytest.approx(np.linalg.slogdet(expected)[1], abs=1e-8)

    assert value == pytest.approx(x @ B @ x, rel=1e-9)
    difference = (at(1 + 1e-5)[0] - at(1 - 1e-5)[0]) / 2e-5
    assert gradient == pytest.approx(float(difference), rel=1e-5)

    x, v = x.astype(np.float32), v.astype(np.float32)
    single = jax.jit(lambda B, x: B.prepare(x).apply(x))(covariance, x)
    np.testing.assert_allclose(single / scale, Bx / scale, atol=2e-4)
    shapes = jax.eval_shape(
        lambda: (covariance.sqrt(v), covariance.sqrt_transpose(x), covariance.apply(x))
    )
    assert {single.dtype, *(each.dtype for each in shapes)} == {np.dtype("float32")}

    # Prepared for float32, it lowers for accelerators with no float64 and no reduced precision.
    prepared = eqx.filter_eval_shape(lambda B: B.prepare(x), covariance)
    leaves, structure = jax.tree.flatten(prepared)
    apply = jax.jit(lambda leaves, x: structure.unflatten(leaves).prepare(x).apply(x))
    text = jax.export.export(apply, platforms=("cuda", "tpu"))(leaves, x).mlir_module()
    assert "xf64>" not in text
    assert all(
        "HIGHEST" in line
        for line in text.splitlines()
        if "dot_general" in line and "=" in line and "stablehlo" in line
    )
