"""Fitting a correction to analysis increments."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxda
from jaxda import Gaussian, Observations, learning, models
from jaxda.covariances import Diagonal

DRIFT, DT = np.array([0.3, -0.7]), 0.25
EXACT = {"optimizer": optax.lbfgs(), "updates": 8}


class Constant(eqx.Module):
    value: jax.Array

    def __call__(self, state):
        return self.value


def stay(x, k):
    return x


def drifting(method, steps, *, first=(0.0, 0.0), physics=stay, corrects="step", gaps=(), **options):
    """The truth moves by DRIFT a step, and is observed exactly. The prior is far off."""
    values = np.outer(steps, DRIFT)
    values[list(gaps)] = np.nan
    model = models.Hybrid(physics, Constant(jnp.array(first)), corrects=corrects)
    seen = Observations(values, steps, error=Diagonal(std=1e-4))
    return learning.System(method, model, seen, Gaussian([5.0, 5.0], Diagonal(std=1.0)), **options)


def learned(system, **options):
    return learning.fit_increments(system, **EXACT | options).system.model.network.value


def test_a_tendency_is_per_time_over_uneven_cycles_gaps_and_a_present_correction():
    still = models.ODE(lambda x, t: 0 * x, dt=DT)
    steps = [1, 2, 5, 6, 17, 19, 20]
    system = drifting(
        jaxda.OptimalInterpolation(),
        steps,
        first=(2.0, 1.0),
        physics=still,
        corrects="tendency",
        gaps=(0, 3),
    )
    np.testing.assert_allclose(learned(system), DRIFT / DT, rtol=1e-6)


@pytest.mark.parametrize(
    "method",
    [
        jaxda.FourDVar(window=6, shift=2),
        pytest.param(jaxda.WeakFourDVar(window=4, controls="forcing"), marks=pytest.mark.long),
    ],
)
@pytest.mark.filterwarnings("ignore:the minimization stopped")  # the second run has no misfit left
def test_a_window_counts_by_its_shift(method):
    """Even where a weak constraint's own forcing has left it no increments."""
    system = drifting(method, np.arange(1, 41), model_error=Diagonal(std=0.5))
    np.testing.assert_allclose(learned(system, burn_in=4), DRIFT, rtol=1e-3)


@pytest.mark.long
def test_physics_without_a_derivative_and_validation_on_later_cycles():
    """The drift doubles in the cycles that are held out, and the fit must not know."""
    steps, physics = np.arange(1, 12), models.External(lambda x, k: np.asarray(x))
    system = drifting(jaxda.OptimalInterpolation(), steps, physics=physics)
    values = np.outer(steps + np.maximum(steps - 8, 0), DRIFT)
    system = eqx.tree_at(lambda s: s.observations.values, system, jnp.asarray(values))
    found = learning.fit_increments(system, validation=0.3, **EXACT)
    np.testing.assert_allclose(found.system.model.network.value, DRIFT, rtol=1e-6)
    np.testing.assert_allclose([found.losses[0], found.history[-1].validation], 1, rtol=1e-6)


class Responses(eqx.Module):
    """Of both variables at once, to the rain and to the hour, in the variables' own units."""

    weights: jax.Array
    units: tuple[float, float] = eqx.field(static=True)

    def __call__(self, state, k, rain):
        both = self.weights @ jnp.array([rain, jnp.sin(k)], self.weights.dtype)
        return {"a": self.units[0] * both[:1], "b": self.units[1] * both[1:], "clock": None}


