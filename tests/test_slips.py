"""Slips that would otherwise give a wrong number with a clean status."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxda
from jaxda import diagnostics
from jaxda.covariances import Dense, Diagonal, Separable
from jaxda.grids import Box, LatLon, Ring
from jaxda.observations import Interpolation, screen
from jaxda.variational import ChangeOfVariable, Stop

UNIT, X = Diagonal(std=1.0), np.array([1.0, 2, 3])


def test_what_external_code_masks_is_nan():
    model = jaxda.models.External(lambda x, k: np.ma.log(x - 1.5))
    assert_allclose(model(X, 0), [np.nan, np.log(0.5), np.log(1.5)])
    assert not diagnostics.compare_adjoint(
        lambda x, k: np.asarray(x), lambda x, k, a: np.ma.array(a, mask=[1, 0, 0]), X, 1
    )


@pytest.mark.parametrize(("own", "coupling"), [(0.9, 1e-14), (-0.9, 1e-14), (0.9, 0)])
def test_an_adjoint_cannot_hide_behind_a_larger_value_of_its_field(own, coupling):
    matrix = np.array([[0.9, 1e12], [1e-14, 0.9]])
    by_hand = np.array([[own, 1e12], [coupling, 0.9]])
    check = diagnostics.compare_adjoint(
        lambda x, k: jnp.dot(matrix, x), lambda x, k, a: a @ by_hand, np.array([1e5, 1e-8]), 2
    )
    assert check.passed == np.array_equal(matrix, by_hand)


def test_a_variable_that_a_poor_preconditioner_hides_is_not_converged():
    method, reports = (
        jaxda.ThreeDVar(background_term=False, minimizer=jaxda.GaussNewton()),
        jaxda.Observations([[2.0, 5.0]], [0], error=UNIT),
    )

    def run(std):
        prior = jaxda.Gaussian(np.zeros(2), Diagonal(std=np.array([1, std])))
        return jaxda.assimilate(method, None, reports, prior)

    assert_allclose((fair := run(0.1)).analysis[0], [2, 5], rtol=1e-4)
    assert not fair.status.any()
    with pytest.warns(jaxda.AssimilationWarning, match="each variable's own scale"):
        assert run(1e-9).diagnostics["stop"] == Stop.NO_PROGRESS


@pytest.mark.parametrize(
    ("there", "is_inverse"), [(jnp.log10, False), (lambda x: jnp.log(jnp.maximum(x, 1.5)), True)]
)
def test_a_change_of_variable_must_lead_back_but_may_clip(there, is_inverse):
    method = jaxda.ETKF(members=4, change_of_variable=ChangeOfVariable(there, jnp.exp))
    reports, prior = jaxda.Observations([X], [0], error=UNIT), jaxda.Gaussian(X, UNIT)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jaxda.assimilate(method, None, reports, prior, key=jax.random.key(0))
    assert any("does not undo" in str(each.message) for each in caught) != is_inverse


def test_locations_that_are_not_those_of_the_interpolation():
    sites = np.array([[1.0, 1.5], [2.0, 9.0]])
    operator = Interpolation(Box((20, 20)), sites)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jaxda.Observations([[1.0, 1]], [0], operator, error=UNIT, locations=sites + 20.4)
        jaxda.Observations([[1.0, np.nan]], [0], operator, error=UNIT, locations=sites[:, ::-1])
    with pytest.warns(UserWarning, match=r"slot 1, \[9.0, 2.0\], is not where"):
        jaxda.Observations([[1.0, 1]], [0], operator, error=UNIT, locations=sites[:, ::-1])


def test_scores_refuse_negative_variances_and_weights():
    errors, truth = np.array([[1.0, 3]]), np.zeros((1, 2))
    with pytest.raises(ValueError, match="variances cannot be negative, but one is -1"):
        diagnostics.spread_ratio(errors, np.array([[3.0, -1]]), truth)
    with pytest.raises(ValueError, match="weights cannot be negative"):
        diagnostics.rmse(errors, truth, weights=np.array([2.0, -1]))


@pytest.mark.parametrize(
    ("grid", "locations"),
    [
        (LatLon([-60, 0, 60], np.arange(0, 360, 60)), [[10, -10], [10, 350], [10, 349.99]]),
        (Ring(10), [0, 10, 0.001]),
    ],
)
def test_two_names_of_one_place_make_a_duplicate(grid, locations):
    assert screen([1, 1, 1], [0, 0, 0], locations, grid=grid).tolist() == ["", "duplicate", ""]


def test_sums_are_checked_inside_a_function_and_against_the_model():
    model = jaxda.models.Accumulated(lambda x, k: x, period=4)
    other = jaxda.models.Accumulated(model.model, period=2)
    prior, key = jaxda.Gaussian(model.state(0.0), model.covariance(UNIT)), jax.random.key(0)
    noisy = jaxda.ETKF(members=3, inflation=jaxda.filters.AdditiveInflation(UNIT))

    def doubled(state):
        return 2 * model.sum()(state)

    def run(method, step, operator):
        reports = jaxda.Observations([8.0], [step], operator, error=Diagonal(std=1e-3))
        return jaxda.assimilate(method, model, reports, prior, key=key).analysis["state"]

    assert_allclose(run(jaxda.KalmanFilter(), 4, doubled), 1, rtol=1e-6)
    for *arguments, message in [
        (jaxda.KalmanFilter(), 3, doubled, "step 3, where no period ends"),
        (jaxda.ThreeDVar(), 4, doubled, "cannot use sums or means"),
        (jaxda.KalmanFilter(), 4, other.mean(), "other periods than the model"),
        (noisy, 4, model.sum(), "additive inflation would add noise to the totals"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(*arguments)


def test_leaves_are_neither_swapped_by_a_restart_nor_lost_in_a_dataset():
    state = {"a": {"b": 3.0}, "a_b": 4.0}
    reports = jaxda.Observations([1.0, 2.0], [2, 4], error=UNIT)

    def run(reports, passive, start=None):
        prior = jaxda.Gaussian(state, UNIT, passive=lambda s: s[passive])
        return jaxda.assimilate(jaxda.KalmanFilter(), lambda x, k: x, reports, prior, start=start)

    first = run(reports[:1], "a")
    with pytest.raises(ValueError, match=r"passive leaves \('a.b',\), but the prior's are"):
        run(reports[1:], "a_b", first.final_state)
    with pytest.raises(ValueError, match="both be named 'analysis_a_b'"):
        jaxda.io.to_xarray(first)


def test_a_table_of_forcing_keeps_its_columns():
    table = pd.DataFrame({"wind": [9.0, 9.0], "rain": [1.0, 2.0]})
    for forcing in table, table.to_xarray():
        assert jaxda.models.Forced(lambda x, k, f: x + f["rain"], forcing)(1.0, 1) == 3


def test_the_factors_of_a_separable_r_follow_the_operator():
    levels, columns = np.array([[1, 0.5], [0.5, 1]]), np.eye(3) + 0.3
    values, prior = np.arange(6.0), jaxda.Gaussian(np.zeros((2, 3)), UNIT)

    def run(*factors):
        error = Separable(*map(Dense, factors))
        reports = jaxda.Observations([values], [0], lambda x: x, error=error)
        return jaxda.assimilate(jaxda.KalmanFilter(), None, reports, prior).analysis.ravel()

    right = np.linalg.solve(np.eye(6) + np.kron(levels, columns), values)
    assert_allclose(run(levels, columns), right)
    with pytest.raises(ValueError, match="in the order of its axes"):
        run(columns, levels)
