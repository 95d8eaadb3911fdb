import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from problems import lorenz96_twin, score
from scipy.optimize import minimize_scalar

import jaxda
from benchmarks.rivals import numpy_lorenz
from jaxda.covariances import SOAR, Diagonal, Homogeneous, climatological
from jaxda.cycling import Status
from jaxda.models import External, Lorenz96
from jaxda.variational import ChangeOfVariable, Coarse, Stop

UNIT = Diagonal(std=1.0)


@pytest.fixture(scope="module")
def twin():
    model, truth, observations = lorenz96_twin(4000, every=4)
    return model, np.asarray(truth), observations


@pytest.mark.parametrize(("window", "scale", "expected"), [(8, 0.02, 0.43), (16, 0.01, 0.37)])
@pytest.mark.long
def test_lorenz96_scores(twin, window, scale, expected):
    model, truth, observations = twin
    prior = jaxda.Gaussian(truth[0], climatological(truth, scale=scale))
    method = jaxda.FourDVar(window=window, minimizer=jaxda.LBFGS(rtol=1e-3))
    result = jaxda.assimilate(method, model, observations, prior, save="end_analysis")
    error = score(result.saved["end_analysis"], truth[result.cycle_steps], burn_in=20)
    assert error == pytest.approx(expected, rel=0.1)


