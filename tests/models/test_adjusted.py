"""Parameters that follow the state, and how hybrid models find the step and the forcing."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import jaxda
from jaxda import learning
from jaxda.arguments.picks import weights
from jaxda.covariances import Diagonal
from jaxda.models import HEUN, ODE, Adjusted, Forced, Hybrid, Stochastic, advance
from jaxda.models.hybrid import uncorrected

KEY = jax.random.key(0)
RAIN = np.array([0.0, 3.0, 1.0, 6.0])
STORES = np.array([[1.0, 20.0], [3.0, 40.0]])
run = eqx.filter_jit(lambda function, *arguments: function(*arguments))


class Buckets(eqx.Module):
    rates: jax.Array
    gain: float = 0.8

    def __call__(self, x, k, rain):
        return x + self.gain * rain - self.rates * x


def buckets(x, k, rain, p):
    return x + p["gain"] * rain - p["rates"] * x


def with_matrix(model, matrix):
    return eqx.tree_at(lambda m: m.network.network.weights[0], model, jnp.asarray(matrix, float))


@pytest.mark.parametrize("is_inside", [False, True])
@pytest.mark.parametrize("is_module", [False, True])
def test_rates_follow_the_state_and_the_forcing_of_each_step(is_module, is_inside):
    rates = np.array([0.1, 0.2])
    physics = Buckets(rates) if is_module else buckets
    options = {"outputs": lambda m: (m.step if is_inside else m).rates}
    if not is_module:
        options = {"parameters": {"gain": 0.8, "rates": rates}, "outputs": "rates"}
    physics = Forced(physics, RAIN) if is_inside else physics
    fresh = Adjusted(physics, STORES[0], STORES, forcing=RAIN, depth=0, **options)
    models = [fresh, with_matrix(fresh, [[0, 0.1, 0], [0, 0, 0.5]])]
    fresh, model = models if is_inside else (Forced(x, RAIN) for x in models)
    x = plain = STORES[0]
    for rain in RAIN:
        factors = np.exp([0.1 * (x[1] - 30) / 10, 0.5 * (rain - RAIN.mean()) / RAIN.std()])
        x, plain = x + 0.8 * rain - rates * factors * x, plain + 0.8 * rain - rates * plain
    assert_allclose(advance(model, STORES[0], 4), x)
    assert_allclose([advance(m, STORES[0], 4) for m in (fresh, uncorrected(model))], [plain] * 2)


def test_each_kind_of_bound_and_attributes_as_inputs():
    first = {"above": 3.0, "below": 1.0, "free": -2.0, "share": 0.3, "zero": 0.0}
    fresh = Adjusted(
        lambda x, k, p: x,
        1.0,
        parameters=first,
        bounds={"above": (2, np.inf), "below": (None, 5), "share": (0.1, 0.9)},
        size={"zero": 4.0},
        inputs=(),
        attributes={"area": 300},
        attribute_data={"area": [100, 300]},
        depth=0,
    )
    assert run(Adjusted.values, fresh, 1.0) == first
    assert len(weights(fresh, [""])) == len(first) + 2  # and no scaling, bound or attribute
    for u in 0.7, -0.7, 100.0, -100.0:
        expected = {
            "above": 2 + np.exp(u),
            "below": 5 - 4 * np.exp(-u),
            "free": -2 + 2 * u,
            "share": 0.1 + 0.8 * expit(logit(0.25) + u),
            "zero": 4 * u,
        }
        found = run(Adjusted.values, with_matrix(fresh, np.full((5, 1), u)), 1.0)
        chex.assert_trees_all_close(found, expected)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"parameters": None}, "holds no real numbers"),
        ({"parameters": {"rate": 0.0}}, "'rate' is zero"),
        ({"outputs": "melt"}, "outputs names 'melt'"),
        ({"bounds": {"rate": (0, 0.5)}}, "strictly within its bounds"),
        ({"bounds": {"rate": 1.0}}, "a pair"),
        ({"attributes": 1.0}, "give both"),
        ({"network": lambda x: x}, r"shape \(2,\) to one of shape \(1,\)"),
        ({"physics": Buckets(STORES[0]), "parameters": None}, "say with outputs="),
    ],
)
def test_what_cannot_be_adjusted_is_refused(options, message):
    usual = {"physics": buckets, "state": STORES[0], "parameters": {"rate": 0.5}, "depth": 0}
    with pytest.raises(ValueError, match=message):
        Adjusted(**usual | options)


NESTINGS = {
    "around": lambda hybrid, physics: Forced(Stochastic(hybrid(physics)), RAIN),
    "within": lambda hybrid, physics: hybrid(Stochastic(Forced(physics, RAIN))),
    "between": lambda hybrid, physics: Stochastic(hybrid(Forced(physics, RAIN))),
}


@pytest.mark.parametrize("nesting", NESTINGS)
@pytest.mark.parametrize("corrects", ["step", "tendency"])
def test_a_network_gets_the_step_and_the_forcing_in_any_nesting(corrects, nesting):
    def hybrid(physics):
        network = lambda x, rain, k, t: rain * k + t  # noqa: E731
        return Hybrid(physics, network, corrects=corrects, takes=("forcing", "step", "time"))

    physics = ODE(lambda x, t, rain, key: rain, dt=0.5, integrator=HEUN)
    model = NESTINGS[nesting](hybrid, physics)
    k = np.arange(4) + (corrects == "tendency") / 2
    added = (RAIN * k + 0.5 * k).sum() * (0.5 if corrects == "tendency" else 1)
    key = jax.random.PRNGKey(0) if nesting == "around" else KEY
    assert_allclose(advance(model, 0.0, 4, key=key), 0.5 * RAIN.sum() + added)


@pytest.mark.parametrize("physics", [lambda x, k: x, ODE(lambda x, t: 0 * x, dt=1.0)])
def test_a_window_gives_the_true_step_and_forcing_to_the_network_alone(physics):
    corrects = "tendency" if isinstance(physics, ODE) else "step"
    network = lambda x, k, rain: rain + k  # noqa: E731
    model = Forced(Hybrid(physics, network, corrects=corrects, takes=("step", "forcing")), RAIN)
    unit = Diagonal(std=1.0)
    observations = jaxda.Observations(np.zeros(4), np.arange(1, 5), error=unit)
    system = learning.System(jaxda.KalmanFilter(), model, observations, jaxda.Gaussian(0.0, unit))
    expected = RAIN[2:].sum() + 2 + 3 + (corrects == "tendency")
    assert_allclose(advance(system.window(2, 2, 0.0).dynamics, 0.0, 2), expected)
    bare = uncorrected(model)
    assert advance(bare, 5.0, 4) == 5 and uncorrected(bare) is bare


@pytest.mark.parametrize("power", [1, 4])
def test_a_failed_run_blames_the_correction_only_if_the_physics_alone_stays_finite(power):
    model = Hybrid(lambda x, k: x**power, lambda x: x**4, corrects="step")
    unit = Diagonal(std=1.0)
    observations = jaxda.Observations([2.0], [10], error=unit)
    with pytest.raises(jaxda.NonFiniteError, match="blew up") as raised:
        jaxda.assimilate(
            jaxda.OptimalInterpolation(), model, observations, jaxda.Gaussian(2.0, unit)
        )
    assert ("correction is to blame" in str(raised.value)) == (power == 1)


def test_trained_parameters_stay_within_their_bounds():
    parameters, bounds = {"gain": 0.8, "rates": np.array([0.1, 0.2])}, {"gain": (0, 1)}
    options = {"parameters": parameters, "bounds": bounds, "forcing": RAIN, "depth": 0}
    model = Forced(Adjusted(buckets, STORES[0], STORES, **options), RAIN)
    trained = learning.Parameters(model, lambda m: m.step.parameters)
    free = {"step.parameters.gain": jnp.array(3.0), "step.parameters.rates": jnp.full(2, -3.0)}
    found = trained(free).step.parameters
    assert_allclose(found["gain"], expit(logit(0.8) + 3))
    assert_allclose(found["rates"], parameters["rates"] * np.exp(-3))
