"""Training with complex and passive leaves, and with forcing, against the plain real problem."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxda
from jaxda import learning
from jaxda.covariances import Diagonal, Varying
from jaxda.models import Forced, Stochastic

RNG, STEPS = np.random.default_rng(0), np.arange(2, 13, 2)
RAIN, VALUES = RNG.normal(size=12), RNG.normal(size=(6, 2))
UNIT, NOISE = Diagonal(std=1.0), 0.1 + RNG.random(12)


class Rich(eqx.Module):
    turn: jax.Array

    def __call__(self, s, k, rain):
        z = self.turn * s["z"] + rain + 0.1j * s["clock"]
        return s | {"z": z, "clock": s["clock"] + 1, "key": jax.random.split(s["key"])[0]}


class Plain(eqx.Module):
    turn: jax.Array

    def __call__(self, x, k):
        (a, b), rain = self.turn, jnp.asarray(RAIN)[k]
        return jnp.stack([a * x[0] - b * x[1] + rain, b * x[0] + a * x[1] + 0.1 * k])


def rich(method=None, rain=RAIN):
    def operator(s):
        return jnp.stack([s["z"].real + s["clock"], s["z"].imag])

    state = {"z": 1 + 1j, "clock": np.int32(0), "depth": np.nan, "key": jax.random.key(0)}
    return learning.System(
        method or jaxda.KalmanFilter(),
        Forced(Rich(jnp.asarray(0.6 + 0.3j)), rain),
        jaxda.Observations(VALUES + np.outer(STEPS, [1, 0]), STEPS, operator, error=UNIT),
        jaxda.Gaussian(state, UNIT, passive=lambda s: (s["clock"], s["depth"])),
    )


def plain():
    observations = jaxda.Observations(VALUES, STEPS, error=UNIT)
    model, prior = Plain(jnp.array([0.6, 0.3])), jaxda.Gaussian(np.ones(2), UNIT)
    return learning.System(jaxda.KalmanFilter(), model, observations, prior)


@pytest.mark.parametrize(
    "loss", [functools.partial(learning.forecast_loss, lead=6), learning.static_loss]
)
@pytest.mark.long
def test_losses_and_their_gradients(loss):
    found, slope = eqx.filter_jit(eqx.filter_value_and_grad(loss))(rich())
    expected, real_slope = eqx.filter_jit(eqx.filter_value_and_grad(loss))(plain())
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    np.testing.assert_allclose(slope.model.step.turn, real_slope.model.turn @ np.array([1, -1j]))


@pytest.mark.long
def test_windows_keep_the_clock_and_the_forcing_aligned_across_a_break(tmp_path):
    options = {"window": 4, "batch_size": 3, "every": 2, "optimizer": optax.sgd(0.01)}
    expected = learning.train(plain(), trainable=lambda s: s.model, updates=4, **options)
    options |= {"trainable": lambda s: s.model.step, "file": tmp_path / "turn.npz", "resume": True}
    learning.train(rich(), updates=2, **options)
    found = learning.train(rich(), updates=4, **options)
    np.testing.assert_allclose(found.losses, expected.losses, rtol=1e-9)
    turn = learning.load(options["file"], rich()).model.step.turn
    np.testing.assert_allclose([turn.real, turn.imag], expected.system.model.turn, rtol=1e-9)
    with pytest.raises(ValueError, match="complex"):
        learning.load(options["file"], Rich(jnp.asarray(0.6)), part="model.step")
    with pytest.raises(ValueError, match="forcing has 11 entries"):
        learning.train(rich(rain=RAIN[:11]), **options)


def test_a_window_has_its_own_steps_of_forcing_and_of_q():
    system = learning.System(
        jaxda.KalmanFilter(),
        Forced(lambda x, k, rain: x + rain, RAIN),
        jaxda.Observations(VALUES[:, :1], STEPS, error=UNIT),
        jaxda.Gaussian(np.zeros(1), UNIT),
        model_error=Varying([Diagonal(std=std) for std in NOISE]),
    )
    result = system.window(6, 2, np.zeros(1)).assimilate(save=("forecast", "forecast_variance"))
    np.testing.assert_allclose(result.forecast, RAIN[6:8].sum())
    np.testing.assert_allclose(result.saved["forecast_variance"], 1 + np.sum(NOISE[6:8] ** 2))


@pytest.mark.long
def test_forcing_is_trained_and_noise_reaches_a_window():
    totals = np.cumsum(RAIN[:4])
    observations = jaxda.Observations(totals, np.arange(1, 5), error=UNIT)
    model, prior = Forced(lambda x, k, rain: x + rain, np.zeros(4)), jaxda.Gaussian(0.0, UNIT)
    system = learning.System(jaxda.KalmanFilter(), model, observations, prior)
    options = {"optimizer": optax.lbfgs(), "updates": 15}
    found = learning.train(system, trainable=lambda s: s.model.forcing, **options)
    np.testing.assert_allclose(found.system.model.forcing, RAIN[:4], atol=1e-4)

    noisy = Forced(Stochastic(lambda x, k, rain, key: x + rain * jax.random.normal(key)), RAIN)
    system = learning.System(jaxda.EnKF(members=2000), noisy, observations, prior)
    result = system.window(2, 1, 0.0).assimilate(key=jax.random.key(0), save="forecast_variance")
    np.testing.assert_allclose(result.saved["forecast_variance"], 1 + RAIN[2] ** 2, rtol=0.1)
