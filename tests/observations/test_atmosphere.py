import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxda.grids import pressure_at_height, temperature_at_height
from jaxda.models import PrimitiveEquations
from jaxda.observations import AtmosphereOperator

G, R, LAPSE = 9.80665, 287.04, 0.0065
describe = AtmosphereOperator.describe


def ground(latitude, longitude):
    return 800 * (1 + np.cos(np.radians(latitude)) * np.cos(np.radians(longitude) - 1))


def exact(quantity, latitude, longitude, level):
    """A constant lapse rate over a sea level whose temperature and pressure vary."""
    y, x = np.radians(latitude), np.radians(longitude)
    t0, p0 = 280 + 20 * np.cos(y) ** 2 * np.sin(2 * x), 1e5 + 2000 * np.cos(y) * np.sin(x)
    if quantity == "ps":
        return p0 * (1 - LAPSE * level / t0) ** (G / R / LAPSE)
    t, shear = t0 * (level / p0) ** (R * LAPSE / G), np.log(2e5 / level)
    u, v = 10 * np.sin(y) * np.cos(x) * shear, -10 * np.sin(x) * shear
    return {"u": u, "v": v, "t": t, "z": (t0 - t) / LAPSE}[quantity]


@pytest.fixture(scope="module")
def world():
    grid = PrimitiveEquations(15).grid
    place = grid.points.T.reshape(2, *grid.shape)
    model = PrimitiveEquations(15, 12).with_orography(ground(*place), grid)
    ps = exact("ps", *place, ground(*place))
    state = {name: exact(name, *place, model.sigma[:, None, None] * ps) for name in "uvt"}
    return AtmosphereOperator(model), state | {"ps": ps}


@pytest.mark.parametrize(
    ("quantity", "levels", "tolerance"),
    [
        ("u", (1e4, 7e4), 0.003),
        ("v", (1e4, 7e4), 0.003),
        ("t", (2e4, 1.05e5), 0.1),
        ("z", (2e4, 1.05e5), 2.5),
        ("ps", (-100, 2000), 1.0),
    ],
)
def test_reports_match_the_closed_form_everywhere(world, quantity, levels, tolerance):
    H, state = world
    rng = np.random.default_rng(0)
    latitude = np.r_[90, -90, 89, -88, 0, rng.uniform(-90, 90, 195)]
    longitude = np.r_[30, 200, 360, -1e-9, -180, rng.uniform(-360, 720, 195)]
    place = latitude, longitude, rng.uniform(*levels, 200)
    predicted = H(state, describe(quantity, *place))
    np.testing.assert_allclose(predicted, exact(quantity, *place), atol=tolerance)


def test_reasons_and_locations(world):
    H, state = world
    height, ps = ground(40, 60), exact("ps", 40, 60, ground(40, 60))
    levels = [5e4, 1e3, ps + 100, ps - 100, height + 390, height - 410, np.nan]
    reports = describe(["t", "u", "z", "z", "ps", "ps", "v"], 40, 60, levels)
    far = "far from the model's ground"
    expected = ["", "above the top", "under the ground", "", "", far, "missing"]
    assert H.reasons(state, reports).tolist() == expected
    assert H.reasons(state, reports[None], max_height_difference=500)[0, 5] == ""
    np.testing.assert_allclose(H.locations(state, reports)[[0, 4], 2], [5e4, ps], atol=1)


def test_derivatives_are_finite_in_empty_slots_and_right_across_the_ground(world):
    H, state = world
    ps = exact("ps", 40, 60, ground(40, 60))
    levels = [ps, ps, 1.0, 2e5, 900.0, 5e4]
    good = describe(["z", "t", "z", "t", "ps", "u"], 40, 60, levels)
    bad = [[np.nan] * 4, [40, 60, -5, 2], [95, 0, 5e4, 0], [0, 0, 5e4, 7], [0, 0, 1e30, 4]]
    reports = np.concatenate([good, bad])
    assert np.isnan(H(state, reports)).tolist() == [False] * 6 + [True] * 5

    def total(shift):
        moved = {name: x * (1 + shift) for name, x in state.items()}
        return jnp.nansum(H(moved, reports) * np.array([1, 10, 1, 10, 0.01, 100] + [1] * 5))

    total = jax.jit(jax.value_and_grad(total))
    np.testing.assert_allclose(total(0.0)[1], (total(1e-7)[0] - total(-1e-7)[0]) / 2e-7, rtol=1e-6)


def test_slips_are_refused(world):
    H, state = world
    with pytest.raises(ValueError, match=r"no \['q'\]"):
        describe(["t", "q"], 0, 0, 5e4)
    with pytest.raises(ValueError, match="multiply hPa by 100"):
        H.reasons(state, describe("t", 0, 0, [850, 500]))
    with pytest.raises(ValueError, match=r"must be \(m, 4\)"):
        H(state, np.zeros((5, 3)))
    with pytest.raises(ValueError, match="either to AtmosphereOperator or"):
        H(state)


def test_height_corrections_match_the_standard_atmosphere():
    assert temperature_at_height(288.15, 1000) == pytest.approx(281.65)
    assert pressure_at_height(1013.25, 1000) == pytest.approx(898.75, abs=0.02)
    assert pressure_at_height(898.75, -1000, 281.65) == pytest.approx(1013.25, abs=0.02)