@pytest.mark.long
def test_forcing_time_units_and_passive_leaves_in_float32():
    rng, units, right = np.random.default_rng(0), (1e8, 1e-8), np.array([[1, 0.5], [-2, 0.25]])
    rain, steps = rng.normal(size=60), np.cumsum(rng.integers(1, 4, 20))
    truth = np.cumsum(np.c_[rain, np.sin(np.arange(60))] @ right.T, axis=0)[steps - 1] * units

    def physics(state, k):
        return {**state, "clock": state["clock"] + 1}

    network = Responses(jnp.zeros((2, 2), np.float32), units)
    hybrid = models.Hybrid(physics, network, corrects="step", takes=("step", "forcing"))
    mean = {"a": np.zeros(1, np.float32), "b": np.zeros(1, np.float32), "clock": np.int32(0)}
    system = learning.System(
        jaxda.OptimalInterpolation(),
        models.Forced(hybrid, rain),
        Observations(truth, steps, error=Diagonal(std=np.multiply(1e-2, units))),
        Gaussian(mean, Diagonal(std=np.array(units)), passive=lambda s: s["clock"]),
    )
    found = learning.fit_increments(system, optimizer=optax.lbfgs(), updates=15)
    np.testing.assert_allclose(found.system.model.step.network.weights, right, rtol=2e-3)


@pytest.fixture(scope="module")
def lorenz():
    truth = jaxda.rollout(models.Lorenz96(8, forcing=8.0), np.arange(8.0), 400)
    seen = jaxda.observations.simulate(
        truth, np.arange(2, 401, 2), error=Diagonal(std=0.1), key=jax.random.key(0)
    )
    model = models.Hybrid(models.Lorenz96(8, forcing=6.0), Constant(jnp.zeros(8)))
    prior = Gaussian(truth[0], Diagonal(std=0.15))
    return learning.System(jaxda.OptimalInterpolation(), model, seen, prior), truth[seen.steps]


ADAM = {"optimizer": optax.adam(optax.cosine_decay_schedule(0.2, 100)), "updates": 100}


def test_a_missing_forcing_is_found_and_a_broken_fit_resumes(lorenz, tmp_path):
    (system, truth), file = lorenz, tmp_path / "fit.npz"
    found = learning.fit_increments(system, rounds=2, **ADAM)
    assert abs(found.system.model.network.value.mean() - 2) < 0.15
    assert [entry.updates for entry in found.history] == [50, 100, 150, 200]
    before, after = system.assimilate(), found.system.assimilate()
    for size in lambda r: r.analysis - r.forecast, lambda r: r.forecast - truth:
        assert np.mean(size(after) ** 2) < 0.6 * np.mean(size(before) ** 2)

    def interrupt(entry):
        if entry.updates == 150:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        learning.fit_increments(system, rounds=2, file=file, progress=interrupt, **ADAM)
    resumed = learning.fit_increments(system, rounds=2, file=file, resume=True, **ADAM)
    np.testing.assert_array_equal(resumed.losses, found.losses)
    chex.assert_trees_all_equal(learning.load(file, system.model, part="model"), found.system.model)


@pytest.mark.long
@pytest.mark.parametrize(("kick", "harm"), [(50.0, "times as large"), (np.nan, "run fail")])
def test_a_harmful_fit_is_taken_back(kick, harm):
    def physics(x, k):  # only a corrected forecast comes by here
        return jnp.where(abs(x[0] - 3.3) < 0.1, kick, x)

    system = drifting(jaxda.OptimalInterpolation(), [10, 20, 30], physics=physics)
    with pytest.warns(jaxda.AssimilationWarning, match=harm):
        found = learning.fit_increments(system, **EXACT)
    assert harm in found.stopped
    np.testing.assert_array_equal(found.system.model.network.value, 0)


def test_what_cannot_be_fitted_is_refused(lorenz):
    system = lorenz[0]
    with pytest.raises(TypeError, match=r"this model \(Lorenz96\) lacks"):
        learning.fit_increments(eqx.tree_at(lambda s: s.model, system, system.model.physics))
    with pytest.raises(TypeError, match="takes no window="):
        learning.fit_increments(system, window=10)
    with pytest.raises(ValueError, match="burn_in of 200 leaves no increment"):
        learning.fit_increments(system, burn_in=200)
    with pytest.raises(ValueError, match="leaves none of the 199 increments"):
        learning.fit_increments(system, validation=0.999)
