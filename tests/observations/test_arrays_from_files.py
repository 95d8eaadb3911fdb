"""Masked arrays, alone or in lists, and steps that are whole only to round-off."""

import chex
import jax
import numpy as np
import pytest

import jaxda
from jaxda import covariances, diagnostics
from jaxda.covariances import SOAR, Dense, Diagonal, Ensemble, Homogeneous
from jaxda.grids import LatLon, Ring
from jaxda.models.rollout import advance, rollout
from jaxda.observations import screen, simulate

nan, equal = np.nan, np.testing.assert_array_equal
UNIT = Diagonal(std=1.0)


def masked(values):
    return np.ma.masked_equal(values, -999)


@pytest.mark.parametrize(
    "form",
    [
        masked,
        lambda rows: list(masked(rows)),
        lambda rows: tuple(masked(rows)),
        lambda rows: [list(row) for row in masked(rows)],
    ],
    ids=["array", "list", "tuple", "scalars"],
)
def test_masked_means_missing(form):
    observations = jaxda.Observations(
        form([[1, -999, 3], [-999, 2, 3]]),
        masked([1, 2]),
        error=Diagonal(std=form([[1.0, -999, 1.0], [-999, 2.0, 1.0]])),
        locations=form([[0.0], [1.0], [-999]]),
    )
    equal(observations.values, [[1, nan, 3], [nan, 2, 3]])
    equal(observations.error.std, [[1, nan, 1], [nan, 2, 1]])
    equal(observations.locations, [[0], [1], [nan]])


@pytest.mark.parametrize("form", [masked, lambda rows: list(masked(rows))], ids=["array", "list"])
def test_masked_integer_context_stays_integer(form):
    def observe(values):
        context = form([[1, -999], [-999, 0]])
        return jaxda.Observations(values, [0, 1], lambda x, i: x[i], error=UNIT, context=context)

    prior = jaxda.Gaussian(masked([0.0, 0.0]), UNIT)
    np.testing.assert_allclose(jaxda.static.blue(observe([[2, nan], [nan, 4]]), prior).mean, [2, 1])
    with pytest.raises(ValueError, match="context is masked where a value is observed"):
        observe([[2, 1], [nan, 4]])


GAP = masked([1.0, -999.0, 2.0])


@pytest.mark.parametrize(
    "build",
    [
        lambda: jaxda.Gaussian(GAP, UNIT),
        lambda: jaxda.Gaussian({"a": [1.0, np.ma.masked]}, UNIT),
        lambda: jaxda.Gaussian(np.zeros(3), UNIT, members=[GAP, GAP]),
        lambda: Dense(masked([[1.0, -999.0], [-999.0, 1.0]])),
        lambda: Homogeneous(Ring(3), SOAR(1.0), std=GAP),
        lambda: Ensemble([GAP, GAP]),
        lambda: covariances.climatological([GAP, GAP]),
        lambda: covariances.estimate([GAP, GAP, GAP], Ring(3)),
        lambda: LatLon(GAP, [0.0, 1.0]),
        lambda: rollout(lambda x, k: x, GAP, 1),
        lambda: jaxda.Observations([1.0, 2.0, 3.0], GAP, error=UNIT),
    ],
)
def test_a_mask_is_refused_where_nothing_can_be_missing(build):
    with pytest.raises(ValueError, match="masked"):
        build()


def test_rows_with_nothing_masked_are_an_array():
    rows = np.random.default_rng(0).normal(size=(4, 3))
    np.testing.assert_allclose(Ensemble(list(masked(rows))).to_matrix(), np.cov(rows.T))
    equal(jaxda.Gaussian(rows[0], UNIT, members=list(masked(rows))).members, rows)
    equal(UNIT.prepare(masked(rows[0])).apply(masked(rows[0])), rows[0])


def test_a_fill_value_is_not_interpolated():
    equal(Ring(3).interpolate(GAP, masked([2.5, 0.5, -999.0])), [1.5, nan, nan])


def test_screening_finds_masked_reports():
    times = np.ma.array(["a", "b", "c", "d"], mask=[0, 0, 1, 0])
    reasons = screen(masked([1, -999, 1, 1]), times, masked([0, 0, 0, -999]))
    assert list(reasons) == ["", "missing", "missing", "missing"]


def test_scores_leave_out_masked_truths_and_weights():
    truth = [masked([0.0, -999.0, 0.0]), masked([0.0, 0.0, 0.0])]
    found = diagnostics.bias(np.array([[1.0, 5.0, 9.0]] * 2), truth, weights=masked([1, 3, -999]))
    np.testing.assert_allclose(found, [1, 4])


def test_simulated_values_are_missing_where_their_truth_or_error_is():
    error = Diagonal(std=masked([[1e-9, 1e-9, -999.0]]))
    found = simulate([GAP, GAP], [0.1 * 3 / 0.3], error=error, key=jax.random.key(0))
    np.testing.assert_allclose(found.values, [[1, nan, nan]], atol=1e-7)


def test_rescaling_ignores_the_errors_of_missing_slots():
    error = Diagonal(std=masked([1.0, -999.0]))
    B = covariances.rescale(UNIT, [masked([3.0, -999.0])], state=np.zeros(2), error=error)
    assert B.weights[0] == pytest.approx(8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_steps_that_are_whole_to_round_off_are_whole(dtype):
    steps = np.array([0, 1, 3, 7, 12_345, 999_999])
    times = (steps * 0.1).astype(dtype)
    equal(jaxda.Observations(np.ones(6), times / dtype(0.1), error=UNIT).steps, steps)
    equal(jaxda.Observations(np.ones(5), times[:5] / np.float64(0.1), error=UNIT).steps, steps[:5])


@pytest.mark.parametrize("step", [1.5, 2.001, 1e6 + 0.01, 1e9 + 0.5, np.float32(1e6 + 0.5), np.inf])
def test_fractional_steps_are_refused(step):
    with pytest.raises(ValueError, match="integers that count model steps"):
        jaxda.Observations([1.0], [step], error=UNIT)
    with pytest.raises(ValueError, match="integers that count model steps"):
        advance(lambda x, k: x, 0.0, 1, start=step)


def test_every_count_of_steps_may_come_from_times():
    three = 0.3 / 0.1
    assert advance(lambda x, k: x + k, 0.0, three, start=three) == 3 + 4 + 5
    assert jaxda.FourDVar(window=three).window == 3
    steps = np.array([0.0, 0.3, 0.6]) / 0.1
    found = covariances.nmc_differences(lambda x, k: x + 1, np.zeros(3), steps, lead=three)
    chex.assert_trees_all_close(found, np.array([3.0, 3.0]))
