"""Forcing and noise."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda
from jaxda.covariances import Diagonal
from jaxda.models import Augmented, Forced, Stochastic

UNIT, KEY, RAIN = Diagonal(std=1.0), jax.random.key(0), np.array([1.0, 0.0, 2.0])
PRIOR = jaxda.Gaussian(0.0, UNIT)


def bucket(x, k, rain):
    return x / 2 + rain


def walk(x, k, key):
    return x + jax.random.normal(key)


def nothing(steps):
    return jaxda.Observations(np.full(len(steps), np.nan), steps, error=UNIT)


def test_entry_k_serves_step_k_and_has_a_derivative():
    assert_allclose(jaxda.rollout(Forced(bucket, RAIN), 0.0, 3), [0, 1, 0.5, 2.25])
    assert jaxda.models.advance(Forced(bucket, RAIN, start=5), 0.0, 2, start=6) == 2
    slope = eqx.filter_grad(lambda model: jaxda.models.advance(model, 0.0, 3))(Forced(bucket, RAIN))
    assert_allclose(slope.forcing, [0.25, 0.5, 1])


def test_a_run_beyond_the_forcing_is_refused_wherever_that_is():
    model = Forced(lambda x, k, forcing: x + forcing["rain"], {"rain": RAIN})
    with pytest.raises(ValueError, match="'rain' has 3 entries.*from step 0 to 4"):
        jaxda.rollout(model, 0.0, 4)
    with pytest.raises(ValueError, match="to 4.*end of its last window"):
        jaxda.assimilate(jaxda.FourDVar(window=2), model, nothing([3]), PRIOR)
    with pytest.raises(ValueError, match="has 3 entries"):
        jaxda.rollout(Augmented(lambda p: model), {"state": 0.0, "parameters": 0.0}, 4)
    hidden = jaxda.rollout(lambda x, k: model(x, k), 0.0, 4)
    assert np.isnan(hidden).tolist() == [False] * 4 + [True]


def test_forcing_with_gaps_or_of_unequal_lengths_is_refused_but_a_land_mask_is_not():
    with pytest.raises(ValueError, match="'rain' has gaps.*first at step 1"):
        Forced(bucket, {"rain": np.ma.masked_values([1.0, -9.0], -9)})
    with pytest.raises(ValueError, match=r"same leading axis.*'sun': \(2,\)"):
        Forced(bucket, {"rain": RAIN, "sun": RAIN[:2]})
    wind = np.where(np.eye(2), np.nan, np.ones((3, 2, 2)))
    model = Forced(lambda x, k, wind: x + jax.numpy.nansum(wind), wind)
    assert jaxda.models.advance(model, 0.0, 3) == 6


@pytest.mark.parametrize(
    "method", [jaxda.ETKF(members=3), jaxda.EnsembleFourDVar(window=2, members=3)]
)
def test_each_member_may_have_its_own_forcing(method):
    model = Forced(bucket, [[1.0, 2.0, 3.0], [0.0, 10.0, 20.0]], by_member=True)
    prior = jaxda.Gaussian(0.0, UNIT, members=np.zeros(3))
    result = jaxda.assimilate(method, model, nothing([2]), prior, key=KEY, save="ensemble")
    assert_allclose(result.saved["ensemble"], [[0.5, 11, 21.5]])
    with pytest.raises(ValueError, match="for 3 members, but the run has a single state"):
        jaxda.rollout(model, 0.0, 1)


def test_noise_is_independent_between_members_and_steps_and_a_split_run_is_the_same():
    def run(steps, start=None):
        arguments = jaxda.EnKF(members=2000), Stochastic(walk), nothing(steps), PRIOR
        return jaxda.assimilate(*arguments, key=KEY, start=start, save="ensemble")

    whole = run([2, 4]).saved["ensemble"]
    assert_allclose(np.cov(whole), [[3, 3], [3, 5]], rtol=0.1)
    assert_allclose(run([4], run([2]).final_state).saved["ensemble"][0], whole[1], atol=1e-12)


def test_the_wrappers_nest_in_either_order():
    def step(x, k, rain, key):
        return x + rain * jax.random.uniform(key)

    first, second = (
        jaxda.rollout(model, 0.0, 3, key=KEY)
        for model in (Stochastic(Forced(step, RAIN)), Forced(Stochastic(step), RAIN))
    )
    assert_allclose(first, second)
    shares = np.diff(first)[::2] / RAIN[::2]
    assert first[1] == first[2] and shares[0] != shares[1] and np.all((shares > 0) & (shares < 1))


@pytest.mark.parametrize("method", [jaxda.KalmanFilter(), jaxda.FourDVar(window=1), jaxda.PSAS()])
def test_a_method_that_cannot_use_noise_says_so(method):
    with pytest.raises(ValueError, match="Only ensemble and particle filters can use noise"):
        jaxda.assimilate(method, Stochastic(walk), nothing([1]), PRIOR, key=KEY)
