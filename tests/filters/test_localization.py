"""Localized filters, against dense NumPy written from the definitions."""

import functools
import warnings

import equinox as eqx
import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from problems import lorenz96_twin, random_covariance, taper
from scipy.linalg import sqrtm

import jaxda
from jaxda.covariances import Dense, Diagonal
from jaxda.cycling.driver import make_problem
from jaxda.filters.neighborhoods import _find
from jaxda.grids import Box, LatLon, Ring

KEY = jax.random.key(0)
EXACT = {"rtol": 0, "atol": 1e-9}
N = 6


@jax.jit
def flat_members(saved):
    return jax.numpy.hstack([x.reshape(N, -1) for x in saved["ensemble"].values()])


class Scene:
    """A parameter, a surface field and a field of three levels, with one value missing."""

    def __init__(self, grid, width, *, slots=9, is_correlated=False, is_vertical=True):
        rng = np.random.default_rng(0)
        self.like = {"a": np.zeros(2), "b": np.zeros(grid.shape), "c": np.zeros((3, *grid.shape))}
        levels, depth = np.array([0.0, 1.0, 3.0]), 1.2 if is_vertical else np.inf
        self.members = rng.normal(size=(N, 2 + 4 * grid.size))
        self.H = rng.normal(size=(slots, 2 + 4 * grid.size)) / np.sqrt(grid.size)
        self.R = random_covariance(rng, slots) * (1 if is_correlated else np.eye(slots))
        self.error = Dense(self.R) if is_correlated else Diagonal(variance=np.diag(self.R))
        self.values = np.r_[np.nan, rng.normal(size=slots - 1)]
        places = grid.points[rng.integers(grid.size, size=slots)]
        places, heights = places + rng.uniform(size=places.shape), rng.uniform(0, 3, slots)
        self.locations = np.column_stack([places, heights])
        vertical = {"vertical_half_width": depth, "levels": levels} if is_vertical else {}
        self.localization = jaxda.Localization(grid, half_width=width, **vertical)

        across = taper(grid.distance(grid.points[:, None], places) / width)
        fields = [across * taper((z - heights) / depth) for z in (np.nan, *levels)]
        self.to_state = np.vstack([np.ones((2, slots)), *fields])[:, 1:]
        among = taper(grid.distance(places[:, None], places) / width)
        self.among = (among * taper((heights[:, None] - heights) / depth))[1:, 1:]
        self.mean = self.members.mean(axis=0)
        self.X = self.members - self.mean
        self.Y, self.d = self.X @ self.H[1:].T, (self.values - self.H @ self.mean)[1:]

    def analyze(self, make, **options):
        parts = np.split(self.members, [2, 2 + self.like["b"].size], axis=1)
        members = {
            k: x.reshape(N, *v.shape) for (k, v), x in zip(self.like.items(), parts, strict=True)
        }
        observations = jaxda.Observations(
            self.values[None],
            [0],
            lambda x: self.H @ ravel_pytree(x)[0],
            error=self.error,
            locations=self.locations,
        )
        prior = jaxda.Gaussian(self.like, Diagonal(std=1.0), members=members)
        method = make(members=N, localization=self.localization, **options)
        options = {"key": KEY, "save": "ensemble", "checkpoint": "none"}
        return flat_members(jaxda.assimilate(method, None, observations, prior, **options).saved)


SPHERE = LatLon(np.linspace(-80, 80, 5), np.arange(0, 360, 60))


@pytest.mark.parametrize(
    ("grid", "width", "options"),
    [
        (Ring(150), 6.0, {"is_vertical": False}),
        (Box((4, 5)), 1.5, {"is_correlated": True}),
        (SPHERE, 5000.0, {}),
    ],
)
def test_the_letkf_is_an_etkf_at_each_point(grid, width, options):
    scene = Scene(grid, width, **options)
    expected = np.empty_like(scene.members)
    for i, weights in enumerate(scene.to_state):
        near = weights > 0
        R, Y = scene.R[1:, 1:][np.ix_(near, near)], scene.Y[:, near]
        gain = Y @ np.linalg.inv(R + np.diag(np.diag(R) * (1 / weights[near] - 1)))
        values, vectors = np.linalg.eigh((N - 1) * np.eye(N) + gain @ Y.T)
        w = vectors / values @ vectors.T @ gain @ scene.d[near]
        T = vectors * np.sqrt((N - 1) / values) @ vectors.T
        expected[:, i] = scene.mean[i] + (w + T) @ scene.X[:, i]
    assert_allclose(scene.analyze(jaxda.LETKF), expected, **EXACT)


