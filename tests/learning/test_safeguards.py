"""Clipping, progress, and what a training says when it cannot work."""

import functools
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxda
from jaxda.covariances import Diagonal
from jaxda.learning import System, forecast_loss, load, simulation_loss, train
from jaxda.models import Hybrid, Linear, LocalMLP

SGD, ADAM = optax.sgd(1.0), optax.adam(0.01)


def everything(tree):
    return tree


@pytest.mark.parametrize("size, moved", [(1e30, [-0.3, -0.4]), (0.1, [-0.3, -0.4]), (0, [0, 0])])
def test_a_long_gradient_is_scaled_down_whole(size, moved):
    def loss(p, key):
        return jnp.float32(size) * (3 * p["a"][0] + 4 * p["b"][0])

    first = {"a": np.zeros(2, np.float32), "b": np.zeros(2, np.float32)}
    with warnings.catch_warnings(action="ignore"):
        options = {"loss": loss, "optimizer": SGD, "updates": 1, "clip": 0.5 if size > 1 else 9}
        found = train(first, trainable=everything, **options).system
    np.testing.assert_allclose([found["a"][0], found["b"][0]], moved, rtol=1e-6)


def test_progress_shows_each_report(capsys):
    options = {"optimizer": optax.sgd(0.25), "updates": 2, "every": 1, "progress": True}
    train({"x": 1.0}, trainable=everything, loss=lambda p, _: (p["x"] - 3) ** 2, **options)
    assert capsys.readouterr().err == "update 1: loss 4\nupdate 2: loss 1\n"


@pytest.mark.parametrize(
    "model, message",
    [
        (lambda a, b, c: (a + 1e6 * b) * np.arange(3.0) + c, "cannot tell a and b apart"),
        (lambda a, b, c: a * np.arange(3.0) + b * c * 1e6, "cannot tell b and c apart"),
        (lambda a, b, c: a * np.arange(3.0) + c, "has not depended on b,"),
        (lambda a, b, c: a * np.arange(3.0) + 1e6 * b * np.arange(3.0) ** 1.1 + c, None),
    ],
)
def test_what_the_loss_cannot_identify_is_named(model, message):
    def loss(p, key):
        return jnp.sum((model(**p) - np.array([1, 5, 2])) ** 2)

    with warnings.catch_warnings(record=True, action="always") as caught:
        options = {"loss": loss, "optimizer": optax.adam(1e-9), "updates": 2}
        train({"a": 1.0, "b": 1e-6, "c": 2.0}, trainable=lambda p: tuple(p.values()), **options)
    assert len(caught) == bool(message) and all(message in str(w.message) for w in caught)
    assert all(w.filename == __file__ for w in caught)


def decay(method, model=None, times=30):
    values = np.random.default_rng(0).normal(size=times)
    observations = jaxda.Observations(values, np.arange(1, times + 1), error=Diagonal(std=1.0))
    prior = jaxda.Gaussian(np.ones(1), Diagonal(std=1.0))
    return System(
        method, model or Linear([[0.9]]), observations, prior, model_error=Diagonal(std=1)
    )


def test_a_misfit_sees_only_the_ratio_of_errors():
    options = {"loss": forecast_loss, "updates": 1}
    with pytest.warns(jaxda.AssimilationWarning, match="prior.covariance.std.* apart"):
        static = decay(jaxda.OptimalInterpolation())
        train(static, trainable=lambda s: (s.prior.covariance, s.observations.error), **options)
    with pytest.warns(jaxda.AssimilationWarning, match="only the ratio"):
        kalman = decay(jaxda.KalmanFilter())
        train(kalman, trainable=lambda s: (s.model_error, s.observations.error), **options)


def hybrid(weight=0.0):
    network = LocalMLP(key=jax.random.key(0), radius=0, depth=0)
    network = jaxda.linalg.trees.replace(network, weights=(jnp.full((1, 1), weight),))
    return Hybrid(Linear([[0.9]]), network, corrects="step")


def test_a_correction_that_blows_the_model_up_is_named_and_left_behind(tmp_path):
    def push(system, key):  # toward a growth of 1000 a step, which overflows in 103 steps
        return simulation_loss(system) * 1e-300 - 500 * system.model.network.weights[0].sum()

    def weights(system):
        return system.model.network.weights

    options = {"trainable": weights, "optimizer": SGD, "file": tmp_path / "found.npz"}
    with pytest.warns(jaxda.AssimilationWarning, match="last good parameters"):
        found = train(decay(jaxda.KalmanFilter(), hybrid(), 54), loss=push, **options)
    assert weights(found.system)[0] == weights(load(options["file"], found.system))[0] == 500
    with pytest.raises(FloatingPointError, match="the correction blows the model up"):
        train(decay(jaxda.KalmanFilter(), hybrid(1e3), 54), loss=simulation_loss, **options)


