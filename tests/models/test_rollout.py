import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxda
from benchmarks.rivals import numpy_lorenz
from jaxda import models
from jaxda.models.loops import repeat_at_most

X = 3 * np.random.default_rng(0).normal(size=40)


def test_rollout_starts_with_the_state_and_passes_the_step():
    states = jaxda.rollout(lambda x, k: {"a": x["a"] + k}, {"a": 0.0}, 6, start=10, every=2)
    assert states["a"].tolist() == [0, 21, 46, 75]
    assert jaxda.rollout(models.Logistic(), 0.5, 3).tolist() == [0.5, 1, 0, 0]
    assert jaxda.rollout(models.Lorenz63(), [1, 2, 3], 0).tolist() == [[1, 2, 3]]


@pytest.mark.parametrize("checkpoint", ["none", "step", "sqrt"])
def test_tangent_and_adjoint_match_hand_written_ones(checkpoint):
    by_hand, steps = numpy_lorenz.Lorenz96(0.05), 11
    states, dx = [X], np.ones(40)
    for k in range(steps):
        dx = by_hand.tangent(states[k], k, dx)
        states.append(by_hand.step(states[k], k))
    sensitivity = np.ones(40)
    for k in reversed(range(steps)):
        sensitivity = by_hand.adjoint(states[k], k, sensitivity)
    arguments = models.Lorenz96(), X, steps
    assert_allclose(jaxda.rollout(*arguments, checkpoint=checkpoint), states, atol=1e-12)
    ones = np.ones(40)
    assert_allclose(models.tangent_linear(*arguments, checkpoint=checkpoint)(ones), dx, atol=1e-11)
    assert_allclose(
        models.adjoint(*arguments, checkpoint=checkpoint)(ones), sensitivity, atol=1e-11
    )


def test_checkpointing_stores_about_the_root_of_the_steps():
    def stored(checkpoint):
        def end(x):
            return models.advance(lambda x, k: jnp.sin(x) * x, x, 400, checkpoint=checkpoint).sum()

        compiled = jax.jit(jax.grad(end)).lower(jnp.ones(1000)).compile()
        return compiled.memory_analysis().temp_size_in_bytes / 8000

    assert stored("none") > 800 and 400 <= stored("step") < 420 and stored("sqrt") < 50


@jax.jit
def count_up(count):
    return repeat_at_most(lambda total, i: total + i + 1, jnp.int32(0), count, 300)


@given(st.integers(0, 300))
def test_a_traced_count_runs_each_step_once(count):
    assert count_up(count) == count * (count + 1) // 2


@pytest.mark.parametrize(
    ("integrator", "order"), [(models.EULER, 1), (models.HEUN, 2), (models.RK3, 3), (models.RK4, 4)]
)
def test_integrators_have_their_order(integrator, order):
    def error(steps):
        model = models.ODE(lambda x, t: -2 * t * x**2, dt=1 / steps, integrator=integrator)
        return abs(models.advance(model, 1.0, steps) - 0.5)  # x = 1 / (1 + t^2)

    assert np.log2(error(40) / error(80)) == pytest.approx(order, abs=0.15)


def test_advection_moves_and_damps_a_wave_exactly():
    x, k = np.arange(32), 2 * np.pi * 3 / 32
    model = models.Advection(32, dt=0.5, velocity=0.7, diffusivity=0.2)
    expected = np.exp(-0.2 * k**2 * 5) * np.sin(k * (x - 3.5))
    assert_allclose(models.advance(model, np.sin(k * x), 10), expected, atol=1e-13)


def test_linear_model_acts_on_the_flat_state():
    model = models.Linear([[0, 2], [3, 0]], offset=1)
    assert model({"a": jnp.array(1.0), "b": jnp.array(5.0)}, 0) == {"a": 11, "b": 4}


def test_external_models_batch():
    by_hand = numpy_lorenz.Lorenz96(0.05)
    wrapped = models.External(by_hand.step, tangent=by_hand.tangent, adjoint=by_hand.adjoint)
    expected = jax.jit(jax.jacfwd(models.Lorenz96()))(X, 0)
    assert_allclose(jax.jit(jax.jacfwd(wrapped))(X, 0), expected, atol=1e-13)
    assert_allclose(jax.jit(jax.jacrev(wrapped))(X, 0), expected, atol=1e-13)


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (lambda x, k: x[1:], ValueError, r"turns \(40,\) into \(39,\)"),
        (lambda x, k: {"x": x}, ValueError, "same structure"),
        (lambda x, k: np.tanh(x), TypeError, "External"),
        (lambda x, k: x if k > 2 else -x, TypeError, "Python branches"),
        (models.Lorenz96(size=36), ValueError, r"shape \(36,\), not \(40,\)"),
        (None, TypeError, "must be a function"),
    ],
)
def test_bad_models_are_named(model, error, message):
    with pytest.raises(error, match=message):
        jaxda.rollout(model, X, 2)
