import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda
from jaxda.covariances import Dense, Diagonal
from jaxda.cycling import Info, Method

UNIT = Diagonal(std=1.0)
PRIOR = jaxda.Gaussian(np.zeros(1), UNIT)


class Nudging(Method):
    """A user's own method."""

    gain: float = 0.5

    def initialize(self, problem):
        return problem.mean

    def cycle(self, state, cycle, problem):
        forecast, batch = cycle.advance(problem.step, state), cycle.observations
        analysis = forecast + self.gain * batch.observed * (batch.values - forecast)
        return analysis, Info(analysis, forecast)


def model(x, k):
    return 0.99 * x + jnp.cos(k)


def ones(steps):
    return jaxda.Observations(np.ones(len(steps)), steps, error=UNIT)


@pytest.mark.parametrize("steps", [[0], [3, 6, 9], [0, 4, 8], [1, 2, 3, 700, 702]])
def test_any_spacing_of_steps(steps):
    x, expected = 0.0, []
    for k in range(steps[-1] + 1):
        if k in steps:
            x += (1 - x) / 2
            expected.append([x])
        x = 0.99 * x + np.cos(k)
    assert_allclose(jaxda.assimilate(Nudging(), model, ones(steps), PRIOR).analysis, expected)


def final(x0, steps, **options):
    prior = jaxda.Gaussian(x0[None], UNIT)
    return jaxda.assimilate(Nudging(0.1), model, ones(steps), prior, **options).analysis[:, 0]


@pytest.mark.parametrize("checkpoint", ["none", "step", "sqrt"])
def test_checkpointing_leaves_gradients_alone(checkpoint):
    steps = [1, 2, 3, 40, 41, 42, 43]
    gradient = jax.grad(lambda x: final(x, steps, checkpoint=checkpoint)[-1])(0.0)
    assert gradient == pytest.approx(0.99**43 * 0.9**7)


def test_truncation_cuts_the_gradient_between_blocks_of_cycles():
    gradients = jax.jacrev(lambda x: final(x, np.arange(1, 6), truncate=3))(0.0)
    assert_allclose(gradients, [0.891, 0.891**2, 0.891**3, 0, 0])


def test_the_program_does_not_grow_with_the_cycles():
    def size(cycles):
        method, observations = jaxda.FourDVar(window=2), ones(np.arange(1, 2 * cycles + 1))
        lowered = jax.jit(lambda y: jaxda.assimilate(method, model, y, PRIOR)).lower(observations)
        return len(lowered.as_text().splitlines())

    assert size(1000) < 1.01 * size(10)


def test_donation_consumes_only_the_restart():
    observations = ones(np.arange(1, 5))
    first = jaxda.assimilate(Nudging(), model, observations[:2], PRIOR)
    rest = jaxda.assimilate(
        Nudging(), model, observations[2:], PRIOR, start=first.final_state, donate=True
    )
    assert_allclose(
        rest.analysis, jaxda.assimilate(Nudging(), model, observations, PRIOR).analysis[2:]
    )
    assert first.final_state.state.is_deleted()


def test_a_blow_up_names_its_cycle_and_keeps_the_run():
    def explode(x, k):
        return jnp.where(k == 5, jnp.inf, x)

    with pytest.raises(jaxda.NonFiniteError, match=r"cycle 2 \(step 6\).*time step") as caught:
        jaxda.assimilate(Nudging(), explode, ones([2, 4, 6, 8]), PRIOR)
    assert caught.value.result.analysis[1, 0] == 0.75
    inside = eqx.filter_jit(jaxda.assimilate)(Nudging(), explode, ones([2, 4, 6, 8]), PRIOR)
    assert inside.status.tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": jaxda.ThreeDVar}, "an instance"),
        ({"prior": jaxda.Gaussian(np.zeros(2), UNIT)}, r"shape \(2,\), but the values have 1"),
        ({"prior": jaxda.Gaussian(np.zeros(1), Dense(np.eye(2)))}, "over 2 values"),
        ({"model_error": np.eye(1)}, "wrap a matrix"),
        ({"key": 0}, r"jax.random.key\(0\)"),
        ({"save": ["ensemble"]}, "cannot save 'ensemble'.*end_analysis"),
        ({"devices": 64}, "64 devices were asked for"),
        ({"start": jaxda.cycling.Restart(1, np.zeros(1))}, "has reached step 1"),
        ({"start": jaxda.cycling.Restart(0, np.zeros(3), overlap=2)}, "overlap by 2 steps"),
        ({"start": jaxda.cycling.Restart(0, np.zeros(3))}, "method and prior that began it"),
    ],
)
def test_bad_arguments_are_named(change, message):
    good = {"method": jaxda.PSAS(), "model": model, "observations": ones([1]), "prior": PRIOR}
    with pytest.raises((ValueError, TypeError), match=message):
        jaxda.assimilate(**good | change)
