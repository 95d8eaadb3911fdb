"""The commands besides `run`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.image import imread

from jaxda import io
from jaxda.config.schema import Config
from jaxda.experiment import run


def test_list_and_init(command):
    code, text = command("list")
    assert code == 0 and "barotropic-4dvar" in text and "lorenz63-particle" in text
    assert command("init", "lorenz96-letkf")[0] == 0
    assert Config.load("lorenz96-letkf.yaml") == Config.load("lorenz96-letkf")
    code, text = command("init", "lorenz96-letkf")
    assert code == 1 and "--overwrite" in text


def test_check_passes_a_right_adjoint_and_finds_a_wrong_one(command, twin, write):
    Path("mine.py").write_text(
        "import numpy as np\n"
        "def right(x, k, sensitivity):\n    return 0.9 * np.roll(sensitivity, -1)\n"
        "def wrong(x, k, sensitivity):\n    return -right(x, k, sensitivity)\n"
    )
    config = write(twin, method={"name": "4dvar", "window": 4})
    code, text = command("check", config, "--adjoint", "mine.py:right")
    assert code == 0 and text.count("passed") == 7, text
    code, text = command("check", write(twin), "--adjoint", "mine.py:wrong", "--steps", 4)
    assert code == 1 and "differ at step 3" in text and "sign is reversed" in text


def test_a_sweep_ranks_settings_over_seeds(command, twin, write):
    sweep = ["sweep", write(twin), "--vary", "observations.error.std=2,1e-2", "--seeds", 2]
    code, text = command(*sweep, "--out", "out")
    assert code == 0 and text.index("\n0.01 ") < text.index("\n2 "), text
    runs = pd.read_csv("out/sweep.csv")
    assert list(runs.seed) == [0, 1, 0, 1] and runs.rmse.nunique() == 4
    alone = run(write(twin, seed=1), "alone", overrides=["observations.error.std=2"])
    assert runs.rmse[1] == pytest.approx(alone["scores"]["rmse"])
    assert command(*sweep, "--out", "out")[0] == 1
    code, text = command("sweep", write(twin), "--vary", "method.inflation=1,-1", "--out", "bad")
    assert code == 1 and "must be positive" in text and not Path("bad").exists()


def test_covariances_from_the_users_files(command):
    noise = np.random.default_rng(0).normal(size=(400, 16))
    errors = 3 * (noise + np.roll(noise, 1, axis=1)) / 2**0.5
    xr.DataArray(errors + 7, dims=("member", "x"), name="u").to_netcdf("members.nc")
    times = np.datetime64("2020-01-01") + np.arange(401) * np.timedelta64(1, "D")
    weather = 50 * np.random.default_rng(1).normal(size=(401, 16))
    short = xr.DataArray(weather, {"time": times}, ("time", "x"), "u")
    short.to_netcdf("short.nc")
    (short[1:] + errors).to_netcdf("long.nc")
    for source in (["--members", "members.nc"], ["--long", "long.nc", "--short", "short.nc"]):
        code, text = command("covariance", "estimate", *source, "--out", "B.nc", "--overwrite")
        assert code == 0 and "400 samples" in text, text
        row = io.read_covariance("B.nc").apply(np.eye(16)[0])
        np.testing.assert_allclose(row[:3], [9, 4.5, 0], atol=0.4)
    code, text = command("covariance", "plot", "B.nc", "--at", "3")
    assert code == 0 and imread("single-observation.png").std() > 0, text


@pytest.mark.long
def test_on_the_sphere_an_nmc_covariance_beats_a_bad_guess(command):
    small = ["model.truncation=10", "model.dt=2h", "twin.duration=288h", "forecast=null"]
    small += ["observations={every: 12h, network: {count: 60}, error: {std: 10}}", "method=psas"]
    small += ["twin.background_error.length=1500km", "verification.burn_in=48h"]
    small += ["background.covariance={name: soar, std: 100, length: 400km}"]
    guessed = run("barotropic-4dvar", "guessed", overrides=small)
    assert imread("guessed/errors.png").shape[1] > 1000
    config = "guessed/config.yaml"
    code, text = command("covariance", "estimate", config, "--lead", "24h", "--out", "B.nc")
    assert code == 0, text
    # On other weather than it was estimated from.
    other = ["seed=1", "output.skip=[report]"]
    assert command("run", config, *(f"--set={each}" for each in other), "--out", "bad")[0] == 0
    guessed = json.loads(Path("bad/summary.json").read_text())
    better = run(config, "nmc", overrides=[*other, "background.covariance={file: B.nc}"])
    assert better["scores"]["rmse"] < 0.9 * guessed["scores"]["rmse"]