def test_batch_filters_use_the_schur_product():
    scene = Scene(SPHERE, 4000.0, is_correlated=True)
    # The field without levels is tapered as the mean of a column, of unit variance.
    levels, heights = np.array([0.0, 1.0, 3.0]), scene.locations[1:, -1]
    column = taper((heights[:, None] - levels) / 1.2).sum(axis=1)
    scene.to_state[2 : 2 + SPHERE.size] *= (
        column / taper((levels[:, None] - levels) / 1.2).sum() ** 0.5
    )
    whiten = np.linalg.inv(np.linalg.cholesky(scene.R[1:, 1:]))
    cross = scene.to_state * (scene.X.T @ scene.Y) / (N - 1) @ whiten.T
    S = np.eye(8) + whiten @ (scene.among * (scene.Y.T @ scene.Y)) @ whiten.T / (N - 1)
    mean = scene.mean + cross @ np.linalg.solve(S, whiten @ scene.d)
    anomalies = scene.X - (cross @ np.linalg.solve(S + sqrtm(S), whiten @ scene.Y.T)).T
    members = scene.analyze(jaxda.EnSRF)
    assert_allclose(members[:, 2:], (mean + anomalies)[:, 2:], **EXACT)
    # The parameters get the Kalman update, with no taper in either factor of the gain.
    K = np.linalg.solve(
        scene.Y.T @ scene.Y + (N - 1) * scene.R[1:, 1:], scene.Y.T @ scene.X[:, :2]
    ).T
    mean[:2] = scene.mean[:2] + K @ scene.d
    P = (scene.X[:, :2].T - K @ scene.Y.T) @ scene.X[:, :2] / (N - 1)
    assert_allclose(np.cov(members[:, :2].T), P, **EXACT)
    assert_allclose(members.mean(axis=0), mean, **EXACT)
    assert_allclose(scene.analyze(jaxda.EnKF).mean(axis=0), mean, **EXACT)
    with pytest.raises(ValueError, match="independent observation errors"):
        scene.analyze(jaxda.EnSRF, serial=True)


@pytest.mark.filterwarnings("ignore::jaxda.AssimilationWarning")
@pytest.mark.parametrize("make", [jaxda.EnKF, functools.partial(jaxda.EnSRF, serial=False)])
def test_no_schur_product_raises_the_variance_of_what_has_no_place_or_no_height(make):
    levels, ring, rng = np.arange(60.0), Ring(2), np.random.default_rng(0)
    like = {"parameter": 0.0, "surface": np.zeros(2), "air": np.zeros((60, 2))}
    heights = np.r_[np.repeat(levels, 2), np.nan, np.nan]  # the last two are of the surface
    observations = jaxda.Observations(
        rng.normal(size=(1, 122)),
        [0],
        lambda x: jax.numpy.append(x["air"], x["surface"]),
        error=Diagonal(std=0.3),
        locations=np.column_stack([np.arange(122) % 2, heights]),
    )
    local = jaxda.Localization(ring, half_width=0.4, vertical_half_width=0.4, levels=levels)
    arguments = (
        make(members=10, localization=local),
        None,
        observations,
        jaxda.Gaussian(like, Diagonal(std=1.0)),
    )
    saved = jaxda.assimilate(*arguments, key=KEY, save=("variance", "forecast_variance")).saved
    for name in "parameter", "surface":
        assert np.all(saved["variance"][name] < saved["forecast_variance"][name])


def test_the_enkf_without_a_matrix_has_the_same_members_and_gradient(monkeypatch):
    scene = Scene(Ring(20), 2.0, is_correlated=True, is_vertical=False)

    def slope_and_members():
        def members(width):
            scene.localization = jaxda.Localization(Ring(20), half_width=width, cutoff=5.0)
            found = scene.analyze(jaxda.EnKF)
            return (found**2).sum(), found

        return jax.jit(jax.grad(members, has_aux=True))(2.0)

    dense = slope_and_members()
    monkeypatch.setattr("jaxda.filters.enkf._DENSE_SLOTS", 0)
    for found, expected in zip(slope_and_members(), dense, strict=True):
        assert_allclose(found, expected, **EXACT)


