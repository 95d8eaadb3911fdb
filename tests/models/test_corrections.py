"""Corrections on grids, against SciPy and NumPy."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen, nnx
from numpy.testing import assert_allclose
from scipy import ndimage

import jaxda
from jaxda import learning
from jaxda.arguments.picks import weights, with_values
from jaxda.covariances import Diagonal
from jaxda.grids import Box, Curvilinear, GaussianGrid, LatLon, Ring
from jaxda.models import (
    EULER,
    ODE,
    Adjusted,
    ColumnNetwork,
    Conserving,
    Convolution,
    Forced,
    Hybrid,
)

KEY = jax.random.key(0)
BOX = Box((4, 5), periodic=(True, False))
SPHERE = LatLon([-60.0, 10.0, 45.0], [0.0, 90.0, 180.0, 270.0])
run = eqx.filter_jit(lambda function, *arguments: function(*arguments))


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def sample(grid):
    return {"a": 3 + 2 * normal(6, 2, *grid.shape), "b": normal(6, *grid.shape, seed=1) - 1}


def first(data):
    return jax.tree.map(lambda x: x[0], data)


def trained(tree, part=""):
    """With random weights."""
    found = weights(tree, [part]).items()
    return with_values(tree, {n: 0.4 * normal(*x.shape, seed=i) for i, (n, x) in enumerate(found)})


def standardized(data):
    """The first state's channels, and their spreads."""
    x = np.concatenate([data["a"], data["b"][:, None]], axis=1)
    axes = (0, *range(2, x.ndim))
    spread = x.std(axes, keepdims=True)
    return ((x - x.mean(axes, keepdims=True)) / spread)[0], spread[0]


def persist(x, k):
    return x


@pytest.mark.parametrize(
    "grid, radius",
    [(Ring(3), 4), (BOX, 1), (Box((3, 4, 3), periodic=(False, True, False)), 1)],
)
def test_a_convolution_is_scipys_and_wraps_only_periodic_axes(grid, radius):
    data = sample(grid)
    fresh = Convolution(grid, first(data), data, key=KEY, radius=radius, width=4, depth=1)
    correction = trained(fresh)

    def layer(x, kernels, biases):
        for axis, wraps in enumerate(grid.periodic, start=1):
            halo = [(radius, radius) if i == axis else (0, 0) for i in range(x.ndim)]
            x = np.pad(x, halo, "wrap" if wraps else "constant")
        inner = (slice(radius, -radius),) * len(grid.shape)
        sums = [sum(map(ndimage.correlate, x, kernel))[inner] for kernel in kernels]
        return np.stack([each + bias for each, bias in zip(sums, biases, strict=True)])

    (x, spread), layers = standardized(data), correction.network
    hidden = np.tanh(layer(x, layers.weights[0], layers.biases[0]))
    expected = 0.01 * spread * layer(hidden, layers.weights[1], layers.biases[1])
    found = run(correction, first(data))
    chex.assert_trees_all_close(found, {"a": expected[:2], "b": expected[2]}, rtol=1e-9)
    assert not any(x.any() for x in jax.device_get(run(fresh, first(data))).values())

    def rolled(tree):
        axis = grid.periodic.index(True) - len(grid.shape)
        return jax.tree.map(lambda x: np.roll(x, 1, axis), tree)

    chex.assert_trees_all_close(run(correction, rolled(first(data))), rolled(found), rtol=1e-9)


def test_staggered_fields_are_neighbors_by_index_and_passive_ones_are_only_read():
    faces = Box((4, 6), periodic=(True, False), origin=(0, -0.5))
    state = {"h": normal(4, 5), "u": normal(4, 6), "depth": normal(4, 5, seed=2), "c": np.ones(2)}
    prior = jaxda.Gaussian(state, Diagonal(std=1.0), passive=lambda s: s["depth"])
    correction = Convolution({"h": BOX, "u": faces, "c": None}, prior, depth=0, size=1.0)
    assert correction.sizes == (3, 2)
    kernel = np.zeros((2, 3, 3, 3))  # of the channels depth, h and u
    kernel[0, 2, 1, 1:], kernel[1, 0, 1, 0] = [-1, 1], 1
    found = run(eqx.tree_at(lambda c: c.network.weights[0], correction, kernel), state)
    assert_allclose(found["h"], np.diff(state["u"]) / state["u"].std())
    depth = (state["depth"] - state["depth"].mean()) / state["depth"].std()
    assert_allclose(found["u"], np.pad(depth, [(0, 0), (1, 0)]))
    assert found["depth"] is None and found["c"] is None


