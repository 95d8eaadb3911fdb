"""Grids of scattered points, against SciPy and distances written out."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import LinearNDInterpolator
from scipy.sparse.csgraph import shortest_path

import jaxda
from jaxda import covariances as c
from jaxda import io
from jaxda.grids import Points

RNG = np.random.default_rng(0)
WELLS = RNG.uniform(0, 10, (30, 2))
STATIONS = WELLS * [3, 4] + [30, 160]  # across the date line
# Two tributaries, 1 and 2, join at 3 and flow to 4. Point 0 is a lake of its own.
LINKS = np.zeros((5, 5))
LINKS[[1, 2, 3], [3, 3, 4]] = 2.0, 3.0, 1.5
RIVER = shortest_path(LINKS, directed=False)


def manhattan(a, b):
    return np.abs(a - b).sum(axis=-1)


def great_circle(a, b):
    (p, x), (q, y) = np.moveaxis(np.radians(a), -1, 0), np.moveaxis(np.radians(b), -1, 0)
    haversine = np.sin((p - q) / 2) ** 2 + np.cos(p) * np.cos(q) * np.sin((x - y) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(haversine))


CASES = [
    (Points(WELLS), np.linalg.norm(WELLS[:, None] - WELLS, axis=-1), 3.0),
    (Points(STATIONS, distance="sphere"), great_circle(STATIONS[:, None], STATIONS), 900.0),
    (Points(WELLS, distance=manhattan), manhattan(WELLS[:, None], WELLS), 1.0),
    (Points(distance=RIVER), RIVER, 3.0),
]


@pytest.mark.parametrize(("grid", "matrix", "length"), CASES)
def test_neighbors_and_covariances_follow_the_distance(grid, matrix, length):
    locations = np.vstack([grid.points, np.full(grid.dimensions, np.nan)])
    near = grid.neighbors(grid.points, locations, length)
    found = np.full(matrix.shape, np.inf)
    np.minimum.at(found, (np.arange(grid.size)[:, None], near.indices), near.distances)
    assert_allclose(found, np.where(matrix <= length, matrix, np.inf), atol=1e-9)
    two = grid.neighbors(grid.points, locations, np.inf, limit=2)
    assert_allclose(two.distances, np.sort(matrix)[:, :2], atol=1e-9)

    B, expected = c.Homogeneous(grid, c.Matern(length, 0.5), std=2.0), 4 * np.exp(-matrix / length)
    found, logarithm = jax.jit(lambda B: (B.to_matrix(), B.log_determinant()))(B)
    assert_allclose(found, expected, atol=1e-10)
    assert_allclose(logarithm, np.linalg.slogdet(expected)[1])


@pytest.mark.parametrize(("distance", "length"), [("euclidean", 1.0), ("sphere", 110.0)])
def test_many_points_get_an_interpolated_covariance(distance, length):
    places = np.random.default_rng(1).uniform(0, 10, (3100, 2))
    B = c.Homogeneous(Points(places, distance=distance), c.GaussianCorrelation(length))
    column = jax.jit(lambda B: B.apply(np.arange(3100.0) == 0))(B)
    r = np.hypot(*(places - places[0]).T) if length == 1 else great_circle(places, places[0])
    assert_allclose(column, np.exp(-((r / length) ** 2) / 2), atol=0.005)
    assert_allclose(column[0], 1)


def test_an_indefinite_correlation_is_repaired_and_reported():
    star = 2.0 - 2 * np.eye(8)
    star[0, 1:] = star[1:, 0] = 1
    assert np.linalg.eigvalsh(np.exp(-(star**2) / 8))[0] < -0.1
    with pytest.warns(UserWarning, match="not positive definite.*repaired"):
        B = c.Homogeneous(Points(distance=star), c.GaussianCorrelation(2.0))
    matrix = jax.jit(lambda B: B.to_matrix())(B)
    assert_allclose(np.diag(matrix), 1)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12


def test_interpolation_is_linear_in_the_cells():
    field, at = RNG.normal(size=30), np.vstack([RNG.uniform(-1, 11, (60, 2)), WELLS, [np.nan, 1]])
    expected = LinearNDInterpolator(WELLS, field)(at)
    assert 3 < np.isnan(expected).sum() < 50
    assert_allclose(Points(WELLS).interpolate(field, at), expected, atol=1e-10)
    assert_allclose(jax.jit(Points(WELLS).interpolate)(field, at), expected, atol=1e-10)
    square = Points([[0, 0], [1, 0], [0, 1], [1, 1]], cells=[[0, 1, 2]])
    at = [[0.25, 0.5], [0.75, 0.75], [1, 1]]
    assert_allclose(square.interpolate(np.array([0.0, 1, 2, 7]), at), [1.25, np.nan, 7])
    line = Points([5.0, 0.0, 1.0])
    assert_allclose(line.interpolate(np.array([9.0, 0, 1]), [3, 0.5, 6]), [5, 0.5, np.nan])


def test_interpolation_on_the_sphere_and_by_a_distance_of_ones_own():
    grid = Points([[0, 170], [0, -170], [20, 180], [-20, 180]], distance="sphere")
    found = grid.interpolate(np.array([1.0, 3, 2, 2]), [[0, 180], [9, -180], [0, 0], [30, 180]])
    assert_allclose(found, [2, 2, np.nan, np.nan])
    at = RNG.uniform(0, 10, (9, 2))
    nearest = manhattan(at[:, None], WELLS).argmin(axis=1)
    assert_allclose(CASES[2][0].interpolate(np.arange(30.0), at), nearest)
    assert_allclose(CASES[3][0].interpolate(np.arange(5.0) ** 2, [3, 1.5]), [9, np.nan])


def test_optimal_interpolation_follows_a_river():
    grid = CASES[3][0]
    operator = jaxda.observations.Interpolation(grid, [1])
    y = jaxda.Observations([[2.0]], [0], operator, error=c.Diagonal(std=1.0), locations=[1])
    prior = jaxda.Gaussian(np.zeros(5), c.Homogeneous(grid, c.Matern(3.0, 0.5)))
    found = jaxda.assimilate(jaxda.OptimalInterpolation(radius=4.0), None, y, prior).analysis
    assert_allclose(found[0], np.where(RIVER[1] <= 4, np.exp(-RIVER[1] / 3), 0))


def test_a_length_is_estimated_from_scattered_points():
    r = CASES[0][1] / 1.5
    samples = RNG.multivariate_normal(np.zeros(30), (1 + r) * np.exp(-r), 500)
    assert_allclose(c.estimate(samples, CASES[0][0]).correlation.length, 1.5, rtol=0.1)


def test_files_keep_points_but_no_function(tmp_path):
    for grid in CASES[1][0], CASES[3][0], Points(WELLS, cells=[[0, 1, 2]]):
        io.write_covariance(tmp_path / "b.nc", c.Homogeneous(grid, c.Matern(900.0, 0.5)))
        assert io.read_covariance(tmp_path / "b.nc", grid=grid).grid == grid
    with pytest.raises(TypeError, match="is code"):
        io.write_covariance(tmp_path / "b.nc", c.Homogeneous(CASES[2][0], c.Matern(1.0, 0.5)))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Points(), "needs coordinates"),
        (lambda: Points([0.0, np.nan]), "finite"),
        (lambda: Points(distance=LINKS), "both ways"),
        (lambda: Points(WELLS, distance=RIVER), r"shape \(30, 30\)"),
        (lambda: Points(WELLS, distance=lambda a, b: np.abs(a - b).sum()), "last axis alone"),
        (lambda: Points(STATIONS[:, ::-1], distance="sphere"), "latitude, longitude"),
        (lambda: Points(WELLS, cells=[[1, 2, 30]]), "count from 0"),
        (lambda: CASES[3][0].neighbors([0], [1.5], 2.0), "none of them"),
    ],
)
def test_bad_points_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
