import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxda
from jaxda.models import (
    ODE,
    Hybrid,
    Linear,
    LocalMLP,
    Lorenz96,
    LotkaVolterra,
    TwoScaleLorenz96,
    advance,
)

KEY = jax.random.key(0)
X = np.random.default_rng(0).normal(size=8)


def test_a_corrected_tendency_is_integrated_with_the_physics_at_the_true_time():
    network = eqx.nn.Linear(8, 8, use_bias=False, key=KEY)
    model = Hybrid(ODE(lambda x, t: -x, dt=0.01), network)
    exact = expm(np.asarray(network.weight) - np.eye(8)) @ X
    np.testing.assert_allclose(advance(model, X, 100), exact, atol=1e-8)
    forced = Hybrid(ODE(lambda x, t: t + 0 * x, dt=0.5), jnp.ones_like)
    np.testing.assert_allclose(advance(forced, X, 2, start=4), X + (9 - 4) / 2 + 1)


def test_a_corrected_step_takes_any_model_and_a_flat_correction():
    model = Hybrid(Linear(2 * np.eye(3)), lambda x: jnp.arange(3.0), corrects="step")
    state = model({"a": jnp.ones(2), "b": jnp.ones(())}, 0)
    assert state["a"].tolist() == [2, 3] and state["b"] == 4


@pytest.mark.parametrize("own, run", [(np.float32, np.float64), (np.float64, np.float32)])
def test_any_network_runs_in_the_dtype_of_the_state_under_plain_jax(own, run):
    model = Hybrid(Lorenz96(8), eqx.nn.MLP(8, 8, 4, 1, jnp.tanh, dtype=own, key=KEY))
    assert jax.eval_shape(model, X.astype(run), 0).dtype == run
    gradient = jax.jit(jax.grad(lambda model: model(X.astype(run), 0).sum()))(model)
    bias = gradient.network.layers[-1].bias
    assert bias.dtype == own and bias.mean() == pytest.approx(0.05, rel=0.1)  # about dt


def test_a_local_network_starts_at_zero_and_sees_only_its_neighbors():
    network = LocalMLP(key=KEY, radius=1, width=3, depth=1, center=1.0, scale=2.0, output_scale=3.0)
    assert not network(X).any()
    network = eqx.tree_at(lambda n: n.weights[-1], network, jnp.ones((3, 1)))
    expected = [
        3 * np.tanh((X[[i - 1, i, (i + 1) % 8]] - 1) / 2 @ network.weights[0]).sum()
        for i in range(8)
    ]
    np.testing.assert_allclose(network(X), expected)


def test_hybrids_that_cannot_work_are_refused():
    with pytest.raises(TypeError, match='corrects="step"'):
        Hybrid(lambda x, k: x, jnp.sin)
    with pytest.raises(ValueError, match=r"shape \(8,\).*not \(1,\)"):
        Hybrid(Lorenz96(8), lambda x: x[:1])(jnp.asarray(X), 0)


def test_the_two_scale_tendency_is_that_of_wilks():
    K, J, F, h, b, c = 4, 3, 18.0, 0.7, 9.0, 4.0
    x, y = X[:K], np.random.default_rng(1).normal(size=K * J)
    model = TwoScaleLorenz96(K, fast=J, forcing=F, coupling=h, amplitude_ratio=b, time_ratio=c)
    slow = [
        -x[k - 1] * (x[k - 2] - x[(k + 1) % K]) - x[k] + F - h * c / b * y[J * k : J * k + J].sum()
        for k in range(K)
    ]
    fast = [
        -c * b * y[(j + 1) % 12] * (y[(j + 2) % 12] - y[j - 1]) - c * y[j] + h * c / b * x[j // J]
        for j in range(K * J)
    ]
    found = eqx.filter_jit(model.tendency)({"slow": x, "fast": y}, 0.0)
    np.testing.assert_allclose(found["slow"], slow)
    np.testing.assert_allclose(found["fast"], fast)


def test_lotka_volterra_keeps_its_invariant():
    model = LotkaVolterra(dt=0.02, alpha=0.55, beta=0.028, gamma=0.8, delta=0.024)
    u, v = np.asarray(jaxda.rollout(model, np.array([30.0, 4.0]), 600)).T
    assert np.ptp(0.024 * u - 0.8 * np.log(u) + 0.028 * v - 0.55 * np.log(v)) < 1e-8
    assert np.ptp(u) > 50
