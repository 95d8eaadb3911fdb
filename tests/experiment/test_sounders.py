"""Context from the file, R by profile and bias correction in configs, against dense algebra."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxda.config.schema import Config
from jaxda.experiment import run
from jaxda.experiment.assembly import assemble

LEVELS, WEIGHTS = [850.0, 500.0, 200.0], np.array([[0.6, 0.3, 0.1], [0.1, 0.4, 0.5]])
MATRIX = np.array([[0.09, 0.03], [0.03, 0.16]])
FIRST = np.random.default_rng(0).normal(size=(3, 8))
CODE = """
import jax.numpy as jnp

def radiance(T, locations, context, grid, weights):
    columns = grid.interpolate(T, locations[:, :1])
    return jnp.sum(jnp.asarray(weights)[context["channel"]].T * columns, axis=0)

def lapse(T, locations, grid):
    return grid.interpolate(T[0] - T[2], locations[:, :1])

def drift(T, k):
    return jnp.stack([jnp.roll(level, 1 + speed) for speed, level in enumerate(T)])
"""
SOUNDER = """x,channel,scan,footprint,tb
1,low,0.5,a,1.0
1,high,0.5,a,1.0
1,high,0.5,a,1.0
4,high,-0.25,b,-0.4
4.5,high,0.1,c,0.3
4,low,-0.25,b,0.8
6,window,0.2,d,0.1
6,low,,d,0.1
6,high,0.2,d,0.6
"""
SONDES = """station,x,pressure [hPa],t
A,2,850,0.3
B,5,500,-0.2
A,2,200,0.9
A,2,500,
B,5,200,0.4
"""


@pytest.fixture
def config():
    pressure = ("pressure", LEVELS, {"units": "hPa"})
    xr.DataArray(
        FIRST, {"pressure": pressure, "x": np.arange(8.0)}, ("pressure", "x"), "t"
    ).to_netcdf("first.nc")
    for name, text in {"mine.py": CODE, "sounder.csv": SOUNDER, "sondes.csv": SONDES}.items():
        Path(name).write_text(text)
    sounder = {
        "file": "sounder.csv",
        "value": "tb",
        "context": {"channel": ["low", "high"], "scan": {}, "footprint": {}},
        "operator": {"name": "mine.py:radiance", "weights": WEIGHTS.tolist()},
        "error": {"name": "by-profile", "profile": "footprint", "matrix": MATRIX.tolist()},
        "bias_correction": {"predictors": ["constant", "scan^2"], "by": "channel", "std": [0.5, 2]},
        "thinning": 1,
    }
    sondes = {"file": "sondes.csv", "bias_correction": {"by": "station", "std": 0.1}}
    sondes["error"] = {
        "profile": "station",
        "std": 0.5,
        "correlation": {"name": "soar", "length": 1},
    }
    return {
        "background": {
            "file": "first.nc",
            "variable": "t",
            "level": "all",
            "covariance": {"std": 1},
        },
        "observations": [sounder, sondes],
        "method": "oi",
        "output": {"skip": ["report"]},
    }


def test_an_analysis_equals_the_dense_blue(config, write):
    summary = run(write(config), "out")
    table = pd.read_csv("out/departures.csv").fillna({"reason": ""})
    assert table["reason"][:9].tolist() == [
        *("", "", "duplicate", "", "thinned", "", "channel not listed", "missing scan", "")
    ]
    used = table[table["used"]].reset_index()
    H, R = np.zeros((len(used), 30)), np.zeros((len(used), len(used)))
    for i, one in used.iterrows():
        if one["type"] == "sounder":
            channel = ["low", "high"].index(one["channel"])
            H[i, int(one["x"]) : 24 : 8] = WEIGHTS[channel]
            H[i, 24 + 2 * channel : 26 + 2 * channel] = 1, one["scan"] ** 2
            for j, other in used[used["footprint"] == one["footprint"]].iterrows():
                R[i, j] = MATRIX[channel, ["low", "high"].index(other["channel"])]
        else:
            H[
                i, [8 * LEVELS.index(one["level"]) + int(one["x"]), 28 + "AB".index(one["station"])]
            ] = 1
            for j, other in used[used["station"] == one["station"]].iterrows():
                r = abs(np.log(one["level"] / other["level"]))
                R[i, j] = 0.25 * (1 + r) * np.exp(-r)
    B, z = np.diag([1] * 24 + [0.25, 4, 0.25, 4, 0.01, 0.01]), np.r_[FIRST.ravel(), np.zeros(6)]
    z = z + B @ H.T @ np.linalg.solve(H @ B @ H.T + R, used["value"] - H @ z)
    np.testing.assert_allclose(xr.load_dataset("out/analysis.nc")["t"].values.ravel(), z[:24])
    np.testing.assert_allclose([row["value"] for row in summary["parameters"]], z[24:])
    assert [row["group"] for row in summary["parameters"]] == [
        *["low"] * 2,
        *["high"] * 2,
        "A",
        "B",
    ]
    np.testing.assert_allclose(used["analysis"], H @ z)
    np.testing.assert_allclose(used["analysis_bias"], H[:, 24:] @ z[24:])
    np.testing.assert_allclose(used["error"] ** 2, np.diag(R))
    d, types = used["value"] - H @ z, summary["observations"]["types"].values()
    assert sum(x["Jo"]["analysis"] for x in types) == pytest.approx(d @ np.linalg.solve(R, d) / 2)


@pytest.mark.parametrize(("channel", "kept"), [({}, [0, 1]), (["a", "b", "c"], [0, 1, 3])])
def test_thinning_keeps_whole_footprints_and_listed_labels_apart(config, write, channel, kept):
    Path("few.csv").write_text(
        "x,pressure [hPa],channel,t\n" + "1,500,a,1\n1,500,b,1\n1,500,b,2\n1.2,500,c,1\n"
    )
    section = {"file": "few.csv", "error": 1, "context": {"channel": channel}, "thinning": 1}
    table = assemble(Config.load(write(config, observations=section))).sources[0].table
    assert np.flatnonzero(table["reason"] == "").tolist() == kept


@pytest.mark.long
def test_a_twin_recovers_a_planted_bias_and_repeats_from_its_files(config, write):
    planted = [[1.0, 0.6, 0.3], [-0.7, 0.4, -0.2]]
    sounder = {
        "name": "sounder",
        "network": {"count": 30},
        "context": {"channel": [5, 6], "scan": {"range": [-1, 1]}},
        "operator": {"name": "weighted-layers", "weights": WEIGHTS.tolist()},
        "error": {"name": "by-profile", "matrix": (MATRIX / 3).tolist()},
        "bias": {"coefficients": planted},
        "bias_correction": {
            "predictors": ["constant", "scan", "mine.py:lapse"],
            "by": "channel",
            "std": [0.02, 0.01, 0.01],
        },
    }
    sondes = {"name": "sondes", "network": {"stride": 2}, "error": 0.2}
    config["background"]["covariance"] = {"std": 0.1}
    config |= {"model": "mine.py:drift", "twin": {"duration": 400}, "method": "3dvar"}
    summary = run(write(config, observations=[sounder, sondes]), "out")
    found = [row["value"] for row in summary["parameters"]]
    np.testing.assert_allclose(found, np.ravel(planted), rtol=0.1)
    late = pd.read_csv("out/departures.csv").query("type == 'sounder' and step > 200")
    noise = (late["value"] - late["background"]).to_numpy().reshape(-1, 2)
    np.testing.assert_allclose(np.cov(noise.T), MATRIX / 3, atol=0.005)
    again = run("out/twin/config.yaml", "again")
    np.testing.assert_allclose([row["value"] for row in again["parameters"]], found, atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"context": ["channel", "scan", "footprint"]}, "list as many labels of channel"),
        ({"context": ["channel", "scan"], "error": 1}, "channel holds text"),
        ({"context": ["chanel"], "error": 1}, "Did you mean 'channel'"),
        ({"bias_correction": {"by": "satellite", "std": 1}}, "not among the columns in `context`"),
        ({"bias_correction": {"predictors": ["scna"], "std": 1}}, "Did you mean 'scan'"),
        ({"bias_correction": {"predictors": ["footprint"], "std": 1}}, "must hold numbers"),
        ({"bias": {"coefficients": 1}}, "only for a `twin`"),
        ({"operator": {"name": "weighted-layers", "weights": [1, 1]}}, "each of the 3 levels"),
        (
            {
                "error": {
                    "name": "by-profile",
                    "std": 1,
                    "correlation": {"name": "soar", "length": 1},
                }
            },
            "needs reports with levels",
        ),
    ],
)
def test_refusals(config, write, changes, message):
    with pytest.raises(ValueError, match=message):
        run(write(config, observations=config["observations"][0] | changes), "out")
