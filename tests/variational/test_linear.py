"""Every variational form against the dense Gaussian posterior."""

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from problems import LinearSystem

import jaxda
from jaxda.covariances import Dense
from jaxda.variational import Posterior, Stop

SYSTEM = LinearSystem.random()
MINIMIZERS = {
    "lbfgs": jaxda.LBFGS(rtol=1e-12),
    "gauss-newton": jaxda.GaussNewton(outer=2, rtol=1e-12),
    "dual": jaxda.GaussNewton(outer=3, rtol=1e-11, dual=True),
    "ritz": jaxda.GaussNewton(outer=60, inner=3, rtol=1e-11, ritz=4),
    "newton": jaxda.Newton(rtol=1e-12),
    "optax": jaxda.Optax(optax.sgd(0.01, momentum=0.9), rtol=1e-11, max_iterations=5000),
}


@pytest.mark.parametrize("name", MINIMIZERS)
def test_strong_constraint_is_the_smoother_of_a_perfect_model(name):
    method = jaxda.FourDVar(window=6, minimizer=MINIMIZERS[name])
    result = jaxda.assimilate(method, *SYSTEM.arguments())
    assert_allclose(
        result.analysis, SYSTEM.posterior(model_error=False)[0][SYSTEM.steps], atol=1e-9
    )
    assert_allclose(result.forecast, SYSTEM.posterior(until=-1)[0][SYSTEM.steps], atol=1e-12)
    assert result.diagnostics["stop"] == Stop.CONVERGED


@pytest.mark.parametrize(
    ("controls", "subwindow", "name"),
    [
        ("errors", 1, "lbfgs"),
        ("errors", 1, "dual"),
        ("errors", 1, "optax"),
        ("states", 1, "gauss-newton"),
        ("states", 3, "lbfgs"),
        ("states", 2, "optax"),
    ],
)
def test_weak_constraint_is_the_smoother(controls, subwindow, name):
    method = jaxda.WeakFourDVar(
        window=6, controls=controls, subwindow=subwindow, minimizer=MINIMIZERS[name]
    )
    result = jaxda.assimilate(
        method, *SYSTEM.arguments(), model_error=Dense(SYSTEM.Q), save=["trajectory", "model_error"]
    )
    means = SYSTEM.posterior()[0]
    assert_allclose(result.saved["trajectory"][0], means, atol=1e-8)
    errors = means[1:] - means[:-1] @ SYSTEM.A.T - 0.1 * np.sin(np.arange(6))[:, None]
    assert_allclose(result.saved["model_error"][0], errors, atol=1e-8)


@pytest.mark.parametrize("controls", ["errors", "states", "forcing"])
def test_weak_tends_to_strong_as_q_vanishes(controls):
    minimizer = jaxda.GaussNewton(outer=4, rtol=1e-9)
    method = jaxda.WeakFourDVar(window=6, controls=controls, minimizer=minimizer)
    arguments, strong = SYSTEM.arguments(), SYSTEM.posterior(model_error=False)[0][SYSTEM.steps]
    gaps = [
        np.abs(
            jaxda.assimilate(method, *arguments, model_error=Dense(q * SYSTEM.Q)).analysis - strong
        ).max()
        for q in (1e-3, 1e-5)
    ]
    assert gaps[0] / gaps[1] == pytest.approx(100, rel=0.1)


def test_dual_and_primal_take_the_same_steps():
    cost = jaxda.FourDVar(window=6).cost(*SYSTEM.arguments())
    primal, dual = (
        jaxda.GaussNewton(outer=2, inner=2, dual=dual).minimize(cost) for dual in (False, True)
    )
    assert_allclose(dual[0], primal[0], atol=1e-12)
    assert_allclose(dual[1].history["inner_J"], primal[1].history["inner_J"], rtol=1e-12)
    assert_allclose(primal[1].history["inner_J"][:, -1], primal[1].history["J"][1:], rtol=1e-12)


def test_posterior_at_full_rank_is_the_dense_one():
    method = jaxda.FourDVar(window=6, posterior=Posterior(rank=4, samples=4000))
    saved = jaxda.assimilate(
        method, *SYSTEM.arguments(), save=["variance", "samples"], key=jax.random.key(0)
    ).saved
    P = SYSTEM.posterior(model_error=False)[1][-1]
    assert_allclose(saved["variance"][0], np.diag(P), rtol=1e-9)
    assert_allclose(np.cov(saved["samples"][0].T), P, atol=0.08 * P.max())


