import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxda.grids import LatLon
from jaxda.models.barotropic import Barotropic

A, OMEGA, G = 6.371e6, 7.292e-5, 9.80665


@eqx.filter_jit
def forecast(model, state, steps):
    return jax.lax.fori_loop(0, steps, lambda k, state: model(state, k), state)


@eqx.filter_jit
def call(method, *arguments, **options):
    return method(*arguments, **options)


def angles(grid):
    return np.radians(grid.points).T.reshape(2, *grid.shape)


@pytest.mark.parametrize("radius", [None, 2000.0])
def test_a_rossby_haurwitz_wave_travels_at_its_analytic_speed(radius):
    model = Barotropic(truncation=10, deformation_radius=radius, hyperdiffusion=0)
    w, stretching = 7.848e-6, 0 if radius is None else (6371 / radius) ** 2
    speed = (w * (30 - 2) - 2 * OMEGA) / (30 + stretching)
    latitude, longitude = angles(model.grid)
    wave = np.cos(latitude) ** 4 * np.cos(4 * (longitude - speed * 240 * 1800))
    state = forecast(model, model.rossby_haurwitz(), 240)
    np.testing.assert_allclose(state / (A**2 * w), np.sin(latitude) * (wave - 1), atol=1e-6)


@pytest.mark.parametrize("truncation", [7, 12])
def test_the_tendency_is_the_jacobian_on_the_grid(truncation):
    model = Barotropic(truncation=truncation, dt=1e-2, hyperdiffusion=0)

    @jax.jit
    def tendencies(key):
        psi = model.resample(1e7 * jax.random.normal(key, model.grid.shape))
        zeta = model.vorticity(psi)
        (u, v), (minus_dy, dx) = model.winds(psi), model.winds(zeta)
        beta = 2 * OMEGA * np.cos(angles(model.grid)[0]) / A
        expected = model.resample(-(u * dx - v * minus_dy + beta * v))
        return (model.vorticity(model(psi, 0)) - zeta) / 1e-2, expected

    found, expected = tendencies(jax.random.key(0))
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def test_energy_and_enstrophy_are_conserved_to_third_order():
    def drift(dt):
        model = Barotropic(truncation=21, dt=dt, deformation_radius=2000, hyperdiffusion=0)
        start = call(model.random_state, jax.random.key(0))
        states = jnp.stack([start, forecast(model, start, jnp.array(int(2 * 86400 / dt)))])
        assert np.std(states[1] - start) > 3e6
        invariants = np.array([call(model.energy, states), call(model.enstrophy, states)])
        return np.abs(invariants[:, 1] / invariants[:, 0] - 1)

    coarse, fine = drift(1800), drift(450)
    assert (coarse < 1e-3).all() and (fine < coarse / 50).all()


def test_hyperdiffusion_damps_the_shortest_wave_at_its_rate():
    model = Barotropic(truncation=10, hyperdiffusion=1e-4)
    mu = np.sin(angles(model.grid)[0])
    state = 1e6 * np.polynomial.legendre.Legendre.basis(10)(mu)
    np.testing.assert_allclose(forecast(model, state, 240), 0, atol=1e-3)
    np.testing.assert_allclose(call(model, state), np.exp(-0.18) * state, atol=1e-6)


def test_solid_rotation_has_its_textbook_winds_and_height():
    model, grid = Barotropic(truncation=10), LatLon(np.linspace(90, -90, 19), np.arange(0, 360, 10))
    latitude, _ = angles(model.grid)
    psi = -20 * A * np.sin(latitude)
    np.testing.assert_allclose(call(model.winds, psi), [20 * np.cos(latitude), 0 * psi], atol=1e-11)
    assert call(model.energy, psi) == pytest.approx(400 / 3)
    assert call(model.enstrophy, psi) == pytest.approx((40 / A) ** 2 / 6, rel=1e-12, abs=0)
    expected = 5500 - A * OMEGA * 20 / G * (np.sin(angles(grid)[0]) ** 2 - 1 / 3)
    np.testing.assert_allclose(call(model.to_height, psi, grid, mean=5500), expected)
    np.testing.assert_allclose(call(model.to_height, psi, grid.points, mean=5500), expected.ravel())


def test_height_gives_the_state_back():
    model, grid = Barotropic(truncation=10), LatLon(np.linspace(90, -90, 19), np.arange(0, 360, 10))
    psi = call(model.random_state, jax.random.key(1))
    height = call(model.to_height, psi, grid, mean=5500)
    state, mean = call(model.from_height, height, grid, regularization=1e-4)
    assert mean == pytest.approx(5500)
    np.testing.assert_allclose(call(model.winds, state), call(model.winds, psi), atol=0.01)


def test_gradients_in_the_settings_and_float32():
    state = call(Barotropic(truncation=7).random_state, jax.random.key(0))

    def change(settings, state):
        dt, radius, rate = settings * np.array([1800, 2000, 1e-5])
        model = Barotropic(truncation=7, dt=dt, deformation_radius=radius, hyperdiffusion=rate)
        return jnp.sum(((model(state, 0) - state) / 1e6) ** 2)

    both = jax.jit(jax.value_and_grad(change))
    value, gradient = both(np.ones(3), state)
    differences = [both(1 + step, state)[0] - both(1 - step, state)[0] for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(gradient, np.array(differences) / 2e-5, rtol=1e-6)
    single = jax.jit(change)(np.ones(3), state.astype(np.float32))
    assert single.dtype == np.float32 and single == pytest.approx(float(value), rel=1e-3)


def test_a_free_forecast_of_era5(data):
    import xarray

    z = xarray.load_dataset(data / "cases/era5-z500/verification.nc").z.astype(float)
    model, grid = Barotropic(deformation_radius=2000), LatLon(z.latitude, z.longitude)
    state, mean = call(model.from_height, z.values[0], grid)
    for time, steps, reference in ((2, 48, 49), (3, 24, 73)):
        state = forecast(model, state, jnp.array(steps))
        error = call(model.to_height, state, grid, mean=mean) - z.values[time]
        score = np.sqrt(np.average(error**2, weights=grid.weights * (angles(grid)[0] > 0.34)))
        assert score == pytest.approx(reference, abs=2)


def test_bad_input():
    with pytest.raises(ValueError, match=r"shape \(64, 128\)"):
        Barotropic()(np.zeros((61, 120)), 0)
    with pytest.raises(ValueError, match="global grid only"):
        Barotropic().from_height(np.zeros((2, 2)), LatLon([0, 1], [0, 1]))
    with pytest.raises(ValueError, match="fill its gaps"):
        Barotropic().from_height(np.full((64, 128), np.nan))
