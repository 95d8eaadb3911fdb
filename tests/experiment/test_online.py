"""A config whose correction is learned while it runs."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from jaxda.config.schema import Config
from jaxda.experiment import run, train
from jaxda.experiment.assembly import assemble

CODE = """
import equinox as eqx
import jax.numpy as jnp

def step(x, k, heating=0.0, decay=0.8):
    return decay * x + heating

class Constant(eqx.Module):
    value: jnp.ndarray = eqx.field(default_factory=lambda: jnp.zeros(()))

    def __call__(self, x):
        return self.value + 0 * x

class Root(Constant):
    def __call__(self, x):
        return self.value + 0 * x + jnp.where((self.value > 0.3) & (x[0] > 1.6), jnp.nan, 0)
"""
FILE = "learned-weights.npz"


@pytest.fixture
def case(scratch):
    """A twin whose model lacks the truth's heating of 0.5."""
    Path("mine.py").write_text(CODE)
    return {
        "model": {"name": "mine.py:step"},
        "correction": {"name": "mine.py:Constant"},
        "twin": {"state": [0, 1, 2, 3], "duration": 12, "model": {"heating": 0.5}},
        "background": {"covariance": {"std": 0.1}},
        "observations": {"error": {"std": 0.001}},
        "method": {"name": "weak-4dvar", "window": 2, "weights": {"std": 1, "halving": 4}},
        "forecast": 3,
        "output": {"skip": ["report", "twin"], "chunk": 2},
    }


def values(path):
    with xr.open_dataset(path) as dataset:
        return next(iter(dataset.data_vars.values())).to_numpy()


def loaded(write, case, file, **changes):
    changes |= {"method": "3dvar", "parameters": {"file": str(file)}, "seed": 1}
    return assemble(Config.load(write(case, "other.yaml", **changes), ()))


def test_a_resumed_run_learns_the_heating_forecasts_with_it_and_saves_it(case, write):
    def interrupt(stage, done, total):
        if done == 4:
            raise KeyboardInterrupt

    run(write(case), "whole")
    with pytest.raises(KeyboardInterrupt):
        run("case.yaml", "parts", progress=interrupt)
    run("case.yaml", "parts", resume=True)
    for name in "analysis.nc", "forecast.nc":
        assert np.array_equal(values(Path("parts", name)), values(Path("whole", name)))

    heating = float(loaded(write, case, Path("parts", FILE)).context.model.network.value)
    assert heating == pytest.approx(0.5, abs=0.003)
    last, forecast = values("parts/analysis.nc")[-1], values("parts/forecast.nc")
    assert_allclose(forecast[-1], 0.8**3 * last + (1 + 0.8 + 0.64) * heating, rtol=1e-10)


@pytest.mark.long
def test_learning_goes_on_from_a_training_and_keeps_all_that_it_trained(case, write):
    case |= {"model_error": {"std": 0.01}}
    training = {"trainable": ["correction", "model_error"], "updates": 5, "learning_rate": 0.05}
    with pytest.raises(ValueError, match="`method.weights` learns during a run"):
        train(write(case, training=training), "t")
    train(write(case, method="kalman", training=training), "t")
    offline = loaded(write, case, "t/parameters.npz")
    assert 0.1 < offline.context.model.network.value < 0.4

    for std, expected in (1e-9, float(offline.context.model.network.value)), (1, 0.5):
        method = case["method"] | {"weights": {"std": std}}
        config = write(case, method=method, parameters={"file": "t/parameters.npz"}, seed=2)
        run(config, "out", overwrite=True)
        online = loaded(write, case, Path("out", FILE))
        assert online.context.model.network.value == pytest.approx(expected, abs=0.02)
        assert online.model_error.std == offline.model_error.std != 0.01


@pytest.mark.long
def test_a_built_in_network_is_learned_beside_a_parameter_in_the_state(case, write):
    case["twin"]["model"]["decay"] = 0.7
    case["background"] |= {"parameters": {"decay": {"std": 0.1}}}
    case["correction"] = {"name": "convolution", "depth": 0, "radius": 0, "size": 1}
    run(write(case, output={"skip": ["twin"]}), "out")
    last, forecast = values("out/analysis.nc")[-1], values("out/forecast.nc")
    assert_allclose(forecast[-1], 0.7**3 * last + (1 + 0.7 + 0.49) * 0.5, atol=0.01)


@pytest.mark.long
def test_a_run_that_blows_up_leaves_the_last_good_weights(case, write):
    case["correction"] = {"name": "mine.py:Root"}
    with pytest.raises(FloatingPointError, match=f"last good weights are kept in {FILE}"):
        run(write(case), "out")
    value = loaded(write, case, Path("out", FILE)).context.model.network.value
    assert value == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"correction": None}, "`method.weights` are those of a `correction`"),
        ({"weights": {}}, "`method.weights.std` is required"),
        ({"weights": {"std": -1}}, "`method.weights`: std must be"),
        ({"weights": {"std": 1, "halfing": 4}}, "halving"),
        ({"name": "4dvar"}, "weights"),
    ],
)
def test_bad_settings_are_named(case, write, changes, message):
    changes = changes if "correction" in changes else {"method": case["method"] | changes}
    with pytest.raises(ValueError, match=message):
        run(write(case, **changes), "out")


@pytest.mark.long
def test_an_adjustment_of_a_forced_model_is_learned(case, write, command):
    Path("mine.py").write_text("def step(x, k, sun, gain=1.0):\n    return 0.8 * x + gain * sun\n")
    Path("sun.csv").write_text("time,sun\n" + "".join(f"{k},{1 + k % 3}\n" for k in range(20)))
    case["twin"]["model"] = {"gain": 1.5}
    case["forcing"] = {"file": "sun.csv", "value": "sun"}
    case["correction"] = {"name": "adjustment", "outputs": "gain", "depth": 0, "inputs": []}
    assert command("check", write(case))[0] == 0
    run("case.yaml", "out")
    model = loaded(write, case, Path("out", FILE)).context.model
    assert_allclose(model.values(np.ones(4), 1).popitem()[1], 1.5, atol=0.1)