@pytest.mark.parametrize("controls", ["errors", "states"])
def test_weak_posterior_is_the_smoothers(controls):
    method = jaxda.WeakFourDVar(window=6, controls=controls, posterior=Posterior(rank=28))
    result = jaxda.assimilate(
        method, *SYSTEM.arguments(), model_error=Dense(SYSTEM.Q), save="variance"
    )
    assert_allclose(result.saved["variance"][0], np.diag(SYSTEM.posterior()[1][-1]), rtol=1e-8)


def cycled(system, window, shift):
    """Windows with a static B, by the normal equations."""
    x, analyses = system.mean, {}
    for end in range(shift, system.steps[-1] + shift, shift):
        start = max(end - window, 0)
        M, free = {start: np.eye(len(x))}, {start: x}
        for k in range(start, end):
            M[k + 1], free[k + 1] = system.A @ M[k], system.A @ free[k] + 0.1 * np.sin(k)
        hessian, pull = np.linalg.inv(system.B), np.zeros(len(x))
        mine = [k for k in system.steps if end - shift < k <= end or k == end - shift == 0]
        for k in mine:
            y = system.values[list(system.steps).index(k)]
            seen = np.isfinite(y)
            G, W = system.H[seen] @ M[k], np.linalg.inv(system.R[np.ix_(seen, seen)])
            hessian = hessian + G.T @ W @ G
            pull = pull + G.T @ W @ (y - system.H @ free[k])[seen]
        increment = np.linalg.solve(hessian, pull)
        analyses |= {k: free[k] + M[k] @ increment for k in mine}
        following = max(end + shift - window, 0)
        x = free[following] + M[following] @ increment
    return np.array([analyses[k] for k in system.steps])


@pytest.mark.parametrize(
    ("steps", "window", "shift"),
    [
        ((2, 4, 6, 8, 10, 12), 4, 4),
        ((0, 1, 2, 3, 4, 13, 14), 4, 4),
        ((0, 2, 3, 5, 8, 9, 13), 5, 2),
        ((3, 6, 9, 12), 6, 3),
    ],
)
def test_cycled_windows_use_each_observation_once(steps, window, shift):
    system = LinearSystem.random(steps)
    method = jaxda.FourDVar(window=window, shift=shift, minimizer=MINIMIZERS["gauss-newton"])
    result = jaxda.assimilate(method, *system.arguments())
    assert_allclose(result.analysis, cycled(system, window, shift), atol=1e-9)


@pytest.mark.filterwarnings("error::jaxda.AssimilationWarning")  # some of the windows are empty
def test_weak_forms_agree_over_overlapping_windows():
    arguments = LinearSystem.random((0, 2, 3, 5, 8, 9)).arguments()
    errors, states = (
        jaxda.assimilate(
            jaxda.WeakFourDVar(window=6, shift=1, minimizer=jaxda.GaussNewton(rtol=1e-11), **form),
            *arguments,
            model_error=Dense(SYSTEM.Q),
        ).analysis
        for form in ({}, {"controls": "states", "subwindow": 2})
    )
    assert_allclose(states, errors, atol=1e-9)


@pytest.mark.parametrize(
    ("method", "dtype", "std"),
    [
        (jaxda.FourDVar(window=1), np.float64, 1e-5),
        (jaxda.FourDVar(window=1, minimizer=jaxda.GaussNewton()), np.float64, 1e-4),
        (jaxda.ThreeDVar(), np.float32, 1e-3),
        (jaxda.PSAS(), np.float32, 1e-6),
    ],
)
def test_one_very_accurate_report_does_not_hide_the_others(method, dtype, std):
    unit, error = (jaxda.covariances.Diagonal(std=s) for s in (1.0, np.array([std, 1.0])))
    observations = jaxda.Observations([[1.0, 1.0]], [0], error=error)
    prior = jaxda.Gaussian(np.zeros(2, dtype), unit)
    analysis = jaxda.assimilate(method, lambda x, k: x, observations, prior).analysis
    assert_allclose(
        analysis[0], [1 / (1 + std**2), 0.5], atol=1e-2 if dtype is np.float32 else 1e-5
    )


def test_settings_that_would_mislead_are_refused():
    with pytest.raises(ValueError, match="rtol"):
        jaxda.PSAS(rtol=1e6)
    with pytest.raises(ValueError, match="add up to 1, not 4"):
        jaxda.variational.DigitalFilter(jaxda.covariances.Diagonal(std=1.0), weights=[1, 2, 1])
    with pytest.raises(TypeError, match="ChangeOfVariable"):
        jaxda.ThreeDVar(change_of_variable=(np.log, np.exp))