def test_the_serial_filter_tapers_each_gain():
    scene = Scene(Box((5, 6)), 1.2)
    joint = np.hstack([scene.members @ scene.H[1:].T, scene.members])
    for j, weights in enumerate(np.vstack([scene.among, scene.to_state]).T):
        mean, R = joint.mean(axis=0), scene.R[j + 1, j + 1]
        X, total = joint - mean, joint[:, j].var(ddof=1) + R
        K = weights * (X.T @ X[:, j]) / (N - 1) / total
        shrink = np.outer(X[:, j], K) / (1 + np.sqrt(R / total))
        joint = joint + K * (scene.values[j + 1] - mean[j]) - shrink
    assert_allclose(scene.analyze(jaxda.EnSRF), joint[:, 8:], **EXACT)


twin = functools.cache(lambda: jax.device_get(lorenz96_twin(6)))


def run(method, observations=None, **options):
    model, truth, default = twin()
    members = truth[0] + np.random.default_rng(0).normal(size=(8, 40))
    prior = jaxda.Gaussian(truth[0], Diagonal(std=1.0), members=members)
    observations = default if observations is None else observations
    result = jaxda.assimilate(method, model, observations, prior, key=KEY, **options)
    return jax.device_get(result)


def letkf(**options):
    return jaxda.LETKF(members=8, localization=jaxda.Localization(Ring(40), **options))


@pytest.mark.parametrize("make", [jaxda.ETKF, jaxda.EnKF])
def test_an_unbounded_radius_changes_nothing(make):
    options = {"members": 8, "inflation": 1.1, "rotate": True}
    local = run(make(localization=jaxda.Localization(Ring(40), half_width=np.inf), **options))
    whole = run(make(**options))
    assert_allclose(local.analysis, whole.analysis, **EXACT)
    assert_allclose(local.log_likelihood, whole.log_likelihood, **EXACT)


@pytest.mark.parametrize("make", [jaxda.LETKF, jaxda.EnKF])
def test_a_moving_network_equals_a_fixed_one_with_gaps(make):
    values = np.asarray(twin()[2].values)
    sites = np.array([np.random.default_rng(t).permutation(40)[:10] for t in range(6)])
    locations = sites[..., None].astype(float)
    locations[2, 3] = np.nan
    gappy = np.full_like(values, np.nan)
    np.put_along_axis(gappy, sites, np.take_along_axis(values, sites, 1), 1)
    gappy[2, sites[2, 3]] = np.nan
    steps, error = np.arange(1, 7), Diagonal(std=1.0)
    moving = jaxda.Observations(
        np.take_along_axis(values, sites, 1),
        steps,
        lambda x, where: x[where],
        error=error,
        locations=locations,
        context=sites,
    )
    fixed = jaxda.Observations(gappy, steps, error=error, locations=np.arange(40))
    method = make(members=8, localization=jaxda.Localization(Ring(40), half_width=3.0))
    with pytest.warns(jaxda.AssimilationWarning, match="1 observed values have no location"):
        result = run(method, moving, save=("analysis", "used"))
    times = 6 if make is jaxda.LETKF else 1  # perturbations go by slot
    assert_allclose(result.analysis[:times], run(method, fixed).analysis[:times], **EXACT)
    assert np.argwhere(~result.saved["used"]).tolist() == [[2, 3]]


def test_lists_cut_short_are_reported():
    with pytest.warns(jaxda.AssimilationWarning, match="cut short in 6 of 6"):
        limited = run(letkf(half_width=3.0, max_observations=5))
    assert limited.diagnostics["truncated"].tolist() == [40] * 6
    with pytest.warns(jaxda.AssimilationWarning, match="cut short"):
        bounded = run(letkf(half_width=3.0, cutoff=2.0))
    assert_allclose(limited.analysis, bounded.analysis, **EXACT)


def test_a_half_width_that_was_changed_gets_the_search_that_it_needs():
    changed = eqx.tree_at(
        lambda method: method.localization.half_width, letkf(half_width=1.0), jax.numpy.array(3.0)
    )
    assert_allclose(run(changed).analysis, run(letkf(half_width=3.0)).analysis, **EXACT)


