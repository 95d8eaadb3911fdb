"""Closed and staggered boxes, against distances and matrices written out in NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda
from jaxda import covariances as c
from jaxda import io
from jaxda.grids import Box, Ring

CHANNEL = Box((5, 6), (2.0, 0.5), (False, True), origin=(-3.0, 0.25))
BASIN = Box((4, 7), (1.0, 1.5), periodic=False, origin=(10.0, -2.0))
PROFILES = {
    c.SOAR: lambda x: (1 + x) * np.exp(-x),
    c.GaussianCorrelation: lambda x: np.exp(-(x**2) / 2),
}


def distances(grid, a, b):
    apart = np.abs(a[:, None] - b)
    for axis in np.flatnonzero(grid.periodic):
        period = grid.shape[axis] * grid.spacing[axis]
        apart[..., axis] = np.abs((apart[..., axis] + period / 2) % period - period / 2)
    return np.sqrt((apart**2).sum(axis=-1))


@pytest.mark.parametrize("grid", [CHANNEL, BASIN, Ring(7, 2.0, origin=-1.0)])
def test_distance_and_neighbors_wrap_only_along_periodic_axes(grid):
    places = grid.points.mean(axis=0) + np.random.default_rng(0).normal(0, 6, (40, grid.dimensions))
    expected = distances(grid, grid.points, places)
    assert_allclose(grid.points[0], grid.origin)
    assert_allclose(grid.distance(grid.points[:, None], places), expected, atol=1e-12)
    near = grid.neighbors(grid.points, places, 5.0)
    within = np.sort(np.where(expected <= 5, expected, np.inf), axis=1)
    assert_allclose(near.distances, within[:, : near.distances.shape[1]], atol=1e-12)
    assert np.isfinite(near.distances).sum() == (expected <= 5).sum()


def test_interpolation_ends_at_a_wall():
    field = (CHANNEL.points @ [2.0, 1.0]).reshape(CHANNEL.shape)
    at = np.array([[-3, 0.25], [5, 1], [0.3, 3.0], [5.1, 1], [-3.1, 1], [np.nan, 1], [1e30, 1]])
    expected = [-5.75, 11, 0.6 + (2.75 + 0.25) / 2] + 4 * [np.nan]
    assert_allclose(CHANNEL.interpolate(field, at), expected)
    assert_allclose(jax.jit(CHANNEL.interpolate)(field, at), expected)
    assert_allclose(jax.grad(lambda x: CHANNEL.interpolate(field, x)[1])(at)[1], [2, 1])


@pytest.mark.parametrize(
    ("grid", "kind", "lengths", "tolerance"),
    [
        (BASIN, c.SOAR, [0.7, 50.0], 1e-11),
        (BASIN, c.GaussianCorrelation, [0.7, 50.0], 1e-11),
        (Box((60, 3, 2), periodic=(True, False, False)), c.GaussianCorrelation, [2.0], 1e-11),
        (Box((3, 60), periodic=(False, True)), c.SOAR, [0.8], 1e-11),
        (Box((40, 36), (1.0, 1.3), periodic=False), c.SOAR, [0.8, 6.0, 300.0], 1e-6),
        (Box((1400,), periodic=False), c.GaussianCorrelation, [5.0, 44.0, 900.0], 1e-6),
    ],
)
def test_homogeneous_is_exact_at_any_length_with_its_derivative(grid, kind, lengths, tolerance):
    vector = np.zeros(grid.size)
    vector[chosen := [0, grid.size // 3, grid.size - 1]] = 1
    r = distances(grid, grid.points, grid.points[chosen])

    def product(length):
        B = c.Homogeneous(grid, kind(length), std=2.0).prepare(np.zeros(grid.shape))
        return B.sqrt(B.sqrt_transpose(vector))

    both = jax.jit(lambda length: jax.jvp(product, (length,), (length,)))
    for length in lengths:
        exact = 4 * PROFILES[kind](r / (length * (1 + 1e-30j))).sum(axis=1)  # a complex step
        value, slope = both(length)
        assert_allclose(value, exact.real, rtol=0, atol=12 * tolerance)
        assert_allclose(slope, exact.imag * 1e30, rtol=0, atol=1200 * tolerance)


def test_the_inverse_is_right_or_refused():
    grid, x = Box((3, 40), periodic=(False, True)), np.random.default_rng(0).normal(size=120)
    B = c.Homogeneous(grid, c.SOAR(0.6), std=2.0)
    matrix = 4 * PROFILES[c.SOAR](distances(grid, grid.points, grid.points) / 0.6)
    back, white, logarithm = jax.jit(
        lambda B: (B.sqrt(B.whiten(x)), B.whiten(x), B.log_determinant())
    )(B)
    assert_allclose(back, x, atol=1e-10)
    assert_allclose(white @ white, x @ np.linalg.solve(matrix, x))
    assert_allclose(logarithm, np.linalg.slogdet(matrix)[1])
    with pytest.raises(ValueError, match="singular"):
        c.Homogeneous(Box((20,), periodic=False), c.GaussianCorrelation(9.0)).log_determinant()
    with pytest.raises(NotImplementedError, match="no inverse"):
        c.Homogeneous(Box((50, 50), periodic=False), c.SOAR(2.0)).log_determinant()


def test_optimal_interpolation_does_not_reach_through_a_wall():
    grid = Box((12,), periodic=False, origin=100.0)
    operator, unit = jaxda.observations.Interpolation(grid, [100.0]), c.Diagonal(std=1.0)
    y = jaxda.Observations([[2.0]], [0], operator, error=unit, locations=[100.0])
    prior = jaxda.Gaussian(np.zeros(12), c.Homogeneous(grid, c.SOAR(2.0)))
    found = jaxda.assimilate(jaxda.OptimalInterpolation(radius=20.0), None, y, prior)
    assert_allclose(found.analysis[0], PROFILES[c.SOAR](np.arange(12) / 2))


def test_what_needs_wavenumbers_refuses_a_closed_box():
    samples = np.random.default_rng(0).normal(size=(12, *BASIN.shape))
    for build in (
        lambda: c.Spectral(CHANNEL, [1.0, 1.0]),
        lambda: c.estimate(samples, BASIN, truncation=2),
        lambda: c.estimate({"a": samples, "b": samples}, BASIN, balances=[c.Balance("b", "a")]),
    ):
        with pytest.raises(ValueError, match=r"periodic=.* no wavenumbers"):
            build()
    for bad in {"periodic": (True,)}, {"periodic": "no"}, {"origin": np.nan}:
        with pytest.raises(ValueError, match=f"{next(iter(bad))} must be"):
            Box((3, 4), **bad)


@pytest.mark.parametrize("grid", [CHANNEL, Ring(5, origin=0.5)])
def test_a_file_keeps_walls_and_origins(grid, tmp_path):
    io.write_covariance(tmp_path / "b.nc", c.Homogeneous(grid, c.SOAR(1.0)))
    assert io.read_covariance(tmp_path / "b.nc", grid=grid).grid == grid
    flipped = Box(grid.shape, grid.spacing, not all(grid.periodic), origin=grid.origin)
    with pytest.raises(ValueError, match="the saved covariance is on"):
        io.read_covariance(tmp_path / "b.nc", grid=flipped)
