"""Interpolation and covariances in a vertical coordinate, and how a field is found in a state."""

import collections

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

import jaxda
from jaxda import covariances as c
from jaxda import io
from jaxda.grids import Box, Points, Ring, Vertical
from jaxda.observations import Interpolation

GRID, SIGMA = Box((3, 4), periodic=False), np.array([0.1, 0.3, 0.7, 0.85, 1.0])
RNG = np.random.default_rng(0)
STATE = {"t": RNG.normal(size=(5, 3, 4)), "ps": RNG.uniform(800, 1000, (3, 4))}
INSIDE = np.array([[0.3, 2.2, 500], [2, 3, STATE["ps"][2, 3]], [1.5, 0.1, 130.0]])
OUTSIDE = np.array([[1, 1, 50], [1, 1, 1100], [2.5, 1, 500], [1, 1, np.nan], [1, 1, -5.0]])


def soar(x):
    return (1 + np.abs(x)) * np.exp(-np.abs(x))


def by_columns(state, log):
    scale = np.log if log else np.asarray
    pressure = scale(SIGMA[:, None, None] * state["ps"])
    z, t = (
        RegularGridInterpolator(GRID.axes, np.moveaxis(x, 0, -1))(INSIDE[:, :2])
        for x in (pressure, state["t"])
    )
    return np.array(list(map(np.interp, scale(INSIDE[:, 2]), z, t)))


@pytest.mark.parametrize(("log", "order"), [(True, 1), (False, -1)])
def test_interpolation_in_levels_that_follow_the_state(log, order):
    vertical = Vertical(lambda s: SIGMA[::order, None, None] * s["ps"], log=log)
    options = {"field": lambda s: s["t"][::order], "vertical": vertical}
    at = np.vstack([INSIDE, OUTSIDE])
    expected = np.r_[by_columns(STATE, log), np.full(5, np.nan)]
    fixed, moving = Interpolation(GRID, at, **options), Interpolation(GRID, **options)
    assert_allclose(eqx.filter_jit(fixed)(STATE), expected, atol=1e-12)
    assert_allclose(eqx.filter_jit(moving)(STATE, at), expected, atol=1e-12)

    # The slots outside, which are masked as missing ones are, must leave no NaN in a gradient.
    used = np.isin(np.arange(8), [0, 2])
    gradient = jax.jit(jax.grad(lambda s: jnp.where(used, fixed(s), 0).sum()))(STATE)
    step = {name: 1e-6 * RNG.normal(size=x.shape) for name, x in STATE.items()}
    plus, minus = ({k: x + sign * step[k] for k, x in STATE.items()} for sign in (1, -1))
    change = (by_columns(plus, log) - by_columns(minus, log))[::2].sum() / 2
    assert_allclose(sum(np.sum(gradient[k] * step[k]) for k in STATE), change, rtol=1e-6)


def test_fixed_levels_serve_several_components_in_float32():
    depth = np.array([0.0, -10.0, -50.0])
    field = np.float32(np.multiply.outer([1, 2], depth[:, None] + np.arange(4)))
    at = [[0.5, -30], [3, 0], [np.nan, -5], [1, 1]]
    found = eqx.filter_jit(Interpolation(Ring(4), at, vertical=Vertical(depth)))(field)
    assert found.dtype == np.float32
    assert_allclose(found, np.outer([1, 2], [-29.5, 3, np.nan, np.nan]).ravel())


def test_levels_that_do_not_fit_are_refused():
    for build, message in [
        (lambda: Vertical([1.0, 3.0, 2.0]), "rise, or fall"),
        (lambda: Vertical([0.0, 1.0], log=True), "positive"),
        (lambda: Vertical(lambda s: s).heights(), "depend on the state"),
        (lambda: Interpolation(GRID, INSIDE[:, :2], vertical=Vertical(SIGMA)), r"\(m, 3\)"),
        (lambda: Interpolation(GRID, INSIDE, vertical=Vertical(SIGMA[1:]))(STATE["t"]), "not fit"),
        (lambda: c.Layered(c.Dense(np.eye(5)), c.SOAR(1.0), STATE["t"]), "5 points"),
    ]:
        with pytest.raises(ValueError, match=message):
            build()


