"""Twins, against a Kalman filter in NumPy."""

import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxda
from jaxda.commands import train as training
from jaxda.commands.check import check_derivatives
from jaxda.config import document
from jaxda.config.schema import Config
from jaxda.cycling import Method
from jaxda.experiment import run
from jaxda.experiment.assembly import assemble
from jaxda.experiment.methods import METHODS
from jaxda.experiment.training.dataset import Dataset
from jaxda.experiment.training.records import record_configs
from jaxda.runs import devices


def state(path, name="state"):
    return xr.load_dataset(path)[name].values


def kalman(twin, Q=0.0):
    """The analyses and their variances, from the files that the twin saved."""
    A, table = np.array(twin["model"]["matrix"]), pd.read_csv("out/twin/observations.csv")
    x, P, found = state("out/twin/background.nc")[0], 1.5**2 * np.eye(4), []
    for _, now in table.groupby("time"):
        for _ in range(2):
            x, P = A @ x, A @ P @ A.T + Q * np.eye(4)
        K = P @ np.linalg.inv(P + 0.25 * np.eye(4))
        x, P = x + K @ (now.value.to_numpy() - x), P - K @ P
        found.append((x, np.diag(P)))
    return np.array(found).swapaxes(0, 1)


def test_a_twin_in_chunks_is_the_kalman_filter_and_its_scores_are_right(twin, write):
    twin["output"] |= {"variance": True, "chunk": 2}
    changes = {"model_error": {"std": 0.3}, "forecast": 3, "verification": {"burn_in": 2}}
    summary = run(write(twin, **changes), "out")
    mean, variance = kalman(twin, 0.09)
    np.testing.assert_allclose(state("out/analysis.nc"), mean)
    np.testing.assert_allclose(state("out/analysis.nc", "state_variance"), variance)
    A, truth = np.array(twin["model"]["matrix"]), state("out/twin/truth.nc")
    np.testing.assert_allclose(truth[1:4], truth[:3] @ (A @ A).T)
    np.testing.assert_allclose(state("out/forecast.nc"), [A @ A @ mean[-1], A @ A @ A @ mean[-1]])

    free = [np.linalg.matrix_power(A, k) @ state("out/twin/background.nc")[0] for k in (2, 4, 6, 8)]
    score = summary["scores"]["overall"][0]
    for name, squares in (
        ("rmse", (mean - truth[:4]) ** 2),
        ("free_run_rmse", (free - truth[:4]) ** 2),
        ("spread", variance),
    ):
        assert score[name] == pytest.approx(np.sqrt(squares.mean(axis=1))[1:].mean())

    again = run("out/twin/config.yaml", "again")
    np.testing.assert_allclose(state("again/analysis.nc"), mean)
    assert again["scores"]["rmse"] == pytest.approx(score["rmse"])


def test_4dvar_writes_the_ends_of_overlapping_windows(twin, write):
    # The last window reaches back to step 0, but takes only the observations of its last shift.
    minimizer = {"name": "gauss-newton", "rtol": 1e-10, "coarse": {"offset": 0}}
    method = {"name": "4dvar", "window": 8, "shift": 4, "minimizer": minimizer}
    twin["output"]["chunk"] = 1
    summary = run(write(twin, method=method), "out")
    found = xr.load_dataarray("out/analysis.nc")
    assert list(found.time) == [4, 8] and summary["observations"]["used"] == 16
    assert found.shape == (2, 4) and summary["convergence"]["stops"] == {"converged": 2}
    np.testing.assert_allclose(found[0], kalman(twin)[0][1], atol=1e-8)


def test_weak_4dvar_takes_the_model_error(twin, write):
    method = {"name": "weak-4dvar", "window": 8, "minimizer": {"rtol": 1e-10}}
    run(write(twin, method=method, model_error={"variance": 0.09}), "out")
    np.testing.assert_allclose(state("out/analysis.nc")[0], kalman(twin, 0.09)[0][-1], atol=1e-8)


def test_a_smoother_is_not_cut_into_chunks(twin, write):
    twin["output"]["chunk"] = 1
    run(write(twin, method="kalman-smoother"), "out")
    back = np.linalg.inv(np.linalg.matrix_power(twin["model"]["matrix"], 6))
    np.testing.assert_allclose(state("out/analysis.nc")[0], back @ kalman(twin)[0][-1])