def test_parameters_that_only_short_windows_survive_are_not_kept():
    def push(system, key):
        return -jnp.sum(system.model.network.weights[0])

    # With nothing observed the state grows by the weight at every step, and overflows from 2e10.
    system = decay(jaxda.OptimalInterpolation(), hybrid())
    unobserved = jaxda.linalg.trees.replace(system.observations, values=jnp.full((30, 1), jnp.nan))
    system = jaxda.linalg.trees.replace(system, observations=unobserved)
    options = {"loss": push, "optimizer": optax.sgd(1e10), "window": 2, "every": 1, "updates": 4}
    with pytest.warns(jaxda.AssimilationWarning, match="update 4 blow the model up"):
        found = train(system, trainable=lambda s: s.model.network.weights, **options)
    assert found.system.model.network.weights[0] == 1e10 and found.stopped


def test_a_loss_that_runs_away_leaves_the_parameters_from_before(tmp_path):
    options = {"optimizer": optax.sgd(1.5), "updates": 6, "every": 1, "file": tmp_path / "x.npz"}
    for resume in (False, True):  # x doubles and changes sign, so the loss is 4, 16, 64, 256, ...
        with pytest.warns(jaxda.AssimilationWarning, match="loss rose from 1 to 4.1e"):
            found = train(
                {"x": 1.0},
                trainable=everything,
                loss=lambda p, _: p["x"] ** 2,
                resume=resume,
                **options,
            )
        assert found.system == load(options["file"], {"x": 0.0}) == {"x": -8}


@pytest.mark.parametrize("unit", [1e-10, 1e10])
@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_training_does_not_depend_on_the_units_of_the_loss(unit, optimizer, tmp_path):
    def fitted(updates, **options):
        def loss(p, key):
            return jnp.sum((jnp.float32(unit) * (p - jnp.float32([1, 2]))) ** 2)

        options |= {"loss": loss, "optimizer": optimizer, "updates": updates, "every": 100}
        return train(np.zeros(2, np.float32), trainable=everything, **options)

    with jax.enable_x64(False):
        whole = fitted(200)
        fitted(100, file=tmp_path / "p.npz")
        resumed = fitted(200, file=tmp_path / "p.npz", resume=True)
    np.testing.assert_allclose(whole.system, [1, 2], atol=1e-3)
    np.testing.assert_allclose(whole.losses[0], 5 * unit**2, rtol=1e-6)
    np.testing.assert_array_equal(resumed.losses, whole.losses)


def test_plain_descent_keeps_the_rate_that_was_chosen_for_the_units():
    options = {"optimizer": optax.sgd(0.25e20), "updates": 1}
    found = train(1.0, trainable=everything, loss=lambda x, _: 1e-20 * (x - 3) ** 2, **options)
    np.testing.assert_allclose(found.system, 2.0)


@pytest.mark.parametrize("loss", ["likelihood", "forecast", "simulation", "static"])
def test_a_loss_of_records_names_the_remedy(loss):
    with pytest.raises(TypeError, match="takes one learning.System, not a Record"):
        getattr(jaxda.learning, f"{loss}_loss")(jaxda.learning.Record(print, 5))


class Level(eqx.Module):
    value: jax.Array

    def __call__(self, x, k):
        return 0 * x + self.value


def level(values, std=1.0):
    steps, error = np.arange(len(values)) + 1, Diagonal(std=std)
    observations = jaxda.Observations(np.c_[values], steps, error=error)
    prior = jaxda.Gaussian(np.zeros(1), Diagonal(std=1.0))
    return System(jaxda.KalmanFilter(), Level(jnp.array(1.0)), observations, prior)


@pytest.mark.parametrize("lead", ["free run", None, 1])
def test_a_loss_scaled_by_the_error_weighs_each_value_by_its_own(lead):
    values, std = np.array([2.0, 30.0, 0.0, 1.5]), np.array([0.5, 10.0, 0.25, 1.0])
    loss = simulation_loss
    if lead != "free run":
        loss = functools.partial(forecast_loss, lead=lead)
    squares = ((values - 1) / std)[int(lead == 1) :] ** 2
    assert np.isclose(loss(level(values, np.c_[std]), scale="error"), squares.mean())


def test_first_parameters_that_validate_best_are_kept():
    options = {"trainable": lambda s: s.model, "loss": simulation_loss, "updates": 20}
    with pytest.warns(jaxda.AssimilationWarning, match="first parameters validate better"):
        found = train(level([5.0, 6.0]), validation=level([0.9, 1.1]), **options)
    assert found.system.model.value == 1


def test_a_line_search_that_fails_takes_no_step():
    """This optimizer can only overshoot."""
    search = optax.scale_by_zoom_linesearch(1, initial_guess_strategy="one")
    optimizer = optax.chain(optax.sgd(50.0), search)
    options = {"trainable": lambda s: s.model, "loss": simulation_loss, "updates": 1}
    found = train(level([1.0, 1.2]), optimizer=optimizer, **options)
    assert found.system.model.value == 1