def test_a_column_is_given_its_forcing_its_latitude_and_its_local_time():
    data, forcing = sample(SPHERE), {"ice": normal(9, 3, 4, seed=3), "sun": normal(9, seed=4)}
    correction = ColumnNetwork(
        SPHERE,
        first(data),
        data,
        dt=1800,
        hour=3,
        forcing=forcing,
        outputs="a",
        size=[1, 10],
        depth=0,
    )
    correction = trained(correction)
    found = run(Forced(Hybrid(persist, correction, corrects="step"), forcing), first(data), 7)
    ice, sun = ((x - x.mean()) / x.std() for x in forcing.values())
    local = 3 + 3.5 + 6  # hours, at 90 degrees east
    north, noon = np.radians(45), 2 * np.pi * (local - 12) / 24
    place = np.sin(north), np.cos(north), np.cos(north) * np.cos(noon), np.cos(north) * np.sin(noon)
    column = [*standardized(data)[0][:, 2, 1], ice[7, 2, 1], sun[7], *place]
    expected = correction.network.weights[0] @ np.array(column) + correction.network.biases[0]
    assert_allclose((found["a"] - data["a"][0])[:, 2, 1], np.array([1, 10]) * expected)
    assert (found["b"] == data["b"][0]).all()


def built(kind, data):
    """A trained model of each kind, which conserves if it can."""
    if kind == "adjusted":
        model = Adjusted(
            lambda x, k, p: jax.tree.map(lambda x: p["rate"] * x, x),
            first(data),
            data,
            parameters={"rate": 0.5},
            key=KEY,
            width=2,
        )
        return trained(model, "network")
    options = {"key": KEY, "width": 2, "depth": 1}
    if kind == "column":
        correction = ColumnNetwork(SPHERE, first(data), data, dt=600, **options)
    else:
        correction = Convolution(Box(SPHERE.shape), first(data), data, **options)
    physics = ODE(lambda x, t: jax.tree.map(jnp.negative, x), dt=1.0, integrator=EULER)
    return Hybrid(physics, trained(Conserving(correction)))


KINDS = ["convolution", "column", "adjusted"]