def test_settings_may_be_jax_arrays_that_a_trace_closes_over():
    width, size = jax.numpy.array(1.5), jax.numpy.array(8)

    def build():
        local = jaxda.Localization(Ring(size), half_width=width, max_observations=size)
        boxes = jaxda.OptimalInterpolation(radius=width)
        assert (local.cutoff, local.max_observations, boxes.radius) == (3, 8, 1.5)

    jax.eval_shape(build)


def test_the_search_is_not_repeated():
    first, observations = run(letkf(half_width=3.0)), twin()[2]
    searches, later = _find.cache_info().misses, observations.take(np.arange(6), np.arange(7, 13))
    with warnings.catch_warnings(action="ignore"):  # these values are of earlier steps
        run(letkf(half_width=3.0), later, start=first.final_state)
    assert _find.cache_info().misses == searches


def test_a_localized_smoother_ends_at_its_filter_and_improves_on_it():
    filtered = run(letkf(half_width=3.0)).analysis
    smoothed = run(jaxda.EnsembleSmoother(letkf(half_width=3.0), lag=3)).analysis
    truth = twin()[1][1:]
    assert_allclose(smoothed[-1], filtered[-1], **EXACT)
    assert np.mean((smoothed - truth)[:3] ** 2) < 0.8 * np.mean((filtered - truth)[:3] ** 2)


def test_what_cannot_be_localized_is_refused():
    values, error = np.zeros((1, 40)), Diagonal(std=1.0)
    with pytest.raises(ValueError, match="pass locations="):
        run(letkf(half_width=3.0), jaxda.Observations(values, [1], error=error))
    with pytest.raises(ValueError, match="and then a height"):
        run(letkf(half_width=3.0, vertical_half_width=1.0, levels=0.0))
    with pytest.raises(ValueError, match="no leaf of the state"):
        run(jaxda.LETKF(members=4, localization=jaxda.Localization(Ring(30), half_width=1.0)))
    with pytest.raises(ValueError, match="reshape or transpose"):
        run(jaxda.LETKF(members=4, localization=jaxda.Localization(Box((4, 5)), half_width=1.0)))
    with pytest.raises(ValueError, match="GB.*lower the half_width"):
        size = 200_000
        everywhere = jaxda.Localization(Ring(size), half_width=np.inf)
        jaxda.assimilate(
            jaxda.LETKF(members=4, localization=everywhere),
            None,
            jaxda.Observations(np.zeros((1, size)), [0], error=error, locations=np.arange(size)),
            jaxda.Gaussian(np.zeros(size), error),
        )
    with pytest.raises(TypeError, match="concrete cutoff="):
        jax.jit(lambda width: jaxda.Localization(Ring(4), half_width=width))(1.0)


def test_lists_of_very_unequal_lengths_are_not_padded_to_the_longest(monkeypatch):
    monkeypatch.setattr("jaxda.filters.chunks._MANY_PAIRS", 0)
    rng, n, N = np.random.default_rng(0), 500, 4
    sites = np.r_[rng.integers(3, size=150), rng.integers(100, 240, size=150), 400]
    members, values = rng.normal(size=(N, n)), rng.normal(size=len(sites))
    observations = jaxda.Observations(
        [values], [0], lambda x: x[sites], error=Diagonal(std=2.0), locations=sites
    )
    local = jaxda.Localization(jaxda.grids.Ring(n), half_width=5.0)
    method = jaxda.LETKF(members=N, localization=local)
    prior = jaxda.Gaussian(np.zeros(n), Diagonal(std=1.0), members=members)
    problem = make_problem(None, observations, prior)
    held = sum(x.nbytes for x in jax.tree.leaves(method.prepare(problem, observations)))
    assert held < 12 * n * 150 / 2

    found = jaxda.assimilate(method, None, observations, prior).analysis[0]
    mean, X = members.mean(axis=0), members - members.mean(axis=0)
    for point in range(n):
        apart, Y = np.abs(sites - point), X[:, sites]
        weighted = Y * taper(np.minimum(apart, n - apart) / 5) / 4
        w = np.linalg.solve((N - 1) * np.eye(N) + weighted @ Y.T, weighted @ (values - mean[sites]))
        assert_allclose(found[point], mean[point] + X[:, point] @ w, atol=1e-9)
