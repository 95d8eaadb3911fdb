import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

from jaxda.cli import main as cli
from jaxda.runs import compilation


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def command(capsys, monkeypatch):
    """The command line in this process: its exit code, and all that it printed."""
    monkeypatch.setattr(compilation, "use_compilation_cache", lambda: None)

    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            cli.main([str(argument) for argument in arguments])
        assert jax.config.jax_enable_x64
        return stop.value.code, "".join(capsys.readouterr())

    return call


@pytest.fixture
def write(tmp_path):
    def config(settings, name="case.yaml", **changes):
        (tmp_path / name).write_text(yaml.safe_dump(settings | changes))
        return tmp_path / name

    return config


@pytest.fixture
def twin():
    """A linear twin, for which the Kalman filter is exact."""
    return {
        "model": {"name": "linear", "matrix": (0.9 * np.roll(np.eye(4), 1, 0)).tolist()},
        "twin": {"duration": 8},
        "background": {"covariance": {"std": 1.5}},
        "observations": {"every": 2, "error": {"std": 0.5}},
        "method": {"name": "kalman"},
        "output": {"skip": ["report"]},
    }


@pytest.fixture
def stations(tmp_path):
    """One analysis on a small map, whose B is diagonal, so that it can be done by hand."""
    coordinates = {"lat": [52.0, 51.0, 50.0], "lon": [358.0, 359.0, 0.0, 1.0]}
    values = 280 + np.arange(12.0).reshape(3, 4)
    field = xr.DataArray(values, coordinates, name="t2m", attrs={"units": "K"})
    field.assign_coords(time=np.datetime64("2020-01-01T12:00")).to_netcdf(tmp_path / "first.nc")
    reports = {"station": ["007", "008"], "time": "2020-01-01T12:00Z", "lat": [52, 50]}
    table = pd.DataFrame(reports | {"lon": [-2, 1], "t": [285.0, 286.0]})
    table.to_csv(tmp_path / "reports.csv", index=False)
    return {
        "background": {"file": "first.nc", "variable": "t2m", "covariance": {"std": 2}},
        "observations": {"file": "reports.csv", "value": "t", "error": {"std": 1}},
        "method": {"name": "oi"},
        "output": {"skip": ["report"]},
    }
