"""Observation operators that are learned, in part or whole."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx

import jaxda
from jaxda import Gaussian, Observations, learning, models
from jaxda.arguments.picks import weights, with_values
from jaxda.covariances import Diagonal
from jaxda.observations import BiasCorrected, ExternalOperator, LearnedOperator

RNG, KEY, R = np.random.default_rng(0), jax.random.key(0), Diagonal(std=0.05)
TRUTH, STEPS = RNG.uniform(-2, 2, (150, 3)), np.arange(1, 151)
CONTEXT = {"angle": RNG.uniform(-1, 1, (150, 3))}


def known(x, context):
    return x


def response(x, angle):
    return x + 0.6 * np.tanh(x) ** 2 - 0.3 * angle


def sensed(operator):
    """A sensor with an unknown response, and an anchor at every other time. Both have gaps."""
    values, angle = response(TRUTH, CONTEXT["angle"]), CONTEXT["angle"].copy()
    values[::7, 0] = angle[::7, 0] = np.nan
    sensor = Observations(
        values, STEPS, operator, error=Diagonal(std=0.1), context={"angle": angle}
    )
    anchor = Observations(TRUTH[::2], STEPS[::2], error=R)
    return learning.System(
        jaxda.KalmanFilter(),
        lambda x, k: 0 * x,
        Observations.combine({"anchor": anchor, "sensor": sensor}),
        Gaussian(np.zeros(3), Diagonal(std=1.0)),
        model_error=Diagonal(std=1.2),
    )


def learned(**options):
    return LearnedOperator(known, ["angle"], states=TRUTH, context=CONTEXT, **options)


def network_of(system):
    return system.observations.types[1].operator.network


@pytest.mark.long
def test_a_sensors_response_is_recovered_and_stored(tmp_path):
    """The state is known from the anchor a step before, and the forecast meets the sensor."""
    x, angle, steps = TRUTH[:16].reshape(6, -1), CONTEXT["angle"][:16].reshape(6, -1), STEPS[:12]
    operator, context = learned(key=KEY, width=8, depth=1), {"angle": angle}
    sensor = Observations(response(x, angle), steps[1::2], operator, error=R, context=context)
    anchor = Observations(x, steps[::2], error=Diagonal(std=0.01))
    system = learning.System(
        jaxda.OptimalInterpolation(),
        lambda x, k: x,
        Observations.combine({"anchor": anchor, "sensor": sensor}),
        Gaussian(np.zeros(8), Diagonal(std=1.0)),
    )
    learning.train(
        system,
        trainable=network_of,
        loss=functools.partial(learning.forecast_loss, scale=[1e3] * 8 + [1] * 8),
        optimizer=optax.adam(optax.cosine_decay_schedule(0.1, 200)),
        updates=200,
        every=200,
        window=4,
        batch_size=2,
        file=tmp_path / "sensor.npz",
    )
    # The scaling comes from the file too.
    other = LearnedOperator(
        known, ["angle"], states=9 * TRUTH, context=CONTEXT, key=KEY, width=8, depth=1
    )
    found = learning.load(tmp_path / "sensor.npz", other, part="observations.types.1.operator")
    x, angle = np.linspace(-1.8, 1.8, 50), np.cos(np.arange(50.0))  # the known part is 0.8 off
    np.testing.assert_allclose(found(x, {"angle": angle}), response(x, angle), atol=0.1)


def test_gradients_match_finite_differences_despite_missing_predictors():
    system = sensed(learned(key=KEY, width=3, depth=1))
    own = weights(system, ["observations.types.1.operator.network"])
    assert len(own) == 4  # and none of the scaling
    point, direction = (
        {name: RNG.normal(size=x.shape) / 9 for name, x in own.items()} for _ in "12"
    )

    @jax.jit
    @jax.value_and_grad
    def loss(step):
        moved = {name: point[name] + step * direction[name] for name in own}
        return learning.likelihood_loss(with_values(system, moved))

    np.testing.assert_allclose(loss(0.0)[1], (loss(1e-5)[0] - loss(-1e-5)[0]) / 2e-5, rtol=1e-6)


def test_it_starts_as_the_known_operator_with_any_network():
    row, dense = {"angle": CONTEXT["angle"][0]}, linen.Dense(1)
    for options in (
        {"key": KEY},
        {"network": eqx.nn.MLP(2, 1, 4, 1, key=KEY)},
        {"network": nnx.Linear(2, 1, rngs=nnx.Rngs(0))},
        {"network": dense.bind(dense.init(KEY, np.ones(2)))},
    ):
        x = TRUTH[0].astype(np.float32)
        np.testing.assert_array_equal(learned(**options)(x, row), x, strict=True)
    assert np.isnan(learned(key=KEY)(x, {"angle": np.array([0, np.nan, 0])})).tolist() == [0, 1, 0]


def test_a_whole_operator_is_scaled_by_its_data():
    def pairs(x):
        return jnp.stack([1e6 * x[:2], 1e-6 * x[1:]], axis=1)

    values = 300 + 10 * RNG.normal(size=(9, 2))
    operator = LearnedOperator(
        None, [pairs], states=TRUTH, values=values, network=lambda p: p[:1] - 2 * p[1:]
    )
    a, b = ((x[0] - x.mean()) / x.std() for x in (TRUTH[:, :2], TRUTH[:, 1:]))
    np.testing.assert_allclose(operator(TRUTH[0]), values.mean() + values.std() * (a - 2 * b))


def test_the_known_part_may_be_external():
    operator = LearnedOperator(ExternalOperator(np.square), states=TRUTH[:5], key=KEY)
    np.testing.assert_allclose(jax.jit(lambda x: operator(x))(TRUTH[0]), TRUTH[0] ** 2)


class Sensor(nnx.Module):
    def __init__(self):
        self.gain, self.calls = nnx.Param(jnp.ones(())), nnx.Variable(jnp.zeros((), int))

    def __call__(self, x):
        self.calls[...] += 1  # as dropout and batch statistics change their module
        return self.gain[...] * x

    def read(self, x):
        return self(x)


@pytest.mark.parametrize("form", ["itself", "bias", "sum", "learned"])
def test_an_nnx_operator_that_is_updated_in_place_is_never_stale(form):
    sensor, x = Sensor(), np.ones(1)
    operator, state = {
        "itself": lambda: (sensor, x),
        "bias": lambda: (BiasCorrected(sensor.read), {"state": x, "parameters": np.zeros(1)}),
        "sum": lambda: (
            models.Accumulated(lambda x, k: x, period=1).sum(sensor.read),
            {"state": x, "totals": 0 * x},
        ),
        "learned": lambda: (LearnedOperator(sensor.read, states=TRUTH[:, :1], key=KEY), x),
    }[form]()
    seen, layout = Observations([0.0], [1], operator, error=R), Gaussian(state, R).layout

    @eqx.filter_jit
    def predict(seen):
        batch = jaxda.observations.Batch(seen.values[0], seen.types, layout)
        return batch.predict(layout.flatten(state))

    for gain in 1.0, 3.0:
        sensor.gain[...] = jnp.array(gain)
        np.testing.assert_allclose(predict(seen), gain)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"must map an array of shape \(2,\) to one of shape \(1,"):
        learned(network=eqx.nn.Linear(2, 3, key=KEY))
    with pytest.raises(ValueError, match="needs 'angle' in the observations' context"):
        LearnedOperator(jnp.sin, ["angle"], states=TRUTH, key=KEY)
    with pytest.raises(ValueError, match="a value or a row of them for every slot"):
        LearnedOperator(jnp.sin, [np.ones(2)], states=TRUTH, key=KEY)
    with pytest.raises(ValueError, match="the observed values="):
        LearnedOperator(None, [jnp.sin], states=TRUTH, key=KEY)
    with pytest.raises(ValueError, match="same leading axis"):
        LearnedOperator(jnp.sin, states=1.0, key=KEY)


def test_parts_that_take_no_context_stand_beside_parts_that_do():
    ring, sites = jaxda.grids.Ring(3), np.array([[0.5], [1.0], [2.0]])
    context = CONTEXT | {"locations": np.broadcast_to(sites, (150, 3, 1))}
    now, x = jax.tree.map(lambda x: x[0], context), TRUTH[0]
    right = np.array([x[:2].mean(), x[1], x[2]])
    fixed, moving = (jaxda.observations.Interpolation(ring, each) for each in (sites, None))
    for part in (fixed, moving, lambda x: fixed(x)):
        learned = LearnedOperator(
            part, ["angle", lambda x: x], states=TRUTH, context=context, key=KEY
        )
        np.testing.assert_allclose(learned(x, now), right)
        corrected = BiasCorrected(part, ["angle"])({"state": x, "parameters": np.ones(1)}, now)
        np.testing.assert_allclose(corrected, right + now["angle"])
