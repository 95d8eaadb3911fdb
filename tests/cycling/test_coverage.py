"""Observations that no grid point can see, and the locations of missing ones."""

import warnings

import chex
import jax
import numpy as np
import pytest

import jaxda
from jaxda.covariances import Diagonal, GaussianCorrelation, Homogeneous
from jaxda.cycling.driver import make_problem

pytestmark = pytest.mark.filterwarnings("error::jaxda.AssimilationWarning")

UNIT, KEY = Diagonal(std=1.0), jax.random.key(0)
GRID = jaxda.grids.LatLon(np.arange(40.0, 44), np.arange(4.0))
PRIOR = jaxda.Gaussian(np.zeros(GRID.shape), Homogeneous(GRID, GaussianCorrelation(100.0)))


def methods(reach, limit=None):
    local = jaxda.Localization(GRID, half_width=reach / 2, max_observations=limit)
    most = {"max_observations": limit or 80}
    limited = [
        jaxda.LETKF(members=4, localization=local),
        jaxda.OptimalInterpolation(radius=reach, box=1, **most),
        jaxda.SuccessiveCorrections(GRID, radii=[reach], **most),
    ]
    others = [
        jaxda.EnKF(members=4, localization=local),
        jaxda.EnsembleSmoother(jaxda.EnSRF(members=4, localization=local), lag=1),
        jaxda.HybridFourDVar(window=1, ensemble=limited[0]),
    ]
    return limited if limit else limited + others


def corner(x):
    return x[1, 1:3]


def reports(values, locations):
    values = jax.numpy.atleast_2d(jax.numpy.asarray(values, float))
    return jaxda.Observations(
        values, np.arange(len(values)), corner, error=UNIT, locations=locations
    )


def prepare(method, observations, prior=PRIOR):
    return method.prepare(make_problem(None, observations, prior, key=KEY), observations)


@pytest.mark.parametrize(("reach", "place"), [(300.0, [2, 41]), (50.0, [41.5, 1.5])])
def test_a_report_out_of_reach_is_counted_unless_it_is_missing(reach, place):
    for method in methods(reach):
        with pytest.warns(jaxda.AssimilationWarning, match="^2 observed .* out of reach.*slot 1 "):
            prepare(method, reports([[1, 1], [1, np.nan], [1, 1]], [[41, 1], place]))
        prepare(method, reports([1, np.nan], [[41, 1], place]))


def test_heights_in_other_units_than_the_levels():
    def check(heights, values=(1.0, 1.0), **surface):
        local = jaxda.Localization(GRID, half_width=100, vertical_half_width=60, levels=[850, 500])
        prior = jaxda.Gaussian({"t": np.zeros((2, *GRID.shape)), **surface}, UNIT)
        where = [[41, 1, height] for height in heights]
        prepare(jaxda.LETKF(members=4, localization=local), reports(values, where), prior)

    for heights in [np.log(850), 500], [850, 675], [85000, np.nan]:
        with pytest.warns(jaxda.AssimilationWarning, match="^1 observed .* every level"):
            check(heights)
    with pytest.warns(jaxda.AssimilationWarning, match="^2 observed .* every level"):
        check([6.7, 6.2], p=np.zeros(GRID.shape))
    check([1013, 500], p=np.zeros(GRID.shape))
    check([969, 381])
    check([500, -999], [1, np.nan])


@pytest.mark.parametrize("moves", [False, True])
@pytest.mark.parametrize("method", methods(2000.0, limit=1), ids=lambda x: type(x).__name__)
def test_the_place_of_a_missing_value_changes_nothing(method, moves):
    def analysis(place):
        where = np.array([[41.0, 1.0], place])
        observations = reports([1, np.nan], where[None] if moves else where)
        return jaxda.assimilate(method, None, observations, PRIOR, key=KEY).analysis

    alone = jaxda.Observations([1.0], [0], lambda x: x[1, 1], error=UNIT, locations=[[41, 1]])
    expected = jaxda.assimilate(method, None, alone, PRIOR, key=KEY).analysis
    assert np.all(expected[0, 1] != 0)
    for place in [np.nan] * 2, [-999] * 2, [9.97e36] * 2, [41, 2], [0, 0]:
        chex.assert_trees_all_close(analysis(place), expected, atol=1e-12)


def test_gaps_leave_the_shapes_of_the_lists_alone():
    for method in methods(2000.0, limit=1) + methods(2000.0):
        full, gappy = (
            prepare(method, reports(y, [[41, 1], [41, 2]])) for y in ([1, 1], [1, np.nan])
        )
        chex.assert_trees_all_equal_shapes(jax.tree.leaves(full), jax.tree.leaves(gappy))


def test_a_fill_is_no_place_for_traced_values_either():
    def lists(values):
        return prepare(methods(300.0)[0], reports(values, [[41, 1], [-999, -999]]))._near.placed

    with warnings.catch_warnings(action="error"):
        assert jax.jit(lists)(np.array([[1, np.nan]])).tolist() == [[True, False]]