@pytest.mark.parametrize("kind", KINDS)
def test_results_do_not_depend_on_units_even_in_float32_with_constant_levels(kind):
    def stepped(a, b):
        data = sample(SPHERE)
        data["a"][:, 0], data["b"][:] = 0, 7
        data = {"a": np.float32(a * data["a"]), "b": np.float32(b * data["b"])}
        state = {"a": data["a"][0] + np.float32(a), "b": data["b"][0] * np.float32(1.5)}
        found = run(built(kind, data), state, 3)
        assert found["a"].dtype == np.float32
        return np.asarray(found["a"]) / a, np.asarray(found["b"]) / b

    chex.assert_trees_all_close(stepped(1e10, 1e-10), stepped(1, 1), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_match_finite_differences_in_both_modes_and_lower_for_accelerators(kind):
    data = sample(SPHERE)
    model = built(kind, data)
    point = weights(model, ["network"]), first(data)
    direction = jax.tree.map(lambda x: normal(*x.shape, seed=5), point)

    def loss(model, state):
        return sum(jnp.sum(jnp.sin(30 * x)) for x in model(state, 3).values())

    @jax.jit
    def along(h):
        def moved(h):
            values, state = jax.tree.map(lambda x, dx: x + h * dx, point, direction)
            return loss(with_values(model, values), state)

        return jax.jvp(moved, (h,), (1.0,))

    gradient = jax.jit(jax.grad(loss, (0, 1)))
    of_model, of_state = jax.device_get(gradient(model, first(data)))
    pairs = map(jax.tree.leaves, ((weights(of_model, ["network"]), of_state), direction))
    slope = (along(1e-7)[0] - along(-1e-7)[0]) / 2e-7
    assert_allclose([sum(map(np.vdot, *pairs)), along(0.0)[1]], slope, rtol=1e-5)
    moving = [x for x in jax.tree.leaves(of_model.network) if x.any()]
    assert len(moving) <= len(point[0])  # no scaling has a gradient
    single = jax.tree.map(np.float32, (model, first(data)))
    assert jax.export.export(gradient, platforms=["cuda", "tpu"])(*single).platforms


def test_land_is_neither_read_nor_corrected_nor_counted():
    data, sea = sample(BOX), normal(4, 5, seed=7) > -0.5
    gappy = jax.tree.map(lambda x: np.where(sea, x, np.nan), data)
    options = {"key": KEY, "width": 2, "depth": 1}
    by_data = trained(Conserving(Convolution(BOX, first(gappy), gappy, **options)))
    by_mask = trained(Conserving(Convolution(BOX, first(data), data, mask=sea, **options)))
    found = jax.device_get(run(by_data, first(gappy)))
    chex.assert_trees_all_close(found, run(by_mask, first(data)))
    assert not found["b"][~sea].any() and found["b"][sea].all() and abs(found["b"].sum()) < 1e-14
    gradient = jax.jit(jax.grad(lambda c, x: jnp.sum(c(x)["b"] ** 2), (0, 1)))
    chex.assert_tree_all_finite(jax.device_get(gradient(by_data, first(gappy))))


def test_any_correction_can_keep_a_total():
    grid = GaussianGrid(3, 4)
    state, sea = first(sample(grid)), normal(3, 4, seed=7) > -0.5
    area, mass = np.array([[5.0], [8.0], [5.0]]), np.array([1.0, 3.0])[:, None, None]

    def conserved(**options):
        return jax.device_get(run(Conserving(lambda x: x, grid, **options), state))

    found = conserved(total="level", variables="a", mask=sea)
    means = (area * sea * state["a"]).sum((1, 2), keepdims=True) / (area * sea).sum()
    chex.assert_trees_all_close(found, {"a": sea * (state["a"] - means), "b": state["b"]})
    found = conserved(weights={"a": mass})
    assert_allclose([(area * mass * found["a"]).sum(), (area * found["b"]).sum()], 0, atol=1e-11)
    found = conserved(total="joint", weights={"a": mass, "b": -1e3})
    assert_allclose((area * mass * found["a"]).sum(), 1e3 * (area * found["b"]).sum())
    assert_allclose(
        (state["a"] - found["a"]) * 2, (state["b"] - found["b"])[None].repeat(2, 0) * -1e3
    )


class Linen(linen.Module):
    @linen.compact
    def __call__(self, x):
        return linen.Dense(3, param_dtype=float)(x)


@pytest.mark.parametrize("library", ["equinox", "linen", "NNX"])
def test_a_network_of_any_library_takes_the_place_of_ours_and_starts_at_zero(library):
    data = sample(SPHERE)
    state, (x, _), box = first(data), standardized(data), Box(SPHERE.shape)
    if library == "equinox":
        network = eqx.nn.Conv2d(3, 3, 1, key=KEY)
        correction = Convolution(box, state, data, size=1.0, network=network, channels="first")
        changed = eqx.tree_at(lambda c: c.network.weight, correction, network.weight + 1)
    elif library == "linen":
        network = Linen().bind({"params": {"Dense_0": {"kernel": np.eye(3), "bias": np.ones(3)}}})
        correction = Convolution(box, state, data, size=1.0, network=network)
        name = "network.variables.params.Dense_0.kernel"
        changed = with_values(correction, {name: np.eye(3) + 1})
    else:
        network = nnx.Linear(5, 3, param_dtype=float, rngs=nnx.Rngs(0))
        changed = correction = ColumnNetwork(
            SPHERE, state, data, dt=None, size=1.0, network=network
        )
    assert len(weights(correction, [""])) == 2
    chex.assert_trees_all_equal(run(Hybrid(persist, correction, corrects="step"), state, 0), state)
    model = Hybrid(persist, changed, corrects="step")
    if library == "NNX":
        network.kernel[...] += np.array([[1.0], [1], [1], [0], [0]])
    assert_allclose(run(model, state, 0)["b"], state["b"] + x.sum(0))


def test_a_file_restores_the_scaling_and_the_rate_but_not_the_hour(tmp_path):
    data, path = sample(SPHERE), tmp_path / "column.npz"
    state = first(data)

    def hybrid(data, step, **options):
        correction = ColumnNetwork(SPHERE, state, data, **{"dt": 3600, "depth": 0, **options})
        return Hybrid(ODE(lambda x, t: x, dt=step), correction)

    model = trained(hybrid(data, 0.1), "network")
    learning.save(path, model.network)
    other = hybrid(None, 0.5, hour=6)
    other = Hybrid(other.physics, learning.load(path, other.network))
    expected = run(Hybrid.correction, model, state, 6)
    chex.assert_trees_all_close(run(Hybrid.correction, other, state, 0), expected)
    per_step = run(trained(ColumnNetwork(SPHERE, state, data, dt=3600, depth=0)), state, 6)
    assert_allclose(expected["a"] * 0.1, per_step["a"])
    for options in {"dt": 60}, {"outputs": "a"}, {"activation": jnp.sin}:
        with pytest.raises(ValueError, match="another architecture"):
            learning.load(path, hybrid(data, 0.1, **options).network)


def test_increments_set_the_size_of_each_level():
    data = sample(BOX)
    steps = {"a": np.ones((3, 2, 4, 5)) * np.array([2, -5])[:, None, None]}
    correction = Convolution(BOX, first(data), increments=steps, size={"b": 7}, depth=0)
    correction = eqx.tree_at(lambda c: c.network.biases[0], correction, np.ones(3))
    found = run(Hybrid.correction, Hybrid(ODE(persist, dt=0.1), correction), first(data))
    assert_allclose([*found["a"][:, 0, 0], found["b"][0, 0]], [2, 5, 7])


STATE = first(sample(BOX))
FINE = {"grid": {"a": BOX, "b": Box((8, 10), 0.5)}, "state": STATE | {"b": normal(8, 10)}}


@pytest.mark.parametrize(
    "options, message",
    [
        ({"state": STATE | {"b": np.zeros((4, 5))}}, "'b' of the state is zero throughout"),
        ({"state": STATE | {"b": np.full((4, 5), np.nan)}}, "'b' of the state has no finite"),
        ({"state": STATE | {"b": 1j * STATE["b"]}}, "'b' of the state is complex"),
        ({"state": STATE | {"b": normal(4, 6)}}, "'b' of the state.*looks like a field"),
        ({"data": {"a": normal(3, 4, 5)}}, r"data must hold 'a' with \(2, 4, 5\)"),
        ({"forcing": {"wind": normal(9, 5, 4)}}, "'wind' of the forcing.*looks like a field"),
        ({"outputs": "c"}, "outputs names 'c'"),
        ({"outputs": "b", "passive": lambda s: s["b"]}, "'b' of the state is passive"),
        ({"size": {"a": [1, 2, 3]}}, "one for each level"),
        ({"mask": np.ones((5, 4))}, "mask of shape"),
        ({"depth": 1}, "give key="),
        ({"network": lambda x: x[..., :2]}, r"to one of shape \(4, 5, 3\).*gives \(4, 5, 2\)"),
        ({"network": lambda x: x @ np.ones((7, 3))}, r"of shape \(4, 5, 3\).*fails"),
        ({"grid": {"a": BOX}}, "'b' of the state needs a grid"),
        ({"grid": GaussianGrid(4, 5)}, "use ColumnNetwork"),
        (FINE, "may only be staggered"),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Convolution(**{"grid": BOX, "state": STATE, "depth": 0, **options})


def test_misuse_is_refused():
    correction = Convolution(BOX, STATE, depth=0, forcing={"rain": normal(9)})
    model = Hybrid(persist, correction, corrects="step")
    bent = Curvilinear(*np.meshgrid(np.arange(4.0), np.arange(5.0), indexing="ij"))
    for message, function in {
        r"Forced\(hybrid, forcing\)": lambda: model(STATE, 0),
        "built for 'rain' of the forcing": lambda: Forced(model, {"snow": normal(9)})(STATE, 0),
        "built for 'a' of the state": lambda: correction(STATE | {"a": STATE["b"]}),
        "one grid on the sphere": lambda: ColumnNetwork(BOX, STATE, dt=None),
        "areas of .* are unknown": lambda: Conserving(lambda x: x, bent)(STATE),
        "needs the grid": lambda: Conserving(lambda x: x, total="level"),
        "not None": lambda: Hybrid(persist, lambda x: None, corrects="step")(STATE, 0),
    }.items():
        with pytest.raises(ValueError, match=message):
            jax.eval_shape(function)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.eval_shape(lambda state: Convolution(BOX, state, depth=0), STATE)


def test_weights_that_may_go_by_level_or_along_the_grid_are_refused():
    conserving = jaxda.models.Conserving(lambda x: x, jaxda.grids.Box((4, 3)), weights=[1, 2, 3])
    with pytest.raises(ValueError, match=r"by level or along the grid.*\(3, 1, 1\)"):
        conserving(np.ones((3, 4, 3)))
