import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxda.covariances import (
    SOAR,
    Balance,
    Balanced,
    Dense,
    Diagonal,
    Homogeneous,
    LinearBalance,
    Separable,
    Spectral,
    climatological,
    estimate,
    nmc_differences,
    rescale,
    single_observation,
)
from jaxda.grids import Box, GaussianGrid, LatLon, Ring

random = np.random.default_rng(0)


def draw(covariance, count):
    sample = eqx.filter_jit(lambda B, key: B.prepare(np.zeros(B.size)).sample(key, count))
    return np.asarray(sample(covariance, jax.random.key(0)))


@pytest.mark.parametrize("grid", [GaussianGrid(6), Box((10, 8))], ids=repr)
def test_samples_give_back_spectra_and_balance(grid):
    n = np.arange(5)[:, None, None]
    vertical = (0.9 - 0.2 * n) ** np.abs(np.subtract.outer(range(3), range(3)))
    spectra = {"wind": 1e12 * vertical / (1 + n) ** 2, "mass": vertical[:, :2, :2] * (1 + n)}
    K = 1e-5 * random.normal(size=(5, 2, 3))
    blocks = {name: Spectral(grid, spectrum) for name, spectrum in spectra.items()}
    flat = draw(Balanced(grid, blocks, [Balance("mass", "wind", coefficients=K)]), 3000)
    levels = 7 + flat.reshape(3000, 5, *grid.shape)
    samples = {"mass": levels[:, :2], "wind": levels[:, 2:]}
    B = estimate(samples, grid, balances=[Balance("mass", "wind")], std_by="constant", truncation=4)
    np.testing.assert_allclose(B.balances[0].coefficients, K, atol=4e-7)
    for name, spectrum in spectra.items():
        block, unit = B.unbalanced[name], spectrum[:, :1, :1]
        std = np.asarray(block.std)[:, 0, 0]
        np.testing.assert_allclose(
            block.spectrum * np.outer(std, std) / unit, spectrum / unit, atol=0.08
        )


def test_a_balance_that_changes_sign_at_the_equator():
    grid = GaussianGrid(8)
    mu = np.sin(np.radians(grid.latitudes))[:, None]
    psi = draw(Spectral(grid, [0, 1, 1, 1], std=1 + mu), 1000).reshape(-1, *grid.shape)
    samples = {"psi": psi, "h": 3 * mu * psi + 0.1 * random.normal(size=psi.shape)}
    B = estimate(samples, grid, balances=[Balance("h", "psi", by="latitude")])
    np.testing.assert_allclose(B.balances[0].coefficients[:, 0], 3 * mu, atol=0.03)
    np.testing.assert_allclose(B.unbalanced["h"].std, 0.1, rtol=0.03)
    np.testing.assert_allclose(B.unbalanced["psi"].std[:, :1], 3**0.5 * (1 + mu), rtol=0.06)

    own = Balance("h", "psi", by="constant", predictor=lambda psi: mu * psi)
    assert estimate(samples, grid, balances=[own]).balances[0].coefficients == pytest.approx(
        3, 1e-3
    )


def test_linear_balance_of_solid_rotation():
    grid, a = GaussianGrid(8), 6.371e6
    mu = np.sin(np.radians(grid.points[:, 0])).reshape(grid.shape)
    height = jax.jit(LinearBalance(grid, of="vorticity"))(2 * 20 / a * mu)
    np.testing.assert_allclose(height, -a * 7.292e-5 * 20 / 9.80665 * (mu**2 - 1 / 3))


def test_a_region_gets_a_map_a_length_and_a_vertical_correlation():
    grid = LatLon(np.arange(40, 70, 2), np.arange(-20, 20, 3))
    std, vertical = 1 + grid.points[:, 0].reshape(grid.shape) / 30, np.array([[1, 1.2], [1.2, 4]])
    truth = Separable(Dense(vertical), Homogeneous(grid, SOAR(300), std=std))
    samples = draw(truth, 500).reshape(500, 2, *grid.shape)
    one, both = estimate(samples[:, 0], grid), estimate(samples, grid)
    assert one.correlation.length == pytest.approx(300, rel=0.04)
    np.testing.assert_allclose(one.std, std, rtol=0.12)
    np.testing.assert_allclose(both.diagonal(), samples.var(axis=0, ddof=1).ravel())
    assert both.covariance.factors[0].matrix[0, 1] == pytest.approx(0.6, abs=0.02)


