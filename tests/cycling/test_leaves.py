"""States with passive, integer and complex leaves, in any kind of pytree."""

import dataclasses
from typing import Any, NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxda
from jaxda.covariances import BlockDiagonal, Dense, Diagonal
from jaxda.cycling import Info, Method

UNIT, KEY = Diagonal(std=1.0), jax.random.key(0)
RAIN = jnp.array([1.0, 0.0, 2.0, 4.0, 0.0, 1.0])


class Named(NamedTuple):
    x: Any
    day: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False)
class Registered:
    x: Any
    day: Any


@chex.dataclass
class Chex:
    x: Any
    day: Any


class Module(eqx.Module):
    x: Any
    day: Any


class Nudging(Method):
    """A user's own, which knows only flat states."""

    def initialize(self, problem):
        return problem.mean

    def cycle(self, state, cycle, problem):
        forecast, batch = cycle.advance(problem.step, state), cycle.observations
        analysis = forecast + (batch.values - batch.predict(forecast)) / 2
        return analysis, Info(analysis, forecast)


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        (Named, Nudging()),
        (Registered, jaxda.ThreeDVar()),
        (Chex, jaxda.FourDVar(window=2)),
        (Module, jaxda.OptimalInterpolation()),
    ],
)
def test_a_clock_indexes_the_forcing_in_any_kind_of_node(kind, method):
    def model(state, k):
        return kind(x=state.x + RAIN[state.day], day=state.day + 1)

    start = kind(x=0.0, day=np.int32(0))
    assert_allclose(jaxda.rollout(model, start, 4).x, [0, 1, 1, 3, 7])
    prior = jaxda.Gaussian(start, Diagonal(std=kind(x=1.0, day=None)), passive=lambda s: s.day)
    observations = jaxda.Observations([3.0, 10.0], [2, 4], error=UNIT)
    result = jaxda.assimilate(method, model, observations, prior)
    assert_allclose([result.forecast.x, result.analysis.x], [[1, 8], [2, 9]], atol=1e-7)
    assert_array_equal(result.analysis.day, np.int32([2, 4]), strict=True)


def two_step(state, k):
    """Adams-Bashforth for x' = -x, with the last tendency as a passive leaf."""
    return {"x": state["x"] + 0.5 * (-1.5 * state["x"] - 0.5 * state["last"]), "last": -state["x"]}


@pytest.mark.parametrize(
    "method", [jaxda.FourDVar(window=2), jaxda.WeakFourDVar(window=2, controls="states")]
)
def test_4dvar_differentiates_through_a_passive_leaf_that_follows_the_state(method):
    prior = jaxda.Gaussian({"x": 0.0, "last": 0.0}, UNIT, passive=lambda s: s["last"])
    observations = jaxda.Observations([1.0], [2], error=UNIT)
    Q = 0.25 * isinstance(method, jaxda.WeakFourDVar)
    found = jaxda.assimilate(method, two_step, observations, prior, model_error=Diagonal(std=0.5))
    # x1 = x0 / 4 + eta0, and x2 = x1 / 4 + x0 / 4 + eta1.
    variance = (5 / 16) ** 2 + Q * (1 + 1 / 16)
    assert_allclose(found.analysis["x"], variance / (1 + variance), rtol=1e-7)
    assert_allclose(found.analysis["last"], -(5 / 64 + Q / 4) / (1 + variance), rtol=1e-7)


@pytest.mark.parametrize(
    "method", [jaxda.ETKF(members=6), jaxda.ParticleFilter(particles=6, threshold=1)]
)
@pytest.mark.filterwarnings("ignore:the particle weights")
def test_each_member_has_its_own_key_and_no_analysis_touches_a_mask(method):
    def model(state, k):
        key, draw = jax.random.split(state["key"])
        return state | {
            "key": key,
            "x": state["x"] + jax.random.normal(draw, (2,)),
            "noise": jax.random.normal(draw),
        }

    depth = np.array([0.1, np.nan])
    state = {
        "x": np.zeros(2),
        "key": KEY,
        "sea": np.array([True, False]),
        "depth": depth,
        "noise": 0.0,
    }
    prior = jaxda.Gaussian(state, UNIT, passive=lambda s: (s["depth"], s["noise"]))
    observations = jaxda.Observations(np.ones((2, 2)), [1, 2], error=UNIT)
    result = jaxda.assimilate(
        method, model, observations, prior, key=KEY, save=["analysis", "ensemble"]
    )
    assert len(np.unique(result.saved["ensemble"]["noise"])) == 12
    assert_array_equal(result.analysis["depth"], [depth] * 2)
    assert_array_equal(result.analysis["sea"], np.array([[True, False]] * 2), strict=True)
    assert jax.dtypes.issubdtype(result.analysis["key"].dtype, jax.dtypes.prng_key)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "method", [jaxda.KalmanSmoother(), jaxda.FourDVar(window=2, minimizer=jaxda.LBFGS(rtol=1e-12))]
)
def test_a_complex_problem_equals_its_real_form(method):
    rng = np.random.default_rng(0)
    M, mean, values = (rng.normal(size=(*x, 2)) @ [1, 1j] for x in [(2, 2), (2,), (2, 2)])
    std = np.array([1.0, 2.0])

    def run(M, mean, values, std):
        observations = jaxda.Observations(values, [1, 2], error=UNIT)
        prior = jaxda.Gaussian(mean, Diagonal(std=std))
        return jaxda.assimilate(
            method, lambda x, k: M @ x, observations, prior, save=["analysis", "variance"]
        )

    def real(x):
        return np.concatenate([x.real, x.imag], axis=-1)

    found = run(M, mean, values, std)
    right = run(
        np.block([[M.real, -M.imag], [M.imag, M.real]]), real(mean), real(values), np.tile(std, 2)
    )
    assert found.analysis.dtype == np.complex128
    assert_allclose(real(found.analysis), right.analysis, rtol=0, atol=1e-9)
    assert_allclose(real(found.saved["variance"]), right.saved["variance"], rtol=0, atol=1e-9)


