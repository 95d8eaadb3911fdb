"""Flax networks, complex arrays, and leaves that have no tendency, in the model wrappers."""

import subprocess
import sys

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx
from numpy.testing import assert_allclose

import jaxda
from jaxda.covariances import Diagonal
from jaxda.models import EULER, ODE, External, Hybrid, advance, tangent_linear

X = np.array([1.0, -2.0])


def persist(x, k):
    return x


class Network(nnx.Module):
    """x -> x W + b, with a counter and a random stream that change in every call."""

    def __init__(self):
        self.layer = nnx.Linear(2, 2, param_dtype=float, rngs=nnx.Rngs(0))
        self.calls, self.rngs = nnx.Variable(jnp.int32(0)), nnx.Rngs(1)

    def __call__(self, x, time=None):
        self.calls[...] += 1
        return self.layer(x) + 0 * jax.random.normal(self.rngs(), dtype=x.dtype)

    def step(self, x, k):
        return x + self(x)


@pytest.mark.parametrize(
    ("build", "own"),
    [
        (lambda net: Hybrid(persist, net, corrects="step"), 1),
        (lambda net: Hybrid(persist, nnx.Sequential(net, jnp.positive), corrects="step"), 1),
        (lambda net: Hybrid(ODE(lambda x, t: 0 * x, dt=1.0, integrator=EULER), net), 1),
        (lambda net: ODE(net, dt=1.0, integrator=EULER), 1),
        (lambda net: net.step, 1),
        (lambda net: net, 0),
    ],
)
def test_an_update_in_place_is_seen_without_compiling_again(build, own):
    net = Network()
    model, optimizer = build(net), nnx.Optimizer(net, optax.sgd(0.5), wrt=nnx.Param)
    observations = jaxda.Observations([[np.nan, np.nan]], [1], error=Diagonal(std=1.0))
    prior = jaxda.Gaussian(X, Diagonal(std=1.0))

    @eqx.filter_jit
    @chex.assert_max_traces(1)
    def both(model):
        result = jaxda.assimilate(jaxda.OptimalInterpolation(), model, observations, prior)
        return jaxda.rollout(model, X, 1)[1], result.forecast[0]

    chex.clear_trace_counter()
    for _ in range(2):
        expected = own * X + X @ np.asarray(net.layer.kernel[...]) + np.asarray(net.layer.bias[...])
        assert_allclose(jaxda.rollout(model, X, 2)[1], expected)
        if not callable(getattr(model, "__func__", None)):  # a method is no pytree, for this jit
            assert_allclose(both(model), [expected, expected])
        optimizer.update(net, nnx.grad(lambda net: net(jnp.asarray(X)).sum())(net))


def dense(library):
    """A layer whose weights start at zero, and the way to its kernel and bias."""
    zeros = jax.nn.initializers.zeros
    if library == "nnx":
        layer = nnx.Linear(2, 2, kernel_init=zeros, param_dtype=float, rngs=nnx.Rngs(0))
        return layer, lambda net: (net.kernel[...], net.bias[...])
    module = linen.Dense(2, kernel_init=zeros, param_dtype=float)
    bound = module.bind(module.init(jax.random.key(0), X))
    return bound, lambda net: tuple(net.variables["params"][name] for name in ("kernel", "bias"))


@pytest.mark.parametrize("library", ["nnx", "linen"])
def test_the_gradient_reaches_the_weights(library):
    network, weights = dense(library)
    model = Hybrid(persist, network, corrects="step")
    kernel, bias = weights(jax.grad(lambda model: advance(model, X, 3).sum())(model).network)
    assert_allclose(kernel, 3 * np.outer(X, [1, 1]))
    assert_allclose(bias, [3, 3])


def test_an_unbound_linen_module_and_a_static_nnx_one_are_refused():
    class Static(Network, pytree=False):
        pass

    with pytest.raises(TypeError, match=r"bind\(variables\)"):
        Hybrid(persist, linen.Dense(2), corrects="step")
    with pytest.raises(TypeError, match="pytree=False"):
        Hybrid(persist, Static(), corrects="step")