def first_window(twin, window=8):
    model, truth, observations = twin
    return model, observations[: window // 4], jaxda.Gaussian(truth[0] + 0.3, Diagonal(std=0.5))


@pytest.mark.parametrize(
    "minimizer",
    [
        jaxda.LBFGS(),
        jaxda.GaussNewton(outer=30),
        optax.sgd(lambda count: jnp.where(count == 0, 1.0, 4e-5)),
        optax.lbfgs(),
    ],
)
@pytest.mark.filterwarnings("ignore:an outer loop raised")
def test_a_step_that_blows_up_the_model_is_shortened(minimizer):
    # The model is NaN below zero, where the first step from 4 lands.
    observations = jaxda.Observations([-2.0], [1], error=Diagonal(std=0.1))
    method = jaxda.FourDVar(window=1, minimizer=minimizer)
    prior = jaxda.Gaussian(4.0, Diagonal(std=2.0))
    best = minimize_scalar(
        lambda x: (x - 4) ** 2 / 4 + (np.log(x) + 2) ** 2 / 0.01,
        bounds=(1e-3, 4),
        options={"xatol": 1e-12},
    )
    result = jaxda.assimilate(method, lambda x, k: jnp.log(x), observations, prior)
    assert_allclose(np.exp(result.analysis[0]), best.x, rtol=1e-5)


def test_an_outer_loop_that_raises_the_cost_is_reported_and_not_kept():
    observations = jaxda.Observations([0.0], [0], jnp.arctan, error=Diagonal(std=0.004))
    method = jaxda.ThreeDVar(minimizer=jaxda.GaussNewton(outer=1))
    with pytest.warns(jaxda.AssimilationWarning) as caught:
        result = jaxda.assimilate(method, None, observations, jaxda.Gaussian(3.0, Diagonal(std=9)))
    assert result.status[0] == Status.COST_ROSE | Status.STOPPED_SHORT and len(caught) == 2
    assert abs(result.analysis[0]) < 3  # the full Newton step lands at -9.5


def test_stopping_short_warns_once(twin):
    model, truth, observations = twin
    method = jaxda.FourDVar(window=8, minimizer=jaxda.LBFGS(max_iterations=2))
    with pytest.warns(jaxda.AssimilationWarning, match="5 of 5 cycles") as caught:
        result = jaxda.assimilate(method, model, observations[:10], jaxda.Gaussian(truth[0], UNIT))
    assert len(caught) == 1 and np.all(result.diagnostics["stop"] == Stop.MAX_ITERATIONS)


def test_an_undefined_operator_is_an_error_not_a_skipped_analysis():
    observations = jaxda.Observations([1.0], [0], jnp.log, error=UNIT)
    with pytest.raises(jaxda.NonFiniteError, match="cycle 0"):
        jaxda.assimilate(jaxda.ThreeDVar(), None, observations, jaxda.Gaussian(-1.0, UNIT))


def test_growing_windows_find_the_minimum_that_one_window_misses():
    model = jaxda.models.Logistic()
    truth = jaxda.rollout(model, 0.31, 10)
    observations = jaxda.Observations(truth[1:], np.arange(1, 11), error=Diagonal(std=0.1))
    prior = jaxda.Gaussian(0.36, Diagonal(std=0.1))
    direct, staged = (
        jaxda.assimilate(jaxda.FourDVar(window=10, stages=stages), model, observations, prior)
        for stages in (1, 10)
    )
    assert np.abs(staged.analysis - truth[1:]).max() < 0.01
    assert np.abs(direct.analysis - truth[1:]).max() > 0.2


def test_a_logarithmic_control_keeps_the_analysis_positive():
    observations = jaxda.Observations([-1.0], [0], error=Diagonal(std=0.3))
    method = jaxda.ThreeDVar(change_of_variable=ChangeOfVariable(jnp.log, jnp.exp))
    result = jaxda.assimilate(method, None, observations, jaxda.Gaussian(0.5, UNIT))
    best = minimize_scalar(lambda z: (z - np.log(0.5)) ** 2 + (np.exp(z) + 1) ** 2 / 0.09)
    assert_allclose(result.analysis[0], np.exp(best.x), rtol=1e-6)


def test_psas_relinearizes_toward_3dvar():
    observations = jaxda.Observations([[2.0, 5.0]], [0], jnp.exp, error=Diagonal(std=0.5))
    arguments = None, observations, jaxda.Gaussian(np.ones(2), UNIT)
    assert_allclose(
        jaxda.assimilate(jaxda.PSAS(outer=12), *arguments).analysis,
        jaxda.assimilate(jaxda.ThreeDVar(), *arguments).analysis,
        atol=1e-8,
    )


def test_ritz_pairs_shorten_the_later_inner_loops(twin):
    cost = jaxda.FourDVar(window=16).cost(*first_window(twin, 16))
    (plain, slow), (control, fast) = (
        jaxda.GaussNewton(outer=40, rtol=1e-8, ritz=ritz).minimize(cost) for ritz in (0, 30)
    )
    assert_allclose(control, plain, atol=1e-5)
    assert fast.evaluations < 0.7 * slow.evaluations


@pytest.mark.filterwarnings("ignore:the minimization stopped short")
def test_coarse_inner_loops_use_full_innovations_and_the_coarse_tangent():
    def model(x, k):
        return jnp.roll(x, 2) + 0.1 * jnp.sin(x)

    coarse = Coarse(
        lambda x, k: jnp.roll(x, 1),
        restrict=lambda x: x.reshape(-1, 2).mean(axis=1),
        prolong=lambda x: jnp.repeat(x, 2),
    )
    rng = np.random.default_rng(0)
    xb, y = rng.normal(size=(2, 8))
    arguments = model, jaxda.Observations(y[None], [1], error=UNIT), jaxda.Gaussian(xb, UNIT)

    def analysis(**options):
        method = jaxda.FourDVar(window=1, minimizer=jaxda.GaussNewton(rtol=1e-10, **options))
        return jaxda.assimilate(method, *arguments).analysis[0]

    G = np.roll(np.kron(np.eye(4), np.full((2, 2), 0.5)), 2, axis=0)
    increment = np.linalg.solve(np.eye(8) + G.T @ G, G.T @ (y - model(xb, 0)))
    assert_allclose(analysis(outer=1, coarse=coarse), model(xb + increment, 0), atol=1e-10)
    assert_allclose(
        analysis(outer=20, coarse=[coarse] + [None] * 19), analysis(outer=20), atol=1e-8
    )
    with pytest.raises(ValueError, match="no finer"):
        analysis(coarse=Coarse(model, restrict=lambda x: jnp.repeat(x, 2)))


def test_coarse_loops_with_the_full_adjoint_reach_the_full_minimum(twin):
    simpler = Coarse(Lorenz96(integrator=jaxda.models.HEUN), full_adjoint=True)
    cost = jaxda.FourDVar(window=8).cost(*first_window(twin))
    control, record = jaxda.GaussNewton(outer=100, rtol=1e-6, coarse=simpler).minimize(cost)
    assert record.stop == Stop.CONVERGED
    assert_allclose(control, jaxda.LBFGS().minimize(cost)[0], atol=1e-4)


def test_3dvar_with_a_coarse_inner_loop_keeps_the_increment_coarse():
    coarse = Coarse(restrict=lambda x: x.mean(keepdims=True), prolong=lambda x: jnp.repeat(x, 2))
    method = jaxda.ThreeDVar(minimizer=jaxda.GaussNewton(coarse=coarse))
    observations = jaxda.Observations([[1.0, 3.0]], [0], error=UNIT)
    result = jaxda.assimilate(method, None, observations, jaxda.Gaussian(np.zeros(2), UNIT))
    assert_allclose(result.analysis, [[1, 1]])


@pytest.mark.parametrize("minimizer", [jaxda.LBFGS(), jaxda.GaussNewton(outer=30, rtol=1e-8)])
def test_a_wrapped_numpy_model_gives_the_jax_analysis(twin, minimizer):
    model, *rest = first_window(twin)
    by_hand = numpy_lorenz.Lorenz96(dt=0.05)
    tangent = by_hand.tangent if isinstance(minimizer, jaxda.GaussNewton) else None
    wrapped = External(by_hand.step, tangent=tangent, adjoint=by_hand.adjoint)
    method = jaxda.FourDVar(window=8, minimizer=minimizer)
    assert_allclose(
        jaxda.assimilate(method, wrapped, *rest).analysis,
        jaxda.assimilate(method, model, *rest).analysis,
        atol=1e-8,
    )


def test_a_wrong_adjoint_is_not_taken_for_convergence(twin):
    by_hand = numpy_lorenz.Lorenz96(dt=0.05)
    wrong = External(by_hand.step, adjoint=by_hand.tangent)
    with pytest.warns(jaxda.AssimilationWarning, match="stopped short"):
        jaxda.assimilate(jaxda.FourDVar(window=8), wrong, *first_window(twin)[1:])


def test_missing_derivatives_are_refused_with_the_remedy(twin):
    _, *rest = first_window(twin)
    by_hand = numpy_lorenz.Lorenz96(0.05)
    with pytest.raises(TypeError, match=r"External\(..., adjoint="):
        jaxda.assimilate(jaxda.FourDVar(window=8), External(by_hand.step), *rest)
    with pytest.raises(ValueError, match="needs Q"):
        jaxda.assimilate(jaxda.WeakFourDVar(window=8), twin[0], *rest)


@pytest.mark.long
def test_weak_constraint_copes_with_a_wrong_forcing(twin):
    _, truth, observations = twin
    model, minimizer = Lorenz96(forcing=6.0), jaxda.LBFGS(rtol=1e-3)

    def run(method, scale, **options):
        prior = jaxda.Gaussian(truth[0], climatological(truth, scale=scale))
        result = jaxda.assimilate(method, model, observations[:400], prior, **options)
        return score(result.analysis, truth[result.steps], burn_in=80), result

    strong = jaxda.FourDVar(window=8, minimizer=minimizer)
    best = min(run(strong, scale)[0] for scale in (0.02, 0.05, 0.1, 0.2))
    weak = jaxda.WeakFourDVar(window=8, minimizer=minimizer)
    uniform = Homogeneous(jaxda.grids.Ring(40), SOAR(4.0), std=0.15)
    assert run(weak, 0.02, model_error=uniform)[0] < 0.9 * best

    forced = jaxda.WeakFourDVar(window=8, controls="forcing", minimizer=minimizer)
    error, result = run(
        forced,
        0.02,
        model_error=Homogeneous(jaxda.grids.Ring(40), SOAR(4.0), std=0.005),
        save=["analysis", "model_error"],
    )
    assert error < 0.9 * best
    assert result.saved["model_error"][100:].mean() / 0.05 == pytest.approx(2, rel=0.2)
