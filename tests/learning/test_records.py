"""Several records and long ones, against a scalar filter in NumPy."""

import functools

import chex
import equinox as eqx
import jax
import numpy as np
import optax
import pytest
import scipy.signal

import jaxda
from jaxda.covariances import Diagonal
from jaxda.learning import Record, Records, System, forecast_error, load, simulation_loss, train
from jaxda.learning.overlap import overlap
from jaxda.models import Forced

ADAM, STILL = optax.adam(0.05), optax.sgd(0.0)
GAIN, Q, R = 2.0, 0.3, 0.1


class Store(eqx.Module):
    gain: float
    keep: float

    def __call__(self, x, k, rain):
        return self.keep * x + self.gain * rain


@functools.cache
def river(seed, length, keep):
    rng, x = np.random.default_rng(seed), np.zeros(length + 1)
    rain = rng.normal(size=length)
    for k in range(length):
        x[k + 1] = keep * x[k] + GAIN * rain[k] + Q * rng.normal()
    values = x + R * rng.normal(size=length + 1)
    return rain, np.where(rng.random(length + 1) < 0.8, values, np.nan)


def system(seed=0, length=120, keep=0.5, first=0, last=None, gain=0.5):
    (rain, values), last = river(seed, length, keep), last or length
    steps = np.arange(first + 1, last + 1)
    return System(
        jaxda.KalmanFilter(),
        Forced(Store(gain, keep), rain[first:last], start=first),
        jaxda.Observations(values[steps], steps, error=Diagonal(std=R)),
        jaxda.Gaussian(np.zeros(1), Diagonal(std=0.1)),
        model_error=Diagonal(std=Q),
    )


def record(seed=0, length=120, keep=0.5, asked=None):
    def read(first, last):
        (asked if asked is not None else []).append(last - first)
        return system(seed, length, keep, first, last)

    return Record(read, length, block=30)


def fit(data, **options):
    defaults = {"optimizer": ADAM, "window": 10, "batch_size": 4, "every": 20, "updates": 60}
    return train(data, trainable=lambda s: s.model.step.gain, **defaults | options)


def energies(seed, length, keep, gain=0.5, restarts=()):
    """Minus the log-likelihood of the value at each step, with B anew after the `restarts`."""
    (rain, values), x, P, found = river(seed, length, keep), 0.0, 0.01, np.full(length + 1, np.nan)
    for k in range(1, length + 1):
        x, P = keep * x + gain * rain[k - 1], keep**2 * P + Q**2
        if np.isfinite(d := values[k] - x):
            S = P + R**2
            found[k], x, P = (d**2 / S + np.log(2 * np.pi * S)) / 2, x + P / S * d, P * R**2 / S
        P = 0.01 if k in restarts else P
    return found


RIVERS = [(0, 120, 0.5), (1, 90, 0.8), (2, 120, 0.2)]


def test_rivers_of_other_lengths_and_constants_share_one_program_and_one_parameter():
    chex.clear_trace_counter()

    @chex.assert_max_traces(1)
    def loss(system, key):
        return jaxda.learning.likelihood_loss(system)

    found = fit(Records([system(*each) for each in RIVERS]), loss=loss, updates=100).system
    assert [each.model.step.keep for each in found] == [0.5, 0.8, 0.2]
    assert found[1].model.step.gain == found.first.model.step.gain == pytest.approx(GAIN, abs=0.1)


def test_whole_records_and_their_ends_count_by_their_values():
    records = Records([system(*each) for each in RIVERS])
    found = fit(records, optimizer=STILL, window=None, updates=1, validation=[0.25] * 3)
    # A quarter of the steps from the first observed one to the last.
    limits = []
    for each in RIVERS:
        seen = np.flatnonzero(np.isfinite(energies(*each)))
        limits.append(int(seen[-1] - (seen[-1] - seen[0]) / 4))
    parts = [
        np.split(energies(*each, restarts=[k]), [k + 1])
        for each, k in zip(RIVERS, limits, strict=True)
    ]
    trains, validates = (np.nanmean(np.concatenate(x)) for x in zip(*parts, strict=True))
    np.testing.assert_allclose([found.losses[0], found.history[0].validation], [trains, validates])


def test_a_window_starts_from_the_analysis_and_sees_its_own_forcing():
    found = fit(record(), optimizer=STILL, batch_size=1, updates=12, every=4).losses
    # The run that gives the first states takes B anew with each block of 30 steps.
    windows = [
        np.nanmean(energies(0, 120, 0.5, restarts=[*range(30, k, 30), k])[k + 1 : k + 11])
        for k in range(1, 111)
    ]
    assert len(set(found)) > 8 and np.abs(found[:, None] - windows).min(axis=1).max() < 1e-9