def test_the_adjoint_of_a_complex_model_with_a_counter_is_the_conjugate_transpose():
    def model(state, k):
        return {"z": (1 + 2j) * RAIN[state["day"]] * state["z"], "day": state["day"] + 1}

    state = {"z": 1j, "day": np.int32(2)}
    assert jaxda.models.tangent_linear(model, state, 1)(state)["z"] == -4 + 2j
    assert jaxda.models.adjoint(model, state, 1)(state) == {"z": 4 + 2j, "day": 0}


def test_integers_stay_whole_only_beside_floats_and_if_the_model_keeps_them_so():
    def model(state, k):
        return {
            "x": state["x"],
            "half": state["half"] / 2,
            "more": state["more"] + state["half"],
            "n": state["n"] + 1,
        }

    one = np.int32(1)
    found = jaxda.models.advance(model, {"x": 0.0, "half": one, "more": one, "n": one}, 2)
    assert (found["half"], found["more"], found["n"], found["n"].dtype) == (0.25, 2.5, 3, np.int32)
    assert jaxda.models.advance(model, dict.fromkeys(found, 1) | {"x": 0.0}, 2)["n"].dtype == float
    assert jaxda.rollout(lambda x, k: x, np.arange(2), 1).dtype == float


def test_an_integer_array_that_is_not_picked_is_estimated_with_a_warning():
    prior = jaxda.Gaussian({"n": np.int32(0), "x": 0.0}, UNIT)
    observations = jaxda.Observations([[1.0, 1.0]], [0], error=UNIT)
    with pytest.warns(jaxda.AssimilationWarning, match=r"\['n'\].*estimated.*passive="):
        assert jaxda.assimilate(jaxda.PSAS(), None, observations, prior).analysis[
            "n"
        ] == pytest.approx(0.5)


STATE = {"x": np.zeros(2), "day": np.int32(0)}


@pytest.mark.parametrize(
    "covariance",
    [
        Dense(np.eye(3)),
        Diagonal(std={"x": 1.0, "day": 1.0}),
        BlockDiagonal({"x": UNIT, "day": UNIT}),
    ],
)
def test_a_covariance_that_covers_a_passive_leaf_is_refused_by_its_name(covariance):
    observations = jaxda.Observations([[1.0, 1.0]], [1], error=UNIT)
    for B, Q in (covariance, UNIT), (UNIT, covariance):
        prior = jaxda.Gaussian(STATE, B, passive=lambda s: s["day"])
        with pytest.raises(ValueError, match=r"passive ones, \['day'\]"):
            jaxda.assimilate(
                jaxda.KalmanFilter(), lambda x, k: x, observations, prior, model_error=Q
            )


def test_what_cannot_be_meant_is_refused():
    prior = jaxda.Gaussian(STATE, BlockDiagonal({"x": UNIT}), passive=lambda s: s["day"])
    observations = jaxda.Observations([[1.0, 1.0]], [1], error=UNIT)
    with pytest.raises(ValueError, match="passive leaf 'day' from int32 to float"):
        jaxda.assimilate(
            jaxda.PSAS(), lambda s, k: s | {"day": s["day"] + 0.5}, observations, prior
        )
    with pytest.raises(ValueError, match="not values computed from them"):
        jaxda.Gaussian(STATE, UNIT, passive=lambda s: s["x"][0])
    with pytest.raises(ValueError, match=r"the leaves are \['day', 'x'\]"):
        jaxda.Gaussian(STATE, UNIT, passive=lambda s: s["clock"])
    with pytest.raises(ValueError, match="nothing can be estimated"):
        jaxda.Gaussian(STATE, UNIT, passive=lambda s: s)
    with pytest.raises(TypeError, match="register_dataclass"):
        jaxda.Gaussian(dataclasses.make_dataclass("Plain", ["x"])(1.0), UNIT)
