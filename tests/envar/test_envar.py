import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import LinearSystem, lorenz96_twin, score

import jaxda
from jaxda.covariances import Dense, climatological

SYSTEM, KEY = LinearSystem.random(), jax.random.key(0)
EXACT = jaxda.GaussNewton(outer=2, rtol=1e-12)


def test_perturbed_4dvars_sample_the_posterior():
    method = jaxda.EnsembleFourDVar(window=6, members=3000, minimizer=EXACT)
    result = jaxda.assimilate(method, *SYSTEM.arguments(), key=KEY, save=["analysis", "ensemble"])
    means, covariances, _ = SYSTEM.posterior(model_error=False)
    assert_allclose(result.analysis, means[SYSTEM.steps], atol=1e-9)
    P = covariances[-1]
    assert_allclose(np.cov(result.saved["ensemble"][0].T), P, atol=0.08 * P.max())


def test_hybrid_with_an_exact_ensemble_is_the_kalman_filter_at_each_windows_end():
    system = LinearSystem.random(steps=(0, 1, 3, 4, 5, 13, 16))
    members = system.mean + np.random.default_rng(0).normal(size=(6, 4))
    system = system._replace(mean=members.mean(axis=0), B=np.cov(members.T))
    model, observations, _ = system.arguments()
    prior = jaxda.Gaussian(system.mean, Dense(np.eye(4)), members=members)
    method = jaxda.HybridFourDVar(
        window=4, ensemble=jaxda.ETKF(members=6), weight=1, minimizer=EXACT
    )
    ends = jaxda.assimilate(method, model, observations, prior, save="end_analysis").saved
    expected = [system.posterior(until=k, model_error=False)[0][k] for k in (4, 8, 12, 16)]
    assert_allclose(ends["end_analysis"], expected, atol=1e-9)


def test_hybrid_b_is_the_stated_mixture():
    members = SYSTEM.mean + np.random.default_rng(0).normal(size=(3, 4))
    C = 0.5 ** np.abs(np.arange(4)[:, None] - np.arange(4))
    model, observations, _ = SYSTEM.arguments()
    prior = jaxda.Gaussian(SYSTEM.mean, Dense(SYSTEM.B), members=members)
    method = jaxda.HybridFourDVar(
        window=6, ensemble=jaxda.ETKF(members=3), weight=0.7, localization=Dense(C), minimizer=EXACT
    )
    mixed = SYSTEM._replace(B=0.3 * SYSTEM.B + 0.7 * C * np.cov(members.T))
    expected = mixed.posterior(model_error=False)[0][SYSTEM.steps]
    assert_allclose(
        jaxda.assimilate(method, model, observations, prior).analysis, expected, atol=1e-9
    )


@pytest.mark.filterwarnings("ignore::jaxda.AssimilationWarning")
@pytest.mark.long
def test_hybrid_beats_the_best_static_score_on_lorenz96():
    model, truth, observations = lorenz96_twin(2400, every=4)
    local = jaxda.Localization(jaxda.grids.Ring(40), half_width=10.0)
    method = jaxda.HybridFourDVar(
        window=16,
        ensemble=jaxda.LETKF(members=20, inflation=1.1, localization=local),
        weight=0.9,
        minimizer=jaxda.LBFGS(rtol=1e-3),
    )
    prior = jaxda.Gaussian(truth[0], climatological(truth, scale=0.01))
    result = jaxda.assimilate(method, model, observations, prior, key=KEY, save="end_analysis")
    error = score(result.saved["end_analysis"], truth[result.cycle_steps], burn_in=20)
    assert error < 0.37