def test_a_field_is_found_in_any_kind_of_state():
    @chex.dataclass
    class Data:
        h: jax.Array

    class Module(eqx.Module):
        h: jax.Array

        @property
        def same(self):
            return self.h

    h, pair = np.array([1.0, 3.0]), collections.namedtuple("Pair", "u h")
    for state, field in [
        (pair(0 * h, h), "h"),
        (pair(0 * h, h), 1),
        (Data(h=h), "h"),
        ({"sea": [0 * h, Module(h)]}, "sea.1.h"),
        ({"sea": Module(h)}, "sea.same"),
        ({"a.b": h}, "a.b"),
        (h / 2, lambda x: 2 * x),
    ]:
        assert Interpolation(Ring(2), [0.5], field=field)(state) == 2
    with pytest.raises(KeyError, match=r"no field 'v'.*\['u', 'h'\]"):
        Interpolation(Ring(2), [0.5], field="v")(pair(h, h))


HORIZONTAL = c.Homogeneous(GRID, c.SOAR(1.5))
ACROSS = soar(np.linalg.norm(GRID.points[:, None] - GRID.points, axis=-1) / 1.5)
matrix_of = eqx.filter_jit(lambda B: B.prepare(STATE["t"]).to_matrix())


def test_uneven_levels_are_exact():
    z = np.log(SIGMA)
    expected = np.kron(soar((z[:, None] - z) / 0.5), ACROSS)
    levels = c.Homogeneous(Points(z), c.SOAR(0.5))
    assert_allclose(matrix_of(c.Separable(levels, HORIZONTAL)), expected, atol=1e-12)
    assert_allclose(matrix_of(c.Layered(HORIZONTAL, c.SOAR(0.5), z)), expected, atol=1e-12)


def test_a_layered_covariance_follows_true_heights(tmp_path):
    z = np.log(SIGMA[:, None, None] * np.linspace(500, 1000, 12).reshape(3, 4))
    std = np.arange(1.0, 6)[:, None, None]
    io.write_covariance(tmp_path / "b.nc", c.Layered(HORIZONTAL, c.SOAR(0.5), z, std=std))
    B, scale = io.read_covariance(tmp_path / "b.nc"), np.repeat(std, 12)
    found = matrix_of(B) / np.outer(scale, scale)
    expected = np.tile(ACROSS, (5, 5)) * soar((z.reshape(-1, 1) - z.ravel()) / 0.5)
    assert_allclose(np.diag(found), 1)
    assert_allclose(found, expected, atol=0.01)
    with pytest.raises(ValueError, match="levels first"):
        B.prepare(np.zeros((3, 4, 5)))
    with pytest.warns(UserWarning, match="raise nodes="):
        c.Layered(HORIZONTAL, c.SOAR(0.02), z)

    @jax.jit
    def total(length):
        return c.Layered(HORIZONTAL, c.SOAR(length), z).apply(np.ones(60)).sum()

    assert_allclose(jax.grad(total)(0.5), (total(0.5001) - total(0.4999)) / 2e-4, rtol=1e-5)


def test_a_report_between_levels_is_assimilated():
    operator = Interpolation(GRID, [[1, 2, 0.5]], vertical=Vertical(SIGMA))
    y = jaxda.Observations([[1.0]], [0], operator, error=c.Diagonal(std=1.0))
    prior = jaxda.Gaussian(np.zeros((5, 3, 4)), c.Layered(HORIZONTAL, c.SOAR(0.3), SIGMA))
    B, H = np.kron(soar((SIGMA[:, None] - SIGMA) / 0.3), ACROSS), np.zeros((5, 3, 4))
    H[1:3, 1, 2] = 0.5
    found = jaxda.assimilate(jaxda.OptimalInterpolation(), None, y, prior).analysis
    assert_allclose(np.ravel(found), B @ H.ravel() / (H.ravel() @ B @ H.ravel() + 1), atol=1e-12)