def test_flax_is_not_imported():
    program = (
        "import sys, jaxda; jaxda.models.Hybrid(max, abs, corrects='step')\n"
        "assert not {'flax', 'diffrax'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


class Rotation(eqx.Module):
    rate: jax.Array

    def __call__(self, state, time=None):
        return {**state, "z": self.rate * state["z"]}


RATE = np.array([0.5j, -0.1 + 1j])
STATE = {
    "z": np.array([1 + 2j, -1j]),
    "mask": np.array([True, False]),
    "count": np.int32(2**24 + 1),
    "key": jax.random.key(3),
}


def on_host(rate):
    return lambda state, k, vector=None: {**state, "z": (1 + rate) * (vector or state)["z"]}


@pytest.mark.parametrize(
    "model",
    [
        ODE(Rotation(RATE), dt=1.0, integrator=EULER),
        Hybrid(persist, Rotation(RATE), corrects="step"),
        Hybrid(ODE(Rotation(RATE / 2), dt=1.0, integrator=EULER), Rotation(RATE / 2)),
        External(on_host(RATE), tangent=on_host(RATE), adjoint=on_host(RATE.conj())),
        External(on_host(RATE), adjoint=on_host(RATE.conj())),
    ],
)
def test_complex_leaves_move_and_discrete_ones_stay(model):
    end, gain = advance(model, STATE, 2), (1 + RATE) ** 2
    assert_allclose(end["z"], gain * STATE["z"])
    assert end["key"] == STATE["key"] and end["count"] == STATE["count"]
    assert end["mask"].tolist() == [True, False] and end["count"].dtype == np.int32

    def window(z, k):
        return advance(model, {**STATE, "z": z}, 2)["z"]

    direction = np.array([2 - 1j, 1 + 1j])
    assert_allclose(tangent_linear(window, STATE["z"], 1)(direction), gain * direction)
    assert_allclose(jax.vjp(lambda z: window(z, 0), STATE["z"])[1](direction)[0], gain * direction)


def test_imaginary_parts_and_fractions_are_not_dropped():
    with pytest.raises(TypeError, match="complex values for a real leaf"):
        advance(ODE(lambda x, t: 1j * x, dt=0.1), X, 1)
    halve = External(lambda state, k: jax.tree.map(lambda x: x / 2, state))
    with pytest.raises(Exception, match="float64 values for a leaf of int32"):
        jax.block_until_ready(halve({"x": X, "n": np.int32(1)}, 0))


@pytest.mark.parametrize("index", [lambda state, k: k, lambda state, k: state["n"]])
def test_indexing_a_numpy_array_gets_the_true_remedy(index):
    def model(state, k):
        return {**state, "x": state["x"] + X[index(state, k)]}

    with pytest.raises(TypeError, match=r"^[^.]*jnp.asarray\(array\)\[k\].*Forced"):
        jaxda.rollout(model, {"x": 0.0, "n": np.int32(0)}, 2)


@pytest.mark.parametrize("library", ["nnx", pytest.param("linen", marks=pytest.mark.long)])
def test_training_finds_a_missing_drift_and_stores_it(library, tmp_path):
    network, weights = dense(library)
    model, steps = Hybrid(persist, network, corrects="step"), np.arange(1, 4)
    observations = jaxda.Observations(
        X + np.outer(steps, [0.5, -1]), steps, error=Diagonal(std=1.0)
    )
    prior = jaxda.Gaussian(X, Diagonal(std=0.1))
    system = jaxda.learning.System(jaxda.KalmanFilter(), model, observations, prior)
    found = jaxda.learning.train(
        system, trainable=lambda s: s.model.network, optimizer=optax.adam(0.02), updates=600
    )
    assert_allclose(jaxda.rollout(found.system.model, X, 3)[1:], observations.values, atol=0.1)
    assert not np.any(weights(model.network)[1])
    jaxda.learning.save(tmp_path / "model.npz", found.system.model)
    loaded = jaxda.learning.load(tmp_path / "model.npz", model)
    chex.assert_trees_all_equal(weights(loaded.network), weights(found.system.model.network))


def test_an_integer_array_with_a_floating_tendency_is_a_quantity():
    model = ODE(lambda s, t: {"x": -s["rate"] * s["x"], "rate": 0.0, "n": 0.0}, dt=0.01)
    end = advance(model, {"x": np.array([1, 2]), "rate": 0.5, "n": np.int32(7)}, 100)
    assert_allclose(end["x"], np.exp(-0.5) * np.array([1, 2]))
    assert end["n"] == 7 and end["n"].dtype == np.int32


@pytest.mark.parametrize("is_hybrid", [False, True])
def test_so_is_one_whose_tendency_is_whole_but_not_zero(is_hybrid):
    model = ODE(lambda s, t: {"x": -s["x"], "y": -s["y"], "n": jnp.zeros_like(s["n"])}, dt=0.01)
    if is_hybrid:
        model = Hybrid(model, lambda s: jax.tree.map(jnp.zeros_like, s))
    end = advance(model, {"x": np.array([1, 2]), "y": 0.5, "n": np.arange(3)}, 100)
    assert_allclose(end["x"], np.exp(-1) * np.array([1, 2]))
    assert end["n"].tolist() == [0, 1, 2] and end["n"].dtype.kind == "i"
