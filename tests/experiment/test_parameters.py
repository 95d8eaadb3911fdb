"""Settings of the model that a config estimates with the state."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxda.experiment import run

M, OFFSET = 0.9 * np.roll(np.eye(4), 1, 0), 0.7
USERS = """
import jax.numpy as jnp

def step(state, k, offset=0.7):
    return 0.9 * jnp.roll(state, 1) + offset

def factory(half):
    whole = 2 * half
    return lambda state, k: 0.9 * jnp.roll(state, 1) + whole

def host(half):
    return factory(float(half))
"""


@pytest.fixture
def config(twin):
    Path("mine.py").write_text(USERS)
    twin["model"]["offset"] = OFFSET
    twin["twin"]["state"] = [1, 2, 3, 2]
    twin["background"]["parameters"] = {"offset": {"value": 0.2, "std": 0.5}}
    twin["output"]["chunk"] = 2
    return twin | {"forecast": 2}


def fields(path):
    return xr.load_dataset(path)["state"].to_numpy()


def dense_filter(folder, drift=0.0):
    """The means and variances of (x, offset), from the twin's own files."""
    A = np.block([[M, np.ones((4, 1))], [np.zeros((1, 4)), 1]])
    z, P = np.r_[fields(folder / "twin/background.nc")[0], 0.2], np.diag([1.5**2] * 4 + [0.25])
    for y in pd.read_csv(folder / "departures.csv")["value"].to_numpy().reshape(-1, 4):
        for _ in range(2):
            z, P = A @ z, A @ P @ A.T + np.diag([0] * 4 + [drift**2])
        gain = P[:, :4] @ np.linalg.inv(P[:4, :4] + 0.25 * np.eye(4))
        z, P = z + gain @ (y - z[:4]), P - gain @ P[:4]
        yield z, np.diag(P)


def test_a_kalman_filter_equals_the_dense_one_and_forecasts_with_its_estimate(config, write):
    config["background"]["parameters"]["offset"]["drift"] = 0.05
    summary, out = run(write(config), "out"), Path("out")
    means, variances = map(np.array, zip(*dense_filter(out, 0.05), strict=True))
    history = pd.read_csv(out / "parameters.csv")
    assert history["step"].tolist() == [2, 4, 6, 8] and set(history["format_version"]) == {1}
    np.testing.assert_allclose(history["value"], means[:, 4])
    np.testing.assert_allclose(history["std"] ** 2, variances[:, 4])
    np.testing.assert_allclose(fields(out / "analysis.nc"), means[:, :4])
    x, offset = means[-1, :4], means[-1, 4]
    np.testing.assert_allclose(fields(out / "forecast.nc")[-1], M @ (M @ x + offset) + offset)
    truth = fields(out / "twin/truth.nc")
    np.testing.assert_allclose(truth[1], M @ (M @ truth[0] + OFFSET) + OFFSET)
    (last,) = summary["parameters"]
    assert (last["parameter"], last["value"]) == ("model.offset", pytest.approx(offset))


@pytest.mark.long
def test_a_run_that_is_interrupted_resumes_with_its_parameters(config, write):
    summary, out = run(write(config), "out"), Path("out")

    def stop(stage, done, total):
        if done:
            raise KeyboardInterrupt

    for moment, progress in enumerate([stop, lambda stage, *_: stop(stage, stage[0] == "F", 0)]):
        with pytest.raises(KeyboardInterrupt):
            run("case.yaml", f"cut{moment}", progress=progress)
        resumed = run("case.yaml", f"cut{moment}", resume=True)
        assert resumed["parameters"] == summary["parameters"]
        assert json.dumps(resumed["scores"]) == json.dumps(summary["scores"])
        assert (
            Path(f"cut{moment}/parameters.csv").read_text() == (out / "parameters.csv").read_text()
        )


@pytest.mark.long
@pytest.mark.parametrize(
    ("changes", "scale"),
    [
        ({"method": {"name": "4dvar", "window": 8, "minimizer": {"rtol": 1e-10}}}, 1),
        ({"method": {"name": "4dvar", "window": 8, "minimizer": {"coarse": [{}], "inner": 9}}}, 1),
        ({"method": "square-root", "model": "mine.py:step"}, 1),
        ({"method": "kalman", "model": {"name": "mine.py:factory", "half": 0.35}}, 2),
    ],
)
def test_other_methods_and_models_agree_with_it(config, write, changes, scale):
    if scale == 2:
        config["background"]["parameters"] = {"half": {"value": 0.1, "std": 0.25}}
    (last,) = run(write(config | changes), "out")["parameters"]
    *_, (expected, _) = dense_filter(Path("out"))
    assert scale * last["value"] == pytest.approx(expected[4], abs=1e-4)


@pytest.mark.long
def test_a_local_filter_finds_the_forcing_of_lorenz96(write):
    config = {
        "model": {"name": "lorenz96", "size": 20},
        "twin": {"duration": 300},
        "background": {
            "covariance": {"std": 1},
            "parameters": {"forcing": {"value": 6, "std": 0.2, "log": True}},
        },
        "observations": {"error": {"std": 0.5}},
        "method": {"name": "letkf", "members": 15, "inflation": 1.03},
        "output": {"skip": ["report"]},
    }
    config["method"]["localization"] = {"half_width": 5}
    (last,) = run(write(config), "out")["parameters"]
    assert last["value"] == pytest.approx(8, abs=0.2)


@pytest.mark.parametrize(
    ("changes", "parameters", "message"),
    [
        ({"method": "3dvar"}, {"offset": {"std": 1}}, "3dvar analyzes one time"),
        ({}, {"ofset": {"std": 1}}, "no such setting to estimate. Did you mean 'offset'"),
        ({}, {"offset": {"std": [1, 2, 3]}}, r"offset.std`: it must be one number"),
        ({}, {"offset": {"std": 0}}, "nothing to estimate"),
        ({}, {"offset": {"value": -1, "std": 1, "log": True}}, "must be positive"),
        ({"method": {"name": "4dvar", "window": 2}}, {"offset": {"std": 1, "drift": 1}}, "drift"),
        ({"model": {"name": "mine.py:host", "half": 1}}, {"half": {"std": 1}}, "as JAX arrays"),
    ],
)
def test_refusals(config, write, changes, parameters, message):
    config["background"]["parameters"] = parameters
    with pytest.raises(ValueError, match=message):
        run(write(config | changes), "out")


def test_one_parameter_may_drift_beside_one_that_does_not(config, write):
    Path("two.py").write_text("def step(x, k, a=0.5, b=0.1):\n    return 0.9 * x + a + b * k\n")
    config["model"] = {"name": "two.py:step", "a": 0.5, "b": 0.1}
    config["background"]["parameters"] = {"a": {"std": 1e-9, "drift": 1e-4}, "b": {"std": 1e-9}}
    run(write(config), "out")
    last = pd.read_csv("out/parameters.csv").groupby("parameter")["std"].last()
    np.testing.assert_allclose(last, [1e-4 * 8**0.5, 1e-9], rtol=1e-3)
