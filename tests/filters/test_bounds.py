"""Keeping members in bounds, and going on without those that fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda
from jaxda.covariances import Diagonal
from jaxda.variational import ChangeOfVariable

UNIT, KEY, LOG = Diagonal(std=1.0), jax.random.key(0), ChangeOfVariable(jnp.log, jnp.exp)
MEMBERS = np.array([0.5, 1.0, 2.0, 9.0, 4.0, 0.25])


def test_the_update_and_the_inflation_are_of_the_logarithm():
    observations = jaxda.Observations([-3.0], [1], jnp.log, error=UNIT)
    method = jaxda.EnSRF(members=6, inflation=2.0, change_of_variable=LOG)
    prior = jaxda.Gaussian(1.0, UNIT, members=MEMBERS)
    save = "analysis", "variance", "ensemble"
    result = jaxda.assimilate(method, lambda x, k: x / 2, observations, prior, save=save)
    members, z = result.saved["ensemble"][0], np.log(MEMBERS / 2)
    gain = z.var(ddof=1) / (1 + z.var(ddof=1))
    assert_allclose(np.log(members).mean(), z.mean() + gain * (-3 - z.mean()))
    assert_allclose(np.log(members).var(ddof=1), 4 * gain)
    assert_allclose(
        [result.analysis[0], result.saved["variance"][0]], [members.mean(), members.var(ddof=1)]
    )


def test_the_first_members_are_drawn_with_the_priors_covariance_for_the_logarithm():
    observations = jaxda.Observations([np.nan], [0], error=UNIT)
    method, prior = jaxda.EnKF(members=2000, change_of_variable=LOG), jaxda.Gaussian(1e-3, UNIT)
    result = jaxda.assimilate(method, None, observations, prior, key=KEY, save="ensemble")
    z = np.log(result.saved["ensemble"][0])
    assert z.mean() == pytest.approx(np.log(1e-3)) and z.var() == pytest.approx(1, rel=0.1)


def fragile(x, k):
    return jnp.where(x > 5, jnp.nan, x)


@pytest.mark.parametrize(
    ("method", "model", "operator"),
    [
        (jaxda.ETKF(members=6, replace_failed=True, change_of_variable=LOG), fragile, None),
        (
            jaxda.EnsembleSmoother(jaxda.ETKF(members=6, replace_failed=True), lag=1),
            lambda x, k: x,
            lambda x: fragile(x, 0),
        ),
    ],
)
def test_a_failed_member_is_replaced_and_named_and_the_others_stay(method, model, operator):
    observations = jaxda.Observations([1.0], [1], operator, error=UNIT)
    prior = jaxda.Gaussian(1.0, UNIT, members=MEMBERS)
    with pytest.warns(jaxda.AssimilationWarning, match="members that had failed were replaced"):
        result = jaxda.assimilate(method, model, observations, prior, save="forecast_ensemble")
    members = np.asarray(result.saved["forecast_ensemble"][0])
    assert np.flatnonzero(result.diagnostics["replaced"][0]).tolist() == [3]
    assert (
        np.array_equal(np.delete(members, 3), np.delete(MEMBERS, 3)) and members[3] not in MEMBERS
    )


def test_replacements_have_the_mean_and_variance_of_the_sound_members():
    members = np.r_[np.random.default_rng(0).normal(size=500), np.full(1500, 9.0)]
    arguments = (
        jaxda.Observations([np.nan], [1], error=UNIT),
        jaxda.Gaussian(0.0, UNIT, members=members),
    )
    with pytest.warns(jaxda.AssimilationWarning, match="replaced"):
        result = jaxda.assimilate(
            jaxda.EnKF(members=2000, replace_failed=True),
            fragile,
            *arguments,
            key=KEY,
            save="ensemble",
        )
    new = result.saved["ensemble"][0, 500:]
    assert_allclose([new.mean(), new.std()], [members[:500].mean(), members[:500].std()], atol=0.08)


def test_a_failed_particle_loses_its_weight():
    observations, prior = (
        jaxda.Observations([1.0], [1], error=UNIT),
        jaxda.Gaussian(1.0, UNIT, members=MEMBERS),
    )
    method = jaxda.ParticleFilter(particles=6, replace_failed=True)
    with pytest.warns(jaxda.AssimilationWarning, match="replaced"):
        result = jaxda.assimilate(method, fragile, observations, prior, key=KEY)
    sound = np.delete(MEMBERS, 3)
    assert_allclose(result.analysis[0], np.average(sound, weights=np.exp(-((sound - 1) ** 2) / 2)))
    assert np.isin(result.final_state.state.members, sound).all()


def test_a_run_in_which_all_members_fail_still_stops():
    observations, prior = (
        jaxda.Observations([1.0], [1], error=UNIT),
        jaxda.Gaussian(1.0, UNIT, members=MEMBERS + 9),
    )
    with pytest.raises(jaxda.NonFiniteError, match="the model"):
        jaxda.assimilate(jaxda.ETKF(members=6, replace_failed=True), fragile, observations, prior)
