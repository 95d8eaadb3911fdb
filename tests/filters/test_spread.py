"""Spread that grows without bound or collapses is flagged, and a healthy one is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxda
from jaxda.covariances import Diagonal
from jaxda.cycling import Status
from jaxda.filters import AdaptiveInflation, RelaxToPriorPerturbations, RelaxToPriorSpread
from jaxda.filters.inflation import Evidence

pytestmark = pytest.mark.filterwarnings("ignore::jaxda.AssimilationWarning")

UNIT, KEY = Diagonal(std=1.0), jax.random.key(0)
LOCAL = jaxda.Localization(jaxda.grids.Ring(6), half_width=1.0)
WATCHED = Status.SPREAD_UNBOUNDED | Status.PARAMETER_COLLAPSED
FORCED = jaxda.models.Augmented(lambda p: lambda x, k: 0.5 * x + p)


def still(x, k):
    return x


def first(x):
    return x[0]


def state(z):
    return z["state"]


def one_station(times, scale=1.0):
    values = scale * np.random.default_rng(0).normal(size=times)
    error = Diagonal(std=scale)
    return jaxda.Observations(values, np.arange(1, times + 1), first, error=error, locations=[0])


def flagged(result, flag):
    return np.flatnonzero(result.status & flag)


@pytest.mark.parametrize(
    "method",
    [
        jaxda.LETKF(members=5, inflation=AdaptiveInflation(1.1, least=1.05), localization=LOCAL),
        jaxda.EnKF(members=10, inflation=1.1),
        jaxda.EnsembleSmoother(jaxda.ETKF(members=5, inflation=1.1), lag=1),
        jaxda.SquareRootFilter(inflation=1.1),
        jaxda.KalmanSmoother(inflation=1.1),
        jaxda.EnsembleFourDVar(window=1, members=4, inflation=1.1),
        jaxda.HybridFourDVar(window=2, ensemble=jaxda.ETKF(members=5, inflation=1.1)),
    ],
    ids=lambda method: type(method).__name__,
)
def test_inflation_of_what_is_not_observed(method):
    with pytest.warns(jaxda.AssimilationWarning, match="without bound.*RelaxToPriorSpread"):
        jaxda.assimilate(
            method, still, one_station(100), jaxda.Gaussian(np.zeros(6), UNIT), key=KEY
        )


@pytest.mark.parametrize(("scale", "dtype"), [(1e-10, np.float32), (1e10, np.float32), (1, float)])
def test_it_is_flagged_at_thirty_times_the_prior_even_one_cycle_at_a_time(scale, dtype):
    prior = jaxda.Gaussian(np.zeros(2, dtype), Diagonal(std=scale))
    observations, start, flags = one_station(40, scale), None, []
    for time in range(40):
        method = jaxda.KalmanFilter(inflation=1.1)
        result = jaxda.assimilate(method, still, observations[time], prior, start=start)
        start, flags = result.final_state, [*flags, bool(result.status[0] & WATCHED)]
    assert flags == (1.1 ** np.arange(1, 41) > 30).tolist()


def test_a_model_that_damps_less_than_the_inflation_adds():
    prior, method = jaxda.Gaussian(np.zeros(2), UNIT), jaxda.KalmanFilter(inflation=1.1)
    for damping, is_bounded in (0.97, False), (0.9, True):
        model = jaxda.models.Linear(damping * np.eye(2))
        result = jaxda.assimilate(method, model, one_station(100), prior)
        assert is_bounded == (not flagged(result, WATCHED).size)


def test_a_steady_state_may_grow_from_a_tiny_variance_until_observations_hold_it():
    values = np.random.default_rng(0).normal(size=(300, 2)) * [1, 100]
    observations = jaxda.Observations(values, np.arange(300), error=Diagonal(std=[1.0, 100.0]))
    prior = jaxda.Gaussian(np.zeros(2), Diagonal(std=1e-6))
    result = jaxda.assimilate(jaxda.KalmanFilter(inflation=1.1), still, observations, prior)
    assert result.diagnostics["spread"][-1] > 10 and not flagged(result, WATCHED).size


@pytest.mark.parametrize(
    "method", [jaxda.KalmanFilter(inflation=1.05), jaxda.ETKF(members=12, inflation=1.05)]
)
def test_a_sparse_chaotic_twin_with_a_parameter_from_a_tiny_variance(method):
    model = jaxda.models.Augmented(lambda p: jaxda.models.Lorenz96(size=10, forcing=p))
    start = {"parameters": 8.0, "state": np.random.default_rng(0).normal(size=10)}
    truth = jaxda.rollout(model, start, 400)
    observations = jaxda.observations.simulate(
        truth, np.arange(1, 401), lambda z: z["state"][::3], error=UNIT, key=KEY
    )
    prior = jaxda.Gaussian(start, Diagonal(std=1e-6))
    result = jaxda.assimilate(method, model, observations, prior, key=KEY)
    assert result.diagnostics["spread"][-1] > 0.1 and not flagged(result, WATCHED).size


def learn(method, std=1.0, spread=None, model=FORCED, name="parameters", error=0.5, times=60):
    rng, members = np.random.default_rng(0), None
    if spread is not None:
        members = {name: 1.1 + spread * rng.normal(size=6), "state": 2 + rng.normal(size=(6, 3))}
    B = Diagonal(std={name: std, "state": 1.0})
    prior = jaxda.Gaussian({name: 1.1, "state": np.full(3, 2.0)}, B, members=members)
    values = 2 + error * rng.normal(size=(times, 3))
    observations = jaxda.Observations(values, np.arange(times), state, error=Diagonal(std=error))
    return jaxda.assimilate(method, model, observations, prior, key=KEY)


def test_a_parameter_with_no_spread_in_the_members():
    method = jaxda.ETKF(members=6)
    with pytest.warns(jaxda.AssimilationWarning, match="parameter had collapsed.*cycle 0"):
        learn(method, spread=0.0)
    assert flagged(learn(method, spread=1e-10), Status.PARAMETER_COLLAPSED).size
    assert not flagged(learn(method, spread=0.0, std=0.0), WATCHED).size
    assert not flagged(learn(method, spread=1.0), WATCHED).size


def test_a_leaf_that_the_model_hands_on_is_a_parameter_by_any_name():
    def model(z, k):
        return {"source": z["source"], "state": 0.5 * z["state"] + z["source"]}

    result = learn(jaxda.ETKF(members=6), spread=0.0, model=model, name="source")
    assert flagged(result, Status.PARAMETER_COLLAPSED).size


def test_resampling_leaves_one_value_of_a_parameter():
    assert flagged(learn(jaxda.ParticleFilter(particles=20)), Status.PARAMETER_COLLAPSED).size
    assert not flagged(learn(jaxda.ParticleFilter(particles=200, jitter=1.0)), WATCHED).size


def test_a_spread_that_shrinks_geometrically():
    result = learn(jaxda.KalmanFilter(inflation=0.8))
    assert flagged(result, Status.PARAMETER_COLLAPSED).size


@pytest.mark.parametrize(("std", "error"), [(1e6, 0.5), (1.0, 1e-8), (1e-9, 0.5)])
def test_a_parameter_that_is_learned_well(std, error):
    result = learn(jaxda.SquareRootFilter(), std=std, error=error, times=2000)
    assert not flagged(result, WATCHED).size


def test_particle_weights_keep_their_digits_under_a_large_misfit():
    members = np.float32([[1e4, -1], [1e4, 0], [1e4, 4]])
    prior = jaxda.Gaussian(members[0], UNIT, members=members)
    observations = jaxda.Observations([0.0], [0], first, error=UNIT)
    method, save = jaxda.ParticleFilter(particles=3), ("analysis", "weights", "variance")
    result = jaxda.assimilate(method, None, observations, prior, key=KEY, save=save)
    np.testing.assert_allclose(result.saved["weights"], 1 / 3, rtol=1e-6)
    np.testing.assert_allclose(result.analysis[0], [1e4, 1], rtol=1e-6)
    np.testing.assert_allclose(result.saved["variance"][0], [0, 14 / 3], rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-10, 1e10])
def test_relaxation_at_the_ends_of_its_range(scale):
    wide = jnp.float32(scale * np.array([[1.0], [-3], [2]]))
    for narrow in 1e-8 * wide, 1e8 * wide:
        for scheme in RelaxToPriorPerturbations, RelaxToPriorSpread:
            for weight, expected in (0.0, narrow), (1.0, wide):
                found, _ = scheme(weight).apply(narrow, None, Evidence(wide, 0, 0, 1), None)
                np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_adaptive_inflation_under_a_vague_prior():
    # With s >> p and no departure, the estimate 0 has the variance 2 / p, against 1 +- 0.1.
    scheme, one = AdaptiveInflation(1.5, std=np.float32(0.1)), jnp.ones(1, jnp.float32)
    _, factor = scheme.apply(one, 1.5 * one[0], Evidence(one, 0 * one, 1e22 * one, 1), None)
    np.testing.assert_allclose(factor**2, 1.5**2 * 2 / 2.01, rtol=1e-6)
