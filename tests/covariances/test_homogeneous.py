import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.special import gamma, kv

from jaxda.covariances import (
    SOAR,
    BlockDiagonal,
    Covariance,
    Dense,
    Diagonal,
    Ensemble,
    GaussianCorrelation,
    Homogeneous,
    Matern,
    Separable,
    Spectral,
    Sum,
    Transformed,
)
from jaxda.grids import Box, Curvilinear, GaussianGrid, LatLon, Ring

EUROPE = LatLon(np.linspace(25, 80, 111), np.linspace(-30, 50, 161))
x, y = np.meshgrid(np.linspace(-0.3, 0.3, 70), np.linspace(-0.2, 0.3, 60))
ARCTIC = Curvilinear(90 - 2 * np.degrees(np.arctan(np.hypot(x, y))), np.degrees(np.arctan2(y, x)))


@eqx.filter_jit
def columns(covariance, units):
    return jax.lax.map(covariance.prepare(units[0]).apply, units)


@pytest.mark.parametrize(
    ("grid", "lengths", "tolerance"),
    [
        (EUROPE, (120, 300, 600, 1200), 0.01),
        (ARCTIC, (300, 1000), 0.01),
        (GaussianGrid(32), (160, 900), 1e-8),
    ],
    ids=repr,
)
def test_correlations_follow_true_distances_without_wrapping(grid, lengths, tolerance):
    points = np.r_[0, grid.shape[1] - 1, grid.size - 1, np.arange(1, 8) * grid.size // 8 + 11]
    units = (np.arange(grid.size) == points[:, None]).astype(float)
    for length in lengths:
        found = np.asarray(columns(Homogeneous(grid, SOAR(length)), units))
        r = grid.distance(grid.points[points, None], grid.points) / length
        np.testing.assert_allclose(found, (1 + r) * np.exp(-r), rtol=0, atol=tolerance)
        np.testing.assert_allclose(found[units == 1], 1, rtol=1e-10)


def test_the_regional_derivative_in_length_is_that_of_the_function():
    unit = np.zeros((1, EUROPE.size))
    unit[0, 9000] = 1
    column = lambda length: columns(Homogeneous(EUROPE, SOAR(length)), unit)[0]  # noqa: E731
    slope = jax.jit(lambda length: jax.jvp(column, (length,), (length,))[1])
    for length in (150.0, 600.0):
        r = EUROPE.distance(EUROPE.points[9000], EUROPE.points) / length
        np.testing.assert_allclose(slope(length), r**2 * np.exp(-r), atol=0.01)


@pytest.mark.parametrize("nu", [0.5, 0.7, 1, 1.5, 2.5, 4, 19.5])
def test_matern_is_the_bessel_function(nu):
    r = np.geomspace(1e-3, 30, 50)
    found = jax.jit(lambda r: Matern(2, nu)(r))(np.r_[0, np.inf, 2 * r])
    expected = np.r_[1, 0, 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r)]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


def test_a_function_too_long_for_its_ring_keeps_its_variance():
    B = columns(Homogeneous(Ring(8), GaussianCorrelation(4)), np.eye(8))
    np.testing.assert_allclose(np.diag(B), 1)
    assert np.linalg.eigvalsh(B)[0] > -1e-12


def test_nested_scalars_take_their_sizes_from_the_state():
    state = {"a": np.zeros((3, 4)), "b": (np.zeros(2), np.zeros(1))}
    blocks = {
        "a": Separable(Diagonal(std=2), Homogeneous(Ring(4), SOAR(0.5))),
        "b": Sum([Diagonal(std=1), Diagonal(std=(1, 2))]),
    }
    variances = jax.jit(lambda: BlockDiagonal(blocks).prepare(state).diagonal())()
    np.testing.assert_allclose(variances, 12 * [4] + [2, 2, 5])


def test_a_diagonal_by_level():
    B = jax.jit(lambda: Diagonal(std=np.array([[1], [2]])).prepare(np.zeros((2, 3))))()
    assert B.std.tolist() == [1, 1, 1, 2, 2, 2]


class LowRank(Covariance):
    size, control_size = 2, 1

    def sqrt(self, control):
        return np.array([[0.5], [1.0]]) @ control


@pytest.mark.parametrize(
    ("covariance", "column"),
    [
        (Dense([[1.5, 0.5], [0.5, 1.5]]), [1.5, 0.5]),
        (Diagonal(std=0.5), [0.25, 0]),
        (LowRank(), [0.25, 0.5]),
    ],
)
def test_integers_do_not_round_a_covariance_and_float32_stays(covariance, column):
    apply = jax.jit(lambda x: covariance.apply(x))
    assert apply([1, 0]).tolist() == column
    assert apply.eval_shape(np.ones(2, np.float32)).dtype == np.float32


def test_a_short_length_gets_a_message():
    with pytest.raises(ValueError, match="far under the grid spacing"):
        Homogeneous(EUROPE, SOAR(1.2))
    with pytest.warns(UserWarning, match="far under the grid spacing"):
        Homogeneous(EUROPE, SOAR(10))
    with pytest.warns(UserWarning, match="not resolved"):
        Homogeneous(EUROPE, SOAR(30))


def field(std=1):
    return Homogeneous(Box((3, 4)), SOAR(1), std=std)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SOAR(-1), "length must be positive"),
        (lambda: field(np.ones((4, 3))), r"shape \(3, 4\)"),
        (lambda: field().prepare(np.zeros((4, 3))), "transpose it"),
        (
            lambda: Separable(Dense(np.eye(2)), field()).prepare(np.zeros((3, 4, 2))),
            "order of its axes",
        ),
        (
            lambda: Separable(Diagonal(std=1), field()).prepare(np.zeros((2, 4, 3))),
            "transpose it",
        ),
        (lambda: Transformed(field(), np.ones(12)).prepare(np.zeros((4, 3))), "transpose it"),
        (lambda: Transformed(Diagonal(std=1), lambda x: x * np.ones(3)), "cannot tell a scalar"),
        (lambda: Ensemble(np.zeros((3, 4, 2)), Homogeneous(Ring(4), SOAR(0.5))), "the last axes"),
        (lambda: Diagonal(std=np.ones(3)).prepare(np.zeros((3, 3))), "does not fit"),
        (lambda: Diagonal(std=np.ones(2)).apply(np.eye(2)), "flat vectors"),
        (lambda: Ensemble(np.zeros((1, 12))), "at least 2 members"),
        (lambda: Ensemble(np.zeros((3, 12)), field(2)), "unit diagonal"),
        (lambda: Ensemble(np.zeros((3, 13)), field()), "fits neither"),
        (lambda: Sum([field()], [-1]), "zero or positive"),
        (lambda: Transformed(field(), lambda x: x + 1), "must be linear"),
        (lambda: BlockDiagonal([Diagonal(std=1)] * 2).sqrt(np.zeros(5)), "call prepare"),
        (lambda: Spectral(Ring(8), np.ones(6)), "wavenumbers up to 4"),
        (lambda: Spectral(Ring(8), [[[1, 2], [2, 1]]]), "indefinite"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