def test_noise_has_its_std_and_memory_does_not_grow_with_the_cycles(twin, write):
    twin["model"] = {"name": "advection", "size": 2000}
    twin["observations"] |= {"network": {"stride": 50}, "every": 1}
    twin |= {"method": "oi", "output": {"chunk": 50, "skip": ["report"]}}
    run(write(twin, twin={"duration": 100}), "out")  # to compile, which is slow under tracemalloc
    peaks = []
    for duration in (100, 200):
        tracemalloc.start()
        run(write(twin, twin={"duration": duration}), "out", overwrite=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.5 * 100 * 2000 * 8  # half of the added analyses alone
    values = pd.read_csv("out/twin/observations.csv").value.to_numpy().reshape(200, 40)
    noise = values - state("out/twin/truth.nc")[:, ::50]
    assert noise.std() == pytest.approx(0.5, rel=0.03) and abs(noise.mean()) < 0.02


def test_float32_is_kept_throughout(twin, write):
    run(write(twin, precision="float32"), "out")
    assert state("out/analysis.nc").dtype == np.float32
    np.testing.assert_allclose(state("out/analysis.nc"), kalman(twin)[0], atol=1e-5)


def test_a_blown_up_run_names_its_cycle_and_leaves_no_result(twin, write):
    Path("mine.py").write_text(
        "import jax.numpy as jnp\ndef step(x, k):\n    return jnp.where(k == 5, jnp.nan, x)\n"
    )
    twin["twin"] |= {"state": [1, 2, 3, 4], "model": twin["model"]}
    twin["output"]["chunk"] = 2
    with pytest.raises(FloatingPointError, match=r"cycle 2 \(time 6.0\)"):
        run(write(twin, model="mine:step"), "out")
    assert sorted(path.name for path in Path("out").iterdir()) == ["config.yaml", "restart"]


def assembled(config, *overrides):
    config = Config.load(config, overrides)
    with devices.configured(config):
        return assemble(config)


def test_every_method_of_the_library_has_a_name():
    public = [getattr(jaxda, name) for name in jaxda.__all__]
    methods = {
        kind.__name__ for kind in public if isinstance(kind, type) and issubclass(kind, Method)
    }
    assert methods == {constructor.__name__ for constructor in METHODS.values()}


@pytest.mark.parametrize(
    "setting",
    [
        "method={name: successive-corrections, radii: [2, 1], weighting: barnes}",
        "method={name: 3dvar, minimizer: newton, posterior: {rank: 4}, change_of_variable: log}",
        "method={name: 3dvar, minimizer: {name: optax, optimizer: {name: adam, learning_rate: 1}}}",
        "method={name: 4dvar, window: 4, terms: {c: {name: digital-filter, covariance: {std: 1}}}}",
        "method={name: letkf, members: 3, localization: {half_width: 1}}",
        "method={name: enkf, members: 3, inflation: [1.1, {name: additive, covariance: {std: 1}}]}",
        "background.covariance={name: sum, terms: [{name: matern, std: 1, length: 1}, {std: 1}]}",
        "background.covariance={name: spectral, spectrum: [1, 1, 1]}",
        "observations.error={std: 1, correlation: {name: soar, length: 1}, nugget: 0.5}",
    ],
)
def test_the_library_is_reachable(twin, write, setting):
    assert next(check_derivatives(write(twin), [setting]))[1]


def test_a_new_name_drops_the_old_keys_but_not_a_mistake(twin, write):
    config = write(twin, method={"name": "etkf", "members": 3, "inflation": 1.25})
    with pytest.warns(UserWarning, match="`method.members` is left out"):
        assert assembled(config, "method.name=KalmanFilter").method.inflation == 1.25
    with pytest.raises(ValueError, match="unknown key 'members'"):
        assembled(config, "method.name=kalman", "method.members=3")

    twin["observations"]["error"] = {"name": "huber", "std": 1, "threshold": 2}
    twin["observations"] = [twin["observations"]] * 2
    twin["method"] = {"name": "ensemble-smoother", "lag": 1}
    twin["method"]["filter"] = {"name": "ensrf", "members": 3, "serial": True}
    renames = "observations.1.error.name=diagonal", "method.filter.name=etkf"
    with pytest.warns(UserWarning) as caught:
        assembled(write(twin), *renames)
    left_out = [str(warning.message).split("`")[1] for warning in caught]
    assert left_out == ["observations.1.error.threshold", "method.filter.serial"]


def test_a_users_tendency_and_a_model_renamed_to_their_own_keep_the_time_step(twin, write):
    Path("mine.py").write_text("def decay(x, t):\n    return -x / 3600\n")
    twin["twin"] = {"state": [1, 2], "duration": "2h"}
    twin["observations"]["every"] = "1h"
    model = {"name": "ode", "tendency": "mine.py:decay", "dt": "30min", "integrator": "euler"}
    context = assembled(write(twin, model=model)).context
    np.testing.assert_allclose(context.model(context.state, 0), [0.5, 1])
    with pytest.warns(UserWarning, match="is left out"):
        assert assembled("case.yaml", "model.name=mine.py:decay").context.clock.dt == 1800


def test_correlated_errors_do_not_join_different_variables(twin, write):
    twin["model"], twin["twin"] = None, {"state": {"u": [0] * 4, "v": [0] * 4}}
    error = {"std": 2, "correlation": {"name": "soar", "length": 1}}
    twin["observations"] = {"variable": ["u", "v"], "network": {"stride": 2}, "error": error}
    R = assembled(write(twin)).sources[0].network.error.matrix
    np.testing.assert_allclose(R, 4 * np.kron([[1, 3 / np.e**2], [3 / np.e**2, 1]], np.eye(2)))


def test_the_burn_in_of_training_is_a_duration(twin, write):
    config = Config.load(write(twin, training={"trainable": "model.matrix", "burn_in": 4}))
    with devices.configured(config):
        ((_, fit),) = training._stages(Dataset(config, record_configs(config)))
    assert fit.keywords["loss"].keywords["burn_in"] == 2


def test_coarse_loops_take_their_model_from_the_config():
    small = "model.truncation=10", "twin.spin_up=0", "background.covariance={std: 1}"
    small += ("twin.background_error=null",)
    experiment = assembled("barotropic-4dvar", *small, "method.minimizer.coarse=[5, null]")
    with pytest.raises(ValueError, match="`output.variance`"):
        assembled("barotropic-4dvar", *small, "method=ekf", "output.variance=true")
    minimizer = experiment.method.minimizer
    coarse, full = (minimizer.levels[i] for i in minimizer.schedule)
    assert full is None and (coarse.model.truncation, coarse.model.dt) == (5, 2700)
    assert coarse.restrict(experiment.prior.mean).shape == coarse.model.grid.shape


@pytest.mark.parametrize("name", document.bundled())
def test_bundled_configs_are_described_and_well_formed(name):
    config = Config.load(name)
    assert config.description and name.startswith(
        Path(config.model["name"].replace("primitive-equations", "atmosphere")).stem
    )
    if name.startswith("lorenz"):
        assert "# Source" in (text := document.locate(name).read_text()) and "# Expected" in text


def test_a_bundled_experiment_has_its_published_score():
    summary = run(
        "lorenz96-enkf", overrides=["twin.duration=1000", "output.skip=[report, twin, departures]"]
    )
    assert summary["scores"]["rmse"] == pytest.approx(0.22, rel=0.1)
    assert Path("results/lorenz96-enkf/analysis.nc").exists()


def test_a_callers_precision_neither_overrides_the_config_nor_leaks():
    with jax.enable_x64(False), devices.configured(Config.load("lorenz96-enkf")):
        assert jax.numpy.zeros(1).dtype == "float64"
    assert jax.numpy.zeros(1).dtype == "float64"


def test_a_filter_with_a_window_runs_in_chunks(twin, write):
    twin["observations"]["every"] = 1
    method = {"name": "letkf", "members": 6, "localization": {"half_width": 1e6}}
    run(write(twin, method=method), out="each")
    twin["output"]["chunk"] = 1
    run(write(twin, method=method | {"window": 4}), out="windows")
    each, windows = (xr.load_dataset(f"{x}/analysis.nc") for x in ("each", "windows"))
    xr.testing.assert_allclose(windows, each.isel(time=[3, 7]), atol=1e-8)
    each, windows = (pd.read_csv(f"{x}/departures.csv") for x in ("each", "windows"))
    # The last time of the first window: both have the same analysis, from different backgrounds.
    np.testing.assert_allclose(windows["analysis"][12:16], each["analysis"][12:16], atol=1e-5)
    np.testing.assert_allclose(windows["background"][:4], each["background"][:4], atol=1e-5)
    assert len(windows) == 32 and np.abs(windows["analysis"] - windows["background"]).min() > 0


def test_only_the_first_chunk_uses_the_first_covariance(twin, write):
    twin["background"]["first_covariance"], twin["output"]["chunk"] = {"std": 4}, 1
    run(write(twin, method={"name": "oi"}), out="out")
    table = pd.read_csv("out/departures.csv")
    value, before, after = (table[name] for name in ("value", "background", "analysis"))
    gains = np.repeat([16 / 16.25, 0.9, 0.9, 0.9], 4)
    np.testing.assert_allclose(after, before + gains * (value - before), atol=1e-4)
