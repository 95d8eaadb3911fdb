import jax
import numpy as np
import pytest
import xarray as xr

import jaxda
from jaxda import io
from jaxda.covariances import Diagonal


def test_states_take_the_layout_and_units_of_their_file(stations):
    field = io.read_field("first.nc", units="degC")
    observations = jaxda.Observations([[8.85]], [2], lambda x: x[2, 0], error=Diagonal(std=1.0))
    prior = jaxda.Gaussian(field.values, Diagonal(std=1.0))
    save = ["analysis", "variance", "used"]
    result = jaxda.assimilate(jaxda.KalmanFilter(), lambda x, k: x, observations, prior, save=save)
    io.write_netcdf("result.nc", io.to_xarray(result, field, dt="30min"))

    found = xr.load_dataset("result.nc")
    assert found.time == np.datetime64("2020-01-01T13:00") and found.step == 2
    assert found.analysis.dims == ("time", "lat", "lon") and found.used.dims == ("time", "slot")
    assert found.analysis.sel(lat=52, lon=358) == pytest.approx(281)
    assert found.variance.sel(lat=52, lon=358) == pytest.approx(0.5)
    assert found.log_likelihood == pytest.approx(-1 - np.log(4 * np.pi) / 2)
    with pytest.raises(ValueError, match="needs units"):
        io.to_xarray(result, field, dt=1800)
    with pytest.raises(ValueError, match="structure"):
        io.to_xarray(result, {"t": field})


def test_a_dict_state_with_members():
    state = {"u": np.zeros(3), "h": np.zeros((2, 2))}
    observations = jaxda.Observations(np.ones((2, 7)), [1, 4], error=Diagonal(std=1.0))
    result = jaxda.assimilate(
        jaxda.ETKF(members=3),
        lambda x, k: x,
        observations,
        jaxda.Gaussian(state, Diagonal(std=1.0)),
        key=jax.random.key(0),
        save=["analysis", "ensemble"],
    )
    found = io.to_xarray(result, dt=0.5, start=10)
    assert list(found.time) == [10.5, 12] == list(found.cycle_time)
    assert found.ensemble_h.dims == ("cycle", "member", "h_0", "h_1")
    np.testing.assert_allclose(found.ensemble_u.mean("member"), found.analysis_u)