def test_points_that_never_vary_leave_the_others_their_variance_and_length():
    ring = Ring(30)
    r = ring.distance(ring.points[:, None], ring.points) / 1.5
    samples = np.random.default_rng(0).multivariate_normal(np.zeros(30), (1 + r) * np.exp(-r), 999)
    samples[:, ::3] = 273.15
    B = estimate(samples, ring, std_by="point")
    np.testing.assert_allclose(B.std**2 * np.sum(B.spectrum), samples.var(0, ddof=1), atol=1e-12)
    B = estimate(samples, ring, std_by="point", correlation=SOAR)
    assert B.correlation.length == pytest.approx(1.5, rel=0.05)


def test_a_saved_order_of_fields_follows_the_state():
    class State(eqx.Module):
        wind: np.ndarray
        mass: np.ndarray

    B = Balanced(
        Ring(2), {"wind": Diagonal(std=1), "mass": Diagonal(std=2)}, [Balance("mass", "wind")]
    )
    state = State(np.zeros(2), np.zeros(2))
    increment = single_observation(B, state, lambda x: x.mass[0], innovation=6, std=1)
    np.testing.assert_allclose([increment.wind, increment.mass], [[1, 0], [5, 0]])


def test_nmc_differences_are_valid_together():
    analyses, steps = random.normal(size=(4, 3)), np.array([0, 2, 3, 5])
    found = nmc_differences(lambda x, k: 2 * x + k, analyses, steps, lead=2)
    # The older forecast reaches the newer analysis's time as 4 x + 3 k + 1; two more steps follow.
    expected = 4 * (4 * analyses[[0, 2]] + 3 * steps[[0, 2], None] + 1 - analyses[[1, 3]])
    np.testing.assert_allclose(found, expected)


def test_innovations_set_the_size():
    innovations = np.sqrt(4 * 3 * 2 + 0.25) * random.normal(size=(5000, 4))
    innovations[::3, 1] = np.nan
    B = rescale(
        Diagonal(variance=2),
        innovations,
        state=jnp.zeros(8),
        operator=lambda x: 2 * x[::2],
        error=Diagonal(std=0.5),
    )
    np.testing.assert_allclose(B.prepare(np.zeros(8)).diagonal(), 6, rtol=0.03)


def fields(count, levels=1):
    return {name: random.normal(size=(count, levels, 8)) for name in "ab"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: estimate(fields(2), Ring(8)), "too few"),
        (lambda: estimate(fields(6, 5), Ring(8), balances=[Balance("a", "b")]), "at least 8"),
        (lambda: estimate(fields(6), Ring(9)), "must have shape"),
        (lambda: estimate(np.ones((6, 8)), Ring(8)), "do not vary"),
        (lambda: estimate(np.full((6, 8), np.nan), Ring(8)), "fill the gaps"),
        (lambda: estimate(np.ma.masked_less(np.eye(8), 1), Ring(8)), "fill the gaps"),
        (lambda: Balance("a", "b", coefficients=[[[2]]]), 'by="constant"'),
        (lambda: estimate(fields(6), Ring(8), balances=[Balance("a", "c")]), "the fields are"),
        (
            lambda: estimate(fields(6), Ring(8), balances=[Balance("a", "b"), Balance("b", "a")]),
            "not triangular",
        ),
        (
            lambda: estimate(fields(6), Ring(8), balances=[Balance("a", "b", predictor=jnp.abs)]),
            "must be linear",
        ),
        (lambda: nmc_differences(None, np.zeros((2, 1)), [0, 4], lead=3), "3 steps apart"),
        (
            lambda: rescale(Diagonal(std=1), [0.1], state=np.zeros(1), error=Diagonal(std=1)),
            "lower the observation error",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_singular_float32_estimate_has_a_root_in_float64():
    states = np.random.default_rng(0).normal(size=(5, 30)).astype(np.float32)
    B = climatological(states).prepare(np.zeros(30))
    x = np.ones(30)
    np.testing.assert_allclose(B.sqrt(B.sqrt_transpose(x)), np.cov(states.T) @ x, atol=1e-5)
