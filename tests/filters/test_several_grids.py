"""Fields on their own grids, against dense NumPy written from the definitions."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import taper
from scipy.linalg import sqrtm

import jaxda
from jaxda.arguments.layout import Layout
from jaxda.covariances import Diagonal
from jaxda.envar.localization import closest_gaussian
from jaxda.grids import Box, LatLon, Points, Ring

N, SLOTS, WIDTH, DEPTH = 6, 7, 1.3, 1.2
EXACT = {"rtol": 0, "atol": 1e-9}
UNIT, LEVELS = Diagonal(std=1.0), np.array([0.0, 1.5])
CENTERS, FACES = Box((3, 5), periodic=False), Box((3, 6), periodic=False, origin=(0, -0.5))
WELLS = Points([[0.2, 0.1], [1.7, 3.9], [2.0, 1.0]])
# Two fields share a grid, with another between them. "z" is complex, and has two levels.
GRIDS = {"a": None, "h": CENTERS, "u": FACES, "wells": WELLS, "z": CENTERS}
SHAPES = {"a": (2,), "h": (3, 5), "u": (2, 3, 6), "wells": (3,), "z": (2, 2, 3, 5)}
HEIGHTS = {"a": None, "h": 0.5, "u": LEVELS, "wells": 1.0, "z": LEVELS + 1}
SIZES = [int(np.prod(shape)) for shape in SHAPES.values()]

RNG = np.random.default_rng(0)
MEMBERS, H = RNG.normal(size=(N, sum(SIZES))), RNG.normal(size=(SLOTS, sum(SIZES))) / 5
VALUES, SITES = RNG.normal(size=(2, SLOTS)), RNG.uniform(0, [2, 4, 2], (2, SLOTS, 3))


def as_state(flat):
    parts = np.split(flat, np.cumsum(SIZES)[:-1], axis=-1)
    state = {k: x.reshape(len(x), *SHAPES[k]) for k, x in zip(SHAPES, parts, strict=True)}
    return state | {
        "z": state["z"][:, 0] + 1j * state["z"][:, 1],
        "wet": np.ones((len(flat), 5), bool),
    }


def as_vector(state):
    leaves = [state[name] for name in ("a", "h", "u", "wells")] + [state["z"].real, state["z"].imag]
    return jax.numpy.concatenate([x.ravel() for x in leaves])


def weights(sites, width=WIDTH):
    """From each variable, and then from each site, to each site."""

    def toward(points, height):
        apart = np.linalg.norm(points[:, None] - sites[:, :2], axis=-1)
        return taper(apart / width) * taper((height - sites[:, 2]) / DEPTH)

    slices = [("h", 0.5), *(("u", z) for z in LEVELS), ("wells", 1.0)]
    slices += 2 * [("z", z) for z in LEVELS + 1]
    rows = [toward(GRIDS[name].points, height) for name, height in slices]
    return np.vstack([np.ones((2, SLOTS)), *rows]), toward(sites[:, :2], sites[:, 2:])


def by_points(members, time, width=WIDTH, past=None):
    """The ETKF of each variable on its own, applied to the `past` members if there are any."""
    Y, d = (members - members.mean(axis=0)) @ H.T, VALUES[time] - H @ members.mean(axis=0)
    members, columns = members if past is None else past, []
    for x, w in zip(members.T, weights(SITES[time], width)[0], strict=True):
        P = np.linalg.inv((N - 1) * np.eye(N) + Y * w @ Y.T)
        columns.append(x.mean() + (P @ (Y * w) @ d + sqrtm((N - 1) * P)) @ (x - x.mean()))
    return np.column_stack(columns)


def still(state, k):
    return state


def operator(state):
    return H @ as_vector(state)


def run(make, times=1, width=WIDTH, **options):
    local = jaxda.Localization(
        GRIDS, half_width=width, cutoff=3.0, vertical_half_width=DEPTH, levels=HEIGHTS
    )
    sites = SITES[0] if times == 1 else SITES
    y = jaxda.Observations(VALUES[:times], np.arange(times), operator, error=UNIT, locations=sites)
    members = as_state(MEMBERS)
    prior = jaxda.Gaussian({k: x[0] for k, x in members.items()}, UNIT, members=members)
    options = {"key": jax.random.key(0), "save": ("analysis", "ensemble")} | options
    return jaxda.assimilate(make(members=N, localization=local), still, y, prior, **options)


def last_members(result):
    return jax.vmap(as_vector)({k: x[-1] for k, x in result.saved["ensemble"].items()})


@pytest.mark.parametrize("devices", [None, 2])
def test_the_letkf_is_an_etkf_at_each_point_of_each_grid(devices):
    result = run(jaxda.LETKF, times=2, devices=devices and jax.devices()[:devices])
    assert_allclose(last_members(result), by_points(by_points(MEMBERS, 0), 1), **EXACT)


@pytest.mark.long
def test_the_smoother_localizes_earlier_states_on_their_grids():
    result = run(lambda **options: jaxda.EnsembleSmoother(jaxda.LETKF(**options), lag=1), times=2)
    first = by_points(MEMBERS, 0)
    found = as_vector({k: x[0] for k, x in result.analysis.items()})
    assert_allclose(found, by_points(first, 1, past=first).mean(axis=0), **EXACT)


@pytest.mark.long
def test_the_gradient_in_the_half_width():
    slope = jax.jit(jax.grad(lambda c: (last_members(run(jaxda.LETKF, width=c)) ** 2).sum()))(WIDTH)
    above, below = ((by_points(MEMBERS, 0, WIDTH + h) ** 2).sum() for h in (1e-5, -1e-5))
    assert_allclose(slope, (above - below) / 2e-5, rtol=1e-6)


def test_batch_filters_use_one_schur_product_over_all_grids():
    (to_state, among), mean = weights(SITES[0]), MEMBERS.mean(axis=0)
    X = MEMBERS - mean
    Y = X @ H.T
    cross, S = to_state * (X.T @ Y) / (N - 1), np.eye(SLOTS) + among * (Y.T @ Y) / (N - 1)
    mean = mean + cross @ np.linalg.solve(S, VALUES[0] - H @ mean)
    expected = mean + X - (cross @ np.linalg.solve(S + sqrtm(S), Y.T)).T
    found = last_members(run(functools.partial(jaxda.EnSRF, serial=False)))
    assert_allclose(found[:, 2:], expected[:, 2:], **EXACT)
    assert_allclose(last_members(run(jaxda.EnKF)).mean(axis=0)[2:], mean[2:], **EXACT)


def test_the_serial_filter_tapers_each_gain_on_each_grid():
    joint = np.hstack([MEMBERS @ H.T, MEMBERS])
    for j, w in enumerate(np.vstack(weights(SITES[0])[::-1]).T):
        mean, total = joint.mean(axis=0), joint[:, j].var(ddof=1) + 1
        X = joint - mean
        K = w * (X.T @ X[:, j]) / (N - 1) / total
        joint = joint + K * (VALUES[0, j] - mean[j]) - np.outer(X[:, j], K) / (1 + total**-0.5)
    assert_allclose(last_members(run(jaxda.EnSRF)), joint[:, SLOTS:], **EXACT)


LATITUDES, LONGITUDES = np.arange(40.0, 44), np.arange(5.0)


@pytest.mark.parametrize(
    ("a", "b", "width", "tolerance"),
    [
        (CENTERS, FACES, 2.0, 1e-9),
        (Ring(20), Ring(20, origin=0.5), 2.0, 1e-9),
        (CENTERS, WELLS, 2.0, 1e-9),
        (LatLon(LATITUDES, LONGITUDES), LatLon(LATITUDES, LONGITUDES[1:] - 0.5), 600.0, 0.01),
    ],
)
def test_the_hybrid_localizes_across_grids_by_one_gaussian(a, b, width, tolerance):
    like = {"a": np.zeros(a.shape), "b": np.zeros(b.shape), "p": np.zeros(())}
    local = jaxda.Localization({"a": a, "b": b, "p": None}, half_width=width)
    matrix = jax.jit(lambda C: C.prepare(like).to_matrix())(closest_gaussian(local, Layout(like)))
    points = np.vstack([a.points, b.points])
    expected = np.exp(-(a.distance(points[:, None], points) ** 2) / (0.6 * width**2))
    assert_allclose(matrix[:-1, :-1], expected, rtol=0, atol=tolerance)
    assert_allclose(np.diag(matrix), 1, atol=1e-9)


@pytest.mark.long
def test_hybrid_4dvar_gives_the_blue_of_that_localization():
    rng, sizes = np.random.default_rng(1), [CENTERS.size]
    members = rng.normal(size=(N, CENTERS.size + FACES.size))
    members -= members.mean(axis=0)
    h, u = np.split(members, sizes, axis=1)
    given = {"h": h.reshape(N, 3, 5), "u": u.reshape(N, 3, 6)}
    prior = jaxda.Gaussian({k: 0 * x[0] for k, x in given.items()}, UNIT, members=given)
    y = jaxda.Observations([[1.0]], [1], lambda x: x["h"][0, :1], error=UNIT, locations=[[0, 0]])
    local = jaxda.Localization({"h": CENTERS, "u": FACES}, half_width=2.0)
    method = jaxda.HybridFourDVar(window=1, ensemble=jaxda.LETKF(members=N, localization=local))
    found = jaxda.assimilate(method, still, y, prior, key=jax.random.key(0)).analysis
    squares = (np.vstack([CENTERS.points, FACES.points]) ** 2).sum(axis=1)
    column = (np.cov(members.T)[0] * np.exp(-squares / 2.4) + (squares == 0)) / 2
    assert_allclose(np.append(found["h"], found["u"]), column / (column[0] + 1), atol=1e-6)


def prepare(grids, shapes, make=jaxda.LETKF):
    state = {name: np.zeros(shape) for name, shape in shapes.items()} | {"wet": np.ones(99, bool)}
    y = jaxda.Observations([[1.0]], [0], lambda x: x["h"][0, :1], error=UNIT, locations=[[1, 1]])
    method = make(members=4, localization=jaxda.Localization(grids, half_width=1.0))
    prior, key = jaxda.Gaussian(state, UNIT), jax.random.key(0)
    return jaxda.assimilate(method, None, y, prior, key=key)


@pytest.mark.parametrize(
    ("grids", "message"),
    [
        ({"h": CENTERS}, "nothing is given for the state's leaf 'u'"),
        ({"h": CENTERS, "u": FACES, "v": FACES}, "no leaf 'v'"),
        ({"h": CENTERS, "u": CENTERS}, r"'u' of shape \(3, 6\) is no field"),
        ({"h": CENTERS, "u": Ring(6)}, "cannot be on both"),
        (CENTERS, "'u'.*looks like a field.*own grid"),
    ],
)
def test_grids_that_do_not_match_the_state_are_refused(grids, message):
    with pytest.raises(ValueError, match=message):
        prepare(grids, {"h": (3, 5), "u": (3, 6)})


def test_a_schur_product_needs_one_distance():
    with pytest.raises(ValueError, match="agree on distances"):
        prepare({"h": Box((3, 5)), "u": Box((3, 6))}, {"h": (3, 5), "u": (3, 6)}, jaxda.EnKF)


@pytest.mark.parametrize(
    ("grid", "fields", "parameters"),
    [
        (
            Box((30, 30)),
            [(31, 30), (4, 29, 29), (30, 31, 2), (15, 16), (930,)],
            [(), (30,), (8, 8)],
        ),
        (Ring(40), [(41,), (3, 39), (20,), (70,)], [(), (3,), (12,), (16, 3)]),
        (Ring(4), [(5,)], [(2,), (3,)]),
    ],
)
def test_with_one_grid_only_what_is_unlike_a_field_is_a_parameter(grid, fields, parameters):
    local = jaxda.Localization(grid, half_width=1.0)
    for shape in parameters:
        assert local.fields(Layout({"h": np.zeros(grid.shape), "p": np.zeros(shape)}))[1] is None
    for shape in fields:
        with pytest.raises(ValueError, match="'p'.*looks like a field"):
            local.fields(Layout({"h": np.zeros(grid.shape), "p": np.zeros(shape)}))


def test_an_augmented_state_may_have_many_parameters():
    state = {"parameters": {"weights": np.zeros(25)}, "state": np.zeros(40)}
    weights, field = jaxda.Localization(Ring(40), half_width=1.0).fields(Layout(state))
    assert weights is None and field.grid.size == 40
