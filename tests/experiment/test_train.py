import json

import numpy as np
import pytest
import xarray as xr

from jaxda.experiment import run, train

SHORT = [
    "twin.duration=200",
    "training.validation=0",
    "training.updates=60",
    "training.every=30",
    "training.window=10",
]
SHORT += ["training.batch_size=2", "correction.width=4", "correction.depth=1"]
SHORT += ["training.learning_rate=0.1", "output.skip=[report, twin, departures]"]


@pytest.mark.long
def test_a_trained_closure_forecasts_other_weather_better(tmp_path, command):
    settings = (f"--set={setting}" for setting in SHORT)
    code, printed = command("train", "lorenz96-closure", "--out", tmp_path, *settings)
    assert code == 0 and "trained.yaml" in printed
    summary = json.loads((tmp_path / "training.json").read_text())
    assert [entry["updates"] for entry in summary["history"]] == [30, 60]
    assert summary["parameters"]["model_error.std"] < 0.2

    def error(config, name):
        run(config, tmp_path / name, overrides=[*SHORT, "seed=1", "output.skip=[report]"])
        paths = (tmp_path / name / file for file in ("analysis.nc", "twin/truth.nc"))
        analysis, truth = (xr.load_dataset(path)["state"] for path in paths)
        return float(np.sqrt(((analysis - truth) ** 2).mean()))

    assert error(tmp_path / "trained.yaml", "after") < 0.7 * error("lorenz96-closure", "before")

    with pytest.raises(ValueError, match=r"`parameters`.*\(5, 4\) in the file.*\(5, 6\) here"):
        run(tmp_path / "trained.yaml", tmp_path / "other", overrides=["correction.width=6"])
    with pytest.raises(FileExistsError, match="--resume"):
        train("lorenz96-closure", tmp_path, overrides=SHORT)
    with pytest.raises(ValueError, match="training.learning_rate.* changed"):
        changed = [*SHORT, "training.learning_rate=1"]
        train("lorenz96-closure", tmp_path, overrides=changed, resume=True)


def test_errors_tuned_on_a_table_are_those_of_the_run(tmp_path):
    # With one report at each point and a known B, the likelihood's R is mean(d^2) - B.
    values = 2 * np.random.default_rng(0).normal(size=30)
    xr.DataArray(np.zeros(30), {"x": np.arange(30.0)}, name="u").to_netcdf(tmp_path / "b.nc")
    (tmp_path / "y.csv").write_text("x,u\n" + "".join(f"{i},{y}\n" for i, y in enumerate(values)))
    (tmp_path / "case.yaml").write_text(
        "background: {file: b.nc, variable: u, covariance: {name: diagonal, std: 1}}\n"
        "observations: {file: y.csv, value: u, error: {std: 0.5}}\n"
        "method: oi\noutput: {skip: [report]}\n"
        "training: {trainable: [observations.error], loss: static, learning_rate: 0.1}"
    )
    summary = train(tmp_path / "case.yaml", tmp_path / "tuned")
    R = summary["parameters"]["observations.error.std"] ** 2
    np.testing.assert_allclose(R, np.mean(values**2) - 1, rtol=0.02)
    run(tmp_path / "tuned/trained.yaml", tmp_path / "run")
    analysis = xr.load_dataset(tmp_path / "run/analysis.nc")["u"]
    np.testing.assert_allclose(analysis[0], values / (1 + R))


@pytest.mark.parametrize(
    "config, override, message",
    [
        ("lorenz96-ekf", "seed=1", "`training` is required"),
        ("lorenz96-ekf", "training.trainable=[model.forcng]", "model.forcing"),
        ("lorenz96-closure", "twin.model.dt=0.03", "must divide"),
    ],
)
def test_what_cannot_be_trained_is_refused(config, override, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        train(config, tmp_path, overrides=["twin.duration=500", override])
