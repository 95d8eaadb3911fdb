"""The cause of a non-finite state, where it lies in passive leaves, noise or forcing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxda
from jaxda.covariances import Diagonal
from jaxda.cycling.result import NonFiniteError
from jaxda.models import Forced, Stochastic
from jaxda.variational import ChangeOfVariable

SMALL, LOG = Diagonal(std=0.1), ChangeOfVariable(jnp.log, jnp.exp)
STATE = {"clock": np.int32(0), "land": np.array([True, False]), "z": np.array([1j, 2])}


def cause(method, model, mean, operator=None, values=1.0, **options):
    observe = operator or (lambda x: x[:1])
    observations = jaxda.Observations(np.full((2, 1), values), [2, 4], observe, error=SMALL)
    prior = jaxda.Gaussian(mean, SMALL, **options)
    with pytest.raises(NonFiniteError) as caught:
        jaxda.assimilate(method, model, observations, prior, key=jax.random.key(0))
    return caught.value.cause


def clocked(method, change=lambda s: s["z"], operator=lambda s: s["z"].real[:1]):
    def model(s, k):
        return s | {"z": change(s), "clock": s["clock"] + 1}

    return cause(method, model, STATE, operator, passive=lambda s: s["clock"])


@pytest.mark.parametrize(
    "method",
    [
        jaxda.KalmanFilter(),
        jaxda.ETKF(members=3),
        pytest.param(jaxda.FourDVar(window=2), marks=pytest.mark.long),
    ],
)
def test_a_model_that_fails_by_its_clock(method):
    found = clocked(method, lambda s: s["z"] + jnp.sqrt(jnp.where(s["land"], 1, 2.5 - s["clock"])))
    assert "undefined in its step from 3 to 4" in found and "state['z'][1].real" in found


@pytest.mark.long
def test_an_operator_and_a_derivative_that_fail_by_the_clock():
    found = clocked(
        jaxda.ETKF(members=3), operator=lambda s: s["z"].real[:1] * jnp.log(3.0 - s["clock"])
    )
    assert "operator is not finite in slot 0 at step 4" in found
    found = clocked(
        jaxda.KalmanFilter(), lambda s: s["z"] + jnp.sqrt(abs(s["z"]) ** 2 * (s["clock"] - 3) ** 2)
    )
    assert "derivative (tangent-linear) at step 3" in found


@pytest.mark.long
def test_the_member_whose_noise_or_forcing_fails():
    def noisy(x, k, key):
        return x + jnp.sqrt(jax.random.normal(key) + 1)

    method, prior = jaxda.ETKF(members=8), jaxda.Gaussian(np.ones(1), SMALL)
    draws = jaxda.assimilate(
        method,
        Stochastic(lambda x, k, key: 0 * x + jax.random.normal(key)),
        jaxda.Observations([np.nan], [1], error=SMALL),
        prior,
        key=jax.random.key(0),
        save="ensemble",
    ).saved["ensemble"]
    failing = np.flatnonzero(draws[0, :, 0] < -1)
    found = cause(method, Stochastic(noisy), np.ones(1))
    assert "from 0 to 1, for member" in found and f" {', '.join(map(str, failing))}, first" in found

    rain = np.ones((4, 8))
    rain[2, 5] = -1
    found = cause(method, Forced(lambda x, k, r: x + jnp.log(r), rain, by_member=True), np.ones(1))
    assert "from 2 to 3, for member 5," in found


@pytest.mark.parametrize(
    ("drift", "mean", "values", "expected"),
    [
        (0.0, -1.0, 1.0, "to_analysis of the change_of_variable is not finite for the background"),
        (-0.7, 1.0, 1.0, "to_analysis of the change_of_variable is not finite for every member"),
        (0.0, 1.0, 1e6, "to_state of the change_of_variable overflows"),
    ],
)
def test_a_change_of_variable_in_an_ensemble_filter(drift, mean, values, expected):
    method = jaxda.ETKF(members=4, change_of_variable=LOG)
    assert expected in cause(method, lambda x, k: x + drift, np.full(1, mean), values=values)
