import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda
from benchmarks.rivals import numpy_lorenz
from jaxda.covariances import Diagonal
from jaxda.diagnostics import compare_adjoint, dot_product_test, tangent_linear_test, taylor_test
from jaxda.models import Lorenz63, Lorenz96, advance

MODEL, BY_HAND = Lorenz96(size=12), numpy_lorenz.Lorenz96(dt=0.05)
X = 3 * np.random.default_rng(0).normal(size=12)
PAIRS = [(MODEL, BY_HAND, X), (Lorenz63(), numpy_lorenz.Lorenz63(0.01), np.array([1.5, -1.5, 25]))]


@pytest.mark.parametrize(("model", "by_hand", "x"), PAIRS)
def test_hand_written_adjoints_agree_with_jax(model, by_hand, x):
    check = compare_adjoint(model, by_hand.adjoint, x, 20)
    assert check and check.error < 1e-12


@pytest.mark.parametrize(("model", "by_hand", "x"), PAIRS)
def test_backward_recursion_gives_the_gradient_of_the_cost(model, by_hand, x):
    values = np.random.default_rng(1).normal(size=(4, len(x)))
    observations = jaxda.Observations(values, [3, 6, 9, 12], error=Diagonal(std=1.0))
    prior = jaxda.Gaussian(x, Diagonal(std=1.0))
    cost = jaxda.FourDVar(window=12).cost(model, observations, prior)
    terms, gradient = cost.terms_and_gradient(cost.zero)
    Jo, expected = by_hand.misfit(x, values, every=3)
    assert_allclose(terms["Jo"], Jo, rtol=1e-12)
    assert_allclose(gradient, expected, rtol=0, atol=1e-12 * np.abs(expected).max())
    assert taylor_test(cost, cost.zero).order == pytest.approx(2, abs=0.05)


def test_finds_a_sign_error_at_its_step_and_component():
    def planted(x, k, sensitivity):
        sensitivity = BY_HAND.adjoint(x, k, sensitivity)
        sensitivity[7] *= -1 if k <= 5 else 1
        return sensitivity

    check = compare_adjoint(MODEL, planted, X, 10)
    assert (bool(check), check.step, check.component) == (False, 5, "state[7]")


def test_finds_an_off_by_one_in_the_loop_over_time():
    def loop(late):
        def adjoint(states, start, sensitivity):
            for i in reversed(range(len(states) - 1)):
                sensitivity = BY_HAND.adjoint(states[i + late], start + i, sensitivity)
            return sensitivity

        return adjoint

    assert compare_adjoint(MODEL, loop(0), X, 6, whole_window=True)
    check = compare_adjoint(MODEL, loop(1), X, 6, whole_window=True)
    assert not check and check.step == 5 and "state of step 6, one late" in str(check)


def test_finds_a_wrong_time_in_a_small_field_of_a_dict_state():
    def model(x, k):
        return {"big": 0.9 * x["big"], "small": jnp.cos(k) * x["small"]}

    def planted(x, k, a):
        return {"big": 0.9 * a["big"], "small": jnp.cos(k + 1) * a["small"]}

    check = compare_adjoint(model, planted, {"big": 1e9 * X, "small": 1e-9 * X.reshape(3, 4)}, 4)
    assert check.component == "state['small'][0, 0]" and "time of step 4" in check.detail


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_right_derivatives_pass_and_slightly_wrong_ones_fail(dtype):
    x, off = X.astype(dtype), 1.0001 if dtype == np.float64 else 1.2

    @jax.jit
    def run(x):
        return advance(MODEL, x, 5)

    M, M_transpose = (f(MODEL, x, 5) for f in (jaxda.models.tangent_linear, jaxda.models.adjoint))
    assert dot_product_test(run, x)
    assert dot_product_test(run, x, tangent=M, adjoint=M_transpose)
    assert not dot_product_test(run, x, adjoint=lambda a: off * M_transpose(a))
    assert tangent_linear_test(run, x).order == pytest.approx(2, abs=0.1)
    wrong = tangent_linear_test(run, x, tangent=lambda dx: off * M(dx))
    assert not wrong and wrong.order == pytest.approx(1, abs=0.1)


def test_round_off_and_curvature_do_not_hide_a_wrong_gradient():
    def J(x):
        return np.sum((np.asarray(x) - 1) ** 2)

    x = np.random.default_rng(2).normal(size=100_000).astype(np.float32)
    assert taylor_test(J, x, gradient=lambda x: 2 * (x - 1))
    assert not taylor_test(J, x, gradient=lambda x: x - 1)
    assert not taylor_test(lambda x: 1e7 + J(x), x[:3], gradient=np.zeros_like)
    for seed in range(10):  # at the minimum
        assert taylor_test(J, np.ones(12, np.float32), gradient=np.zeros_like, seed=seed)


def test_the_precision_is_that_of_the_result_too():
    @jax.jit
    def single(x):
        return jnp.cumsum(jnp.sin(x.astype(np.float32)))

    assert dot_product_test(single, X) and tangent_linear_test(single, X)


def test_taylor_test_of_hand_written_gradients():
    def J(x):
        return np.sum(np.sin(np.asarray(x)))

    assert taylor_test(J, X, gradient=np.cos)
    assert not taylor_test(J, X, gradient=lambda x: np.cos(x) + 1e-3)
    assert not taylor_test(J, X, gradient=lambda x: x * np.nan)
    assert taylor_test(jnp.sum, X).order == np.inf
    assert not taylor_test(lambda x: jnp.sum(jax.lax.stop_gradient(x) ** 2), X)
    with pytest.raises(ValueError, match="has shape"):
        taylor_test(J, X, gradient=lambda x: x[1:])
    with pytest.raises(ValueError, match="needs a scalar function"):
        taylor_test(np.sin, X, gradient=np.cos)
