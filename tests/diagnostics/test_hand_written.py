"""Derivatives that JAX cannot vouch for: right ones pass, and wrong ones fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.rivals import numpy_lorenz
from jaxda.commands.check import _of_model
from jaxda.diagnostics import compare_adjoint, dot_product_test, tangent_linear_test, taylor_test
from jaxda.models import Augmented, External, Logistic, advance

LORENZ = numpy_lorenz.Lorenz96(dt=0.05)
X = 3 * np.random.default_rng(0).normal(size=8)
UNITS = np.tile([1e8, 1e-8], 4)


def step(x, k):
    return x + 0.1 * np.sin(x)


def slope(x, k, vector):
    return (1 + 0.1 * np.cos(x)) * vector


def implicit(x, k):
    y = x
    while np.abs((better := x - 0.3 * np.sin(y)) - y).max() > 1e-9:
        y = better
    return better


def root(x, k):
    if (x < 0).any():
        raise ValueError("negative")
    return np.sqrt(x)


HARD = {
    "chaotic": (LORENZ.step, LORENZ.adjoint, X),
    "float32": (LORENZ.step, LORENZ.adjoint, X.astype(np.float32)),
    "at rest": (LORENZ.step, LORENZ.adjoint, 0 * X),
    "two units in one array": (
        lambda x, k: UNITS * LORENZ.step(x / UNITS, k),
        lambda x, k, a: LORENZ.adjoint(x / UNITS, k, a * UNITS) / UNITS,
        X * UNITS,
    ),
    "large offset": (step, slope, X + 1e8),
    "stiff": (
        lambda x, k: np.tanh(1e4 * x) + x,
        lambda x, k, a: (1 + 1e4 * (1 - np.tanh(1e4 * x) ** 2)) * a,
        1e-4 * X,
    ),
    "on a kink": (
        lambda x, k: x + np.maximum(x, 0),
        lambda x, k, a: (1 + (x > 0)) * a,
        X * (np.arange(8) > 1),
    ),
    "bounded": (root, lambda x, k, a: a / (2 * np.sqrt(x)), np.exp(2 * X)),
    "single precision inside": (
        lambda x, k: LORENZ.step(x.astype(np.float32), k),
        LORENZ.adjoint,
        X,
    ),
    "partly single precision": (lambda x, k: x + 0.1 * np.sin(x.astype(np.float32)), slope, X),
    "iterative solver": (implicit, lambda x, k, a: a / (1 + 0.3 * np.cos(implicit(x, k))), X),
}


@pytest.mark.parametrize(("model", "adjoint", "x"), HARD.values(), ids=HARD)
def test_a_right_adjoint_passes_and_a_thousandth_in_one_component_is_found(model, adjoint, x):
    def planted(x, k, a):
        return adjoint(x, k, a) * np.where((np.arange(8) == 5) & (k == 3), 1.001, 1)

    right = compare_adjoint(External(model, adjoint=adjoint), adjoint, x, 2, start=3)
    assert right and "finite differences" in right.detail and "JAX" not in right.detail
    wrong = compare_adjoint(External(model, adjoint=planted), planted, x, 2, start=3)
    assert (bool(wrong), wrong.step, wrong.component) == (False, 3, "state[5]")


def test_a_whole_window_of_a_numpy_model():
    def loop(late):
        def adjoint(states, start, sensitivity):
            for i in reversed(range(len(states) - 1)):
                sensitivity = LORENZ.adjoint(states[i + late], start + i, sensitivity)
            return sensitivity

        return adjoint

    assert compare_adjoint(LORENZ.step, loop(0), X, 12, whole_window=True)
    check = compare_adjoint(LORENZ.step, loop(1), X, 6, whole_window=True)
    assert not check and check.step == 5 and "state of step 6, one late" in check.detail


def test_a_large_state_takes_few_runs():
    runs = []

    def counted(x, k):
        runs.append(k)
        return step(x, k)

    x = np.random.default_rng(1).normal(size=10_000)
    assert compare_adjoint(counted, slope, x, 1) and len(runs) < 120
    sign = np.where(np.arange(10_000) == 4321, -1, 1)
    check = compare_adjoint(counted, lambda *at: sign * slope(*at), x, 1)
    assert check.component == "state[4321]" and len(runs) < 2500


def with_rule(kind, factor):
    """The same model, whose own derivative is `factor` times the right one."""

    def rule(x, k, vector):
        return factor * slope(x, k, vector)

    if kind == "external":
        return External(step, tangent=rule, adjoint=rule), rule
    if kind == "custom_vjp":
        f = jax.custom_vjp(lambda x: x + 0.1 * jnp.sin(x))
        f.defvjp(lambda x: (f(x), x), lambda x, a: (factor * (1 + 0.1 * jnp.cos(x)) * a,))
    else:
        f = jax.custom_jvp(lambda x: x + 0.1 * jnp.sin(x))
        f.defjvps(lambda dx, _, x: factor * (1 + 0.1 * jnp.cos(x)) * dx)
    return lambda x, k: f(x), rule


@pytest.mark.parametrize("kind", ["external", "custom_vjp", "custom_jvp"])
@pytest.mark.parametrize("factor", [1, 1.001])
def test_no_check_trusts_a_rule_inside_the_model(kind, factor):
    model, rule = with_rule(kind, factor)

    def window(x):
        return advance(model, x, 2)

    checks = [
        compare_adjoint(lambda x, k: model(x, k), rule, X, 2),
        tangent_linear_test(window, X),
        taylor_test(lambda x: jnp.sum(window(x) ** 2), X),
        *(check for _, check in _of_model(model, X, 2, None)),
    ]
    assert [check.passed for check in checks] == [factor == 1] * len(checks)
    assert all("finite differences" in check.detail for check in checks)
    assert factor == 1 or checks[-1].step == 1
    assert compare_adjoint(model, slope, X, 2)


def test_an_external_model_among_parameters():
    model = Augmented(lambda p: External(step, adjoint=lambda *at: -slope(*at)))

    def reversed_sign(x, k, a):
        return {"parameters": a["parameters"], "state": -slope(x["state"], k, a["state"])}

    check = compare_adjoint(model, reversed_sign, {"parameters": 2.0, "state": X}, 2)
    assert not check and check.component == "state['state'][0]"


def test_numpy_functions_with_one_derivative_or_both():
    def f(x):
        return {"big": 1e9 * np.sin(x), "small": 1e-9 * np.cos(x)}

    def tangent(off):
        return lambda dx: {"big": 1e9 * np.cos(X) * dx, "small": -off * 1e-9 * np.sin(X) * dx}

    def adjoint(off):
        return lambda a: 1e9 * np.cos(X) * a["big"] - off * 1e-9 * np.sin(X) * a["small"]

    for off in (1, 1.001):
        checks = [
            dot_product_test(f, X, tangent=tangent(off), adjoint=adjoint(off)),
            dot_product_test(f, X, adjoint=adjoint(off)),
            dot_product_test(f, X, tangent=tangent(off)),
            tangent_linear_test(f, X, tangent=tangent(off)),
        ]
        assert [check.passed for check in checks] == [off == 1] * 4
    assert checks[-1].component.startswith("result['small']")
    with pytest.raises(TypeError, match="no derivative to check"):
        dot_product_test(f, X)


def test_differences_that_never_settle_confirm_nothing():
    rng = np.random.default_rng(0)
    check = compare_adjoint(lambda x, k: np.asarray(x) + rng.normal(size=8), slope, X, 1)
    assert not check and "do not settle" in check.detail


@pytest.mark.parametrize("steps", [60, 120])
def test_chaos_beyond_the_reach_of_differences_refutes_nothing(steps):
    check = dot_product_test(lambda x: advance(Logistic(), x, steps), np.linspace(0.1, 0.4, 4))
    assert check and "do not settle" in check.detail