def test_a_long_record_is_read_in_parts_and_resumes_exactly(tmp_path):
    def interrupt(progress):
        if progress.updates == 20:
            raise KeyboardInterrupt

    asked, shared = [], {"validation": 0.2, "updates": 35, "batch_size": 1}
    data = Records([record(asked=asked), record(1, 90, 0.5)])
    whole, options = fit(data, **shared), shared | {"file": tmp_path / "run.npz", "resume": True}
    assert max(asked) == 30 and whole.history[-1].validation < whole.history[0].validation
    fit(data, **options | {"updates": 7})
    with pytest.raises(KeyboardInterrupt):
        fit(data, progress=interrupt, **options)
    resumed = fit(data, **options)
    np.testing.assert_array_equal(resumed.losses, whole.losses)
    assert resumed.history == whole.history
    gain = whole.system[1].read(40, 50).model.step.gain
    assert gain == load(options["file"], system(5)).model.step.gain > 1
    with pytest.raises(ValueError, match="data and the fixed parameters"):
        fit(Records([record(), record(3, 90, 0.5)]), **options)


def test_other_records_validate_unless_they_repeat_the_training():
    held_out = Records([system(*RIVERS[1]), record(*RIVERS[2])])
    options = {"optimizer": STILL, "window": None, "updates": 1}
    found = fit(system(), validation=held_out, **options).history[0].validation
    expected = [energies(*RIVERS[1]), energies(*RIVERS[2], restarts=[30, 60, 90])]
    assert found == pytest.approx(np.nanmean(np.concatenate(expected)))

    later = system().observations[60:]
    for observations in (later, later.take(np.arange(60), np.arange(1, 61)), None):
        repeated = eqx.tree_at(lambda s: s.observations, system(), observations or later)
        repeated = repeated if observations else record()
        with pytest.raises(ValueError, match="repeats observations that also train"):
            fit(system(), validation=repeated, **options)
    with pytest.raises(ValueError, match="end of one record is a part of another"):
        fit(Records([system(), system(last=100)]), validation=0.4, **options)
    with pytest.warns(jaxda.AssimilationWarning, match="repeats observations that also train"):
        fit(system(), validation=simulation_loss, **options)


def fresh_operator(first, last):
    part = system(first=first, last=last)
    values, steps = part.observations.values, part.observations.steps
    observations = jaxda.Observations(values, steps, lambda x: x, error=Diagonal(std=R))
    return System(part.method, part.model, observations, part.prior)


def from_zero(first, last):
    return system(last=last - first)


@pytest.mark.parametrize(
    "data, options, message",
    [
        (lambda: Records([system(), system(gain=0.6)]), {}, "gain is within.*other values"),
        (record, {"window": None}, "give window="),
        (lambda: Records([system(), system(last=8)]), {}, "no window of 10.*record 1"),
        (lambda: Record(from_zero, 120, block=30), {}, "count steps from the start"),
        (lambda: Record(fresh_operator, 120), {}, "observations differs.*lambda"),
    ],
)
def test_records_that_cannot_train_together_are_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        fit(data(), **options)


def test_forcing_is_no_parameter_of_several_records():
    with pytest.raises(ValueError, match="model.forcing belongs to the times of one record"):
        train(Records([system(), system(1)]), trainable=lambda s: s.model, window=10)


def test_batches_of_records_across_devices_give_the_same_training():
    data = Records([system(*each) for each in RIVERS])
    spread = fit(data, updates=3, devices=len(jax.devices()))
    np.testing.assert_allclose(spread.losses, fit(data, updates=3).losses)


def test_rounded_rivers_do_not_overlap_by_chance_but_shared_stations_do():
    rng = np.random.default_rng(0)
    floods = rng.exponential(5, (2, 20_000, 1)) * (rng.random((2, 20_000, 1)) < 0.03)
    one, other = scipy.signal.lfilter([1], [1, -0.9], floods, axis=1).round(1)
    assert not overlap([one], [other]) and overlap([one], [np.r_[one[-200:], other]])
    stations = rng.normal(size=(40, 5))
    assert overlap([stations[:, :3]], [stations[:, 2:]])
    assert not overlap([stations[:, :3]], [stations[:, 3:]])


def test_forecast_errors_of_records_are_pooled_after_a_step():
    # With a perfect analysis and the true gain, a forecast's error is known from the data alone.
    def exact(part):
        return eqx.tree_at(lambda s: s.observations.types[0].error.std, part, np.array(1e-9))

    long = Record(lambda *steps: exact(system(1, 90, 0.8, *steps, gain=GAIN)), 90, block=30)
    found = forecast_error(Records([exact(system(gain=GAIN)), long]), 1, after=45)
    errors = []
    for seed, length, keep in RIVERS[:2]:
        rain, values = river(seed, length, keep)
        starts = [k for k in range(45, length) if seed == 0 or k % 30]
        errors += [values[k + 1] - keep * values[k] - GAIN * rain[k] for k in starts]
    assert found.counts["observations"] == np.isfinite(errors).sum()
    np.testing.assert_allclose(found.rms["observations"], np.nanmean(np.square(errors)) ** 0.5)
