"""A twin: a diffrax model of positive stores, with rain, unknown rates and daily runoff."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxda
from jaxda.covariances import Diagonal
from jaxda.models import Accumulated, Augmented, Forced
from jaxda.observations import simulate
from jaxda.variational import ChangeOfVariable

RING, STEPS, DAYS = jaxda.grids.Ring(4), 48, np.arange(4, 49, 4)
RANDOM = np.random.default_rng(0)
RAIN = RANDOM.exponential(2.0, (STEPS, 4)) * (RANDOM.random((STEPS, 1)) < 0.3)
TRUTH = {"state": np.array([1.0, 4.0, 0.8, 3.5]), "parameters": np.array([0.1, 0.3, 0.35, 0.12])}
GUESS = {"state": np.full(4, 2.0), "parameters": np.full(4, 0.2)}


def runoff(state):
    return state["parameters"] * state["state"] ** 1.5


def reservoirs(rates):
    def step(stores, k, rain):
        term = diffrax.ODETerm(lambda t, stores, _: rain - rates * stores**1.5)
        return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.25, stores, max_steps=4).ys[0]

    return step


def on_state(function):
    return lambda s: eqx.tree_at(lambda s: s["state"], s, jax.tree.map(function, s["state"]))


MODEL = Accumulated(Augmented(lambda rates: Forced(reservoirs(rates), RAIN)), runoff, period=4)
PRIOR = jaxda.Gaussian(MODEL.state(GUESS), MODEL.covariance(Diagonal(std=0.5)))
POSITIVE = ChangeOfVariable(on_state(jnp.log), on_state(jnp.exp))
LOCAL = jaxda.Localization(RING, half_width=0.5)


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(
            jaxda.FourDVar(window=24, change_of_variable=POSITIVE), marks=pytest.mark.long
        ),
        jaxda.LETKF(members=12, localization=LOCAL, change_of_variable=POSITIVE),
    ],
    ids=["4D-Var", "LETKF"],
)
def test_daily_runoff_halves_the_error_of_stores_and_rates(method):
    truth, free = (jaxda.rollout(MODEL, MODEL.state(x), STEPS) for x in (TRUTH, GUESS))
    options = {"error": Diagonal(std=0.05), "key": jax.random.key(0), "locations": RING.points}
    observations = simulate(truth, DAYS, MODEL.sum(), **options)
    result = jaxda.assimilate(method, MODEL, observations, PRIOR, key=jax.random.key(1))
    for name in "state", "parameters":
        true = truth["state"][name][DAYS]
        without = np.linalg.norm(free["state"][name][DAYS] - true)
        assert np.linalg.norm(result.analysis["state"][name] - true) < without / 2
        assert (result.analysis["state"][name] > 0).all()
