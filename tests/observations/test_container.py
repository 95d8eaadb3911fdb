import jax
import numpy as np
import pytest

import jaxda
from jaxda.covariances import Dense, Diagonal
from jaxda.observations import BackgroundCheck, screen

GOOD = {"values": np.ones((2, 3)), "steps": [0, 2], "error": Diagonal(std=1.0)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"steps": [2, 2]}, "increasing"),
        ({"steps": np.array([3, 1], np.uint8)}, "increasing"),
        ({"steps": [-1, 2]}, "from 0"),
        ({"steps": [0.05, 0.1]}, "divide times by dt"),
        ({"steps": [0, 1, 2]}, "one row for each of the 3 steps"),
        ({"values": np.full((2, 3), np.inf)}, "infinity"),
        ({"error": 1.0}, "Diagonal"),
        ({"error": Diagonal(std=np.ones(4))}, r"\(4,\) does not fit"),
        ({"error": Diagonal(std=[1.0, 0.0, 1.0])}, "must be positive"),
        ({"error": Dense(np.ones((3, 3)))}, "singular"),
        ({"error": Diagonal(std={"a": 1.0, "b": 2.0})}, "do not fit 3 slots"),
        ({"background_check": 4.0}, "must be jaxda.observations.BackgroundCheck"),
        ({"background_check": BackgroundCheck(background_std=np.ones((3, 3)))}, "does not fit 3"),
        ({"error": Dense(np.eye(2))}, "3 slots"),
        ({"locations": np.arange(4)}, "locations must have shape"),
        ({"operator": np.eye(3)}, "lambda x: H @ x"),
        ({"operator": np.add, "context": np.ones(3)}, "leading axis of 2"),
    ],
)
def test_bad_observations_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxda.Observations(**GOOD | change)


def test_traced_steps_are_refused():
    with pytest.raises(TypeError, match="concrete"):
        jax.jit(lambda steps: jaxda.Observations(**GOOD | {"steps": steps}))(np.arange(2))


def test_masked_values_are_missing():
    values = np.ma.masked_equal([[1, -999, 3], [4, 5, 6]], -999)
    assert np.isnan(jaxda.Observations(**GOOD | {"values": values}).values[0, 1])


def test_errors_may_be_shaped_like_the_state_or_like_a_series():
    for std in ({"a": np.array([[1.0, 2.0]]), "b": 3.0}, np.array([[[1.0, 2.0, 3.0]]])):
        observations = jaxda.Observations(**GOOD | {"error": Diagonal(std=std)})
        assert observations[1].error.std.tolist() == [1, 2, 3]
    series = jaxda.Observations([5.0, 6.0], [0, 1], error=Diagonal(std=[1.0, 2.0]))
    assert series[1].error.std.tolist() == [[2]]


def test_slicing_keeps_what_belongs_to_each_time():
    std, where = np.arange(1.0, 7).reshape(2, 3), np.arange(6.0).reshape(2, 3, 1)
    last = jaxda.Observations(**GOOD | {"error": Diagonal(std=std)}, locations=where)[1:]
    assert last.steps.tolist() == [2] and last.error.std.tolist() == [[4, 5, 6]]
    assert last.locations.ravel().tolist() == [3, 4, 5]


def test_screening_gives_each_rejection_its_reason():
    reports = [
        (280, 0, 50.0, 10.0, ""),
        (np.nan, 0, 51.0, 10.0, "missing"),
        (280, 0, 70.0, 10.0, "outside grid"),
        (999, 0, 52.0, 10.0, "out of bounds"),
        (280, 0, 50.0, 10.0, "duplicate"),
        (281, 0, 50.3, 10.0, "thinned"),
        (282, 0, 50.6, 10.0, ""),
        (280, 1, 50.0, 10.0, ""),
        (283, 0, 52.0, 10.0, ""),
    ]
    values, times, latitudes, longitudes, expected = zip(*reports, strict=True)
    grid = jaxda.grids.LatLon(np.arange(40.0, 61), np.arange(0.0, 21))
    where = np.column_stack([latitudes, longitudes])
    reasons = screen(values, times, where, grid=grid, bounds=(200, 330), thinning=50)
    assert tuple(reasons) == expected


def test_thinning_many_reports_keeps_them_apart_and_leaves_no_holes():
    box, where = jaxda.grids.Box((60, 60)), np.random.default_rng(0).uniform(0, 60, (5000, 2))
    kept = screen(np.ones(5000), np.zeros(5000), where, grid=box, thinning=2.0) == ""
    near = box.distance(where[:, None], where[kept]) <= 2
    assert np.all(near[kept].sum(axis=1) == 1) and near.any(axis=1).all()


def test_a_background_check_may_differ_by_time_and_slot():
    check = BackgroundCheck(background_std=[[0.0, 3.0], [3.0, 0.0]], threshold=2.0)
    observations = jaxda.Observations(
        np.full((2, 2), 5.0), [1, 2], error=Diagonal(std=1.0), background_check=check
    )
    prior = jaxda.Gaussian(np.zeros(2), Diagonal(std=1e-3))
    result = jaxda.assimilate(
        jaxda.KalmanFilter(), lambda x, k: x, observations, prior, save="used"
    )
    assert result.saved["used"].tolist() == [[False, True], [True, False]]
