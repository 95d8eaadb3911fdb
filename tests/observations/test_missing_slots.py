"""Whatever stands in a missing slot changes nothing: each case against the slot's removal."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxda
from jaxda.arguments.layout import Layout
from jaxda.covariances import SOAR, BlockDiagonal, Dense, Diagonal, Homogeneous, Sum
from jaxda.grids import LatLon, Ring
from jaxda.observations import (
    AmbiguousWind,
    BackgroundCheck,
    GaussianPlusFlat,
    Huber,
    Interpolation,
)
from jaxda.observations.batch import Batch
from jaxda.observations.derivatives import confined
from jaxda.static import blue, least_squares

nan = np.nan
UNIT = Diagonal(std=1.0)
X = np.array([0.0, 0.0, -2.0])


def sound(x, a):
    """Every variable feeds an observed slot too, and some of the coefficients are zero."""
    return jnp.stack([x[0] * x[1] + a * x[0], jnp.sin(a * x[1]) + x[0] ** 2, x[2] ** 2 / a])


def spoiled(x, a):
    calm = jnp.sqrt(x[0] ** 2 + x[1] ** 2)
    lost = [
        jnp.sqrt(a * x[2]),
        a * jnp.log(x[0]),
        calm * x[2],
        x[2] / x[1],
        jnp.exp(a * jnp.log(x[2])),
    ]
    return jnp.concatenate([sound(x, a), jnp.stack(lost)])


@pytest.mark.parametrize(
    ("wrap", "dtype"), [(lambda f: f, np.float64), (jax.jit, np.float32)], ids=["plain", "jitted"]
)
def test_derivatives_of_any_order_ignore_missing_slots(wrap, dtype):
    observed = np.arange(8) < 3

    def guarded(z):
        y = confined(lambda x: wrap(spoiled)(x, z[3]), z[:3], observed)
        return jnp.sum(jnp.where(observed, y - 1, 0) ** 2)

    def removed(z):
        return jnp.sum((sound(z[:3], z[3]) - 1) ** 2)

    def derivatives(f):
        def every(z):
            return jax.grad(f)(z), jax.hessian(f)(z), jax.jacrev(jax.grad(f))(z)

        return jax.jit(every)(np.append(X, 1.5).astype(dtype))

    tolerance = 100 * np.finfo(dtype).eps
    chex.assert_trees_all_close(
        derivatives(guarded), derivatives(removed), rtol=tolerance, atol=tolerance
    )


def test_an_observed_slot_without_a_derivative_is_not_hidden():
    def total(function):
        return lambda x: confined(function, x, np.ones(2, bool)).sum()

    x = np.array([0.0, 1.0])
    assert not np.isfinite(jax.grad(total(jnp.sqrt))(x)[0])
    assert not np.isfinite(jax.grad(total(jnp.log))(x)[0])
    assert not np.isfinite(jax.jacrev(jax.grad(total(lambda x: x**1.5)))(x)[0, 0])


def test_unusual_operators_keep_their_derivatives():
    @jax.custom_vjp
    def reverse_only(x):
        return x**2

    reverse_only.defvjp(lambda x: (x**2, x), lambda x, g: (2 * x * g,))
    bounds, x = jnp.array([np.inf, np.inf]), np.array([1.0, 2.0])
    for operator, expected in [
        (reverse_only, 2 * x),
        (jax.checkpoint(lambda x: jnp.minimum(x**2, bounds)), 2 * x),
        (lambda x: x + x / bounds, [1, 1]),
        (lambda x: x[jnp.argsort(-x)] * np.array([3, 5]), [5, 3]),
    ]:
        gradient = jax.grad(lambda x, f=operator: confined(f, x, np.ones(2, bool)).sum())(x)
        np.testing.assert_allclose(gradient, expected)


def test_a_loop_stores_no_copies_of_an_operators_matrix():
    def total(x, H):
        def step(x, _):
            return jnp.sin(x), confined(lambda x: H @ x**2, x, np.ones(7, bool))

        return jax.lax.scan(step, x, length=11)[1].sum()

    assert "[11,7,5]" not in str(jax.make_jaxpr(jax.grad(total))(np.ones(5), np.ones((7, 5))))


def operator(x, context, *, a, slots):
    whole = [x[0] * x[1] + a * x[0], x[1] * context[1], x[2] + x[0] ** 2]
    if slots > 3:
        whole += [jnp.sqrt(a * (x[2] - 50)) * context[3], jnp.log(0 * x[0]) * x[1]]
    return jnp.stack(whole)


def problem(a, slots):
    values = np.array([[1.0, 0.5, -0.3, nan, nan], [0.8, 0.7, 0.1, nan, nan]])
    std = np.array([[1.0, 0.7, 1.2, nan, -999], [0.9, 0.8, 1.1, 0, np.inf]])
    context = np.array([[0, 1.0, 0, nan, 0], [0, 1.2, 0, np.inf, 0]])
    observations = jaxda.Observations(
        values[:, :slots],
        [0, 1],
        jax.tree_util.Partial(lambda a, x, c: operator(x, c, a=a, slots=slots), a),
        error=Diagonal(std=a * np.nan_to_num(std[:, :slots], posinf=1e30)),
        context=context[:, :slots],
    )
    return observations, jaxda.Gaussian(a * jnp.array([0.4, 0.6, 0.2]), Diagonal(std=0.3 * a))


def cycled(method):
    def analyze(observations, prior):
        model, key = (lambda x, k: 0.9 * x), jax.random.key(0)
        return jaxda.assimilate(method, model, observations, prior, key=key).analysis

    return analyze


ANALYSES = {
    "4D-Var": cycled(jaxda.FourDVar(window=1)),
    "Kalman": cycled(jaxda.KalmanFilter()),
    "ETKF": cycled(jaxda.ETKF(members=4)),
    "3D-Var": cycled(jaxda.ThreeDVar()),
    "Gauss-Newton": cycled(jaxda.FourDVar(window=1, minimizer=jaxda.GaussNewton())),
    "PSAS": cycled(jaxda.PSAS()),
    "OI": cycled(jaxda.OptimalInterpolation()),
    "particles": cycled(jaxda.ParticleFilter(particles=20)),
    "blue": lambda observations, prior: blue(observations, prior).mean,
    "least squares": lambda observations, prior: least_squares(observations, prior.mean).mean,
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if name == "Kalman" else pytest.mark.long) for name in ANALYSES],
)
def test_a_method_and_its_gradient_ignore_missing_slots(name):
    def found(slots):
        def score(a):
            return jnp.sum(ANALYSES[name](*problem(a, slots)) ** 2)

        return jax.jit(jax.value_and_grad(score))(1.3)

    padded, removed = found(5), found(3)
    chex.assert_tree_all_finite(padded)
    chex.assert_trees_all_close(padded, removed, rtol=1e-6)


def log_density(error, values, **options):
    """At a fixed state, with the gradients in it and in the error's settings."""
    observations = jaxda.Observations([values], [0], error=error, **options)

    def at(inputs):
        x, kind = inputs
        batch = Batch(observations.values[0], (kind.at(0),), Layout(x)).screened(x)
        return batch.log_density(x) + jnp.sum(batch.residual(x) ** 2) / 3

    x = jnp.array([0.3, -2.0, 0.5, 0.1])[: len(values)]
    return eqx.filter_jit(eqx.filter_value_and_grad(at))((x, observations.types[0]))


def bordered(fill):
    return np.pad([[2.0, 0.5], [0.5, 1.0]], (0, len(fill)), constant_values=fill[0] if fill else 0)


ERRORS = {
    "std": lambda pad: Diagonal(std=[1.0, 2.0, *pad]),
    "variance": lambda pad: Diagonal(variance=[1.0, 2.0, *pad]),
    "Huber": lambda pad: Huber(std=[1.0, 2.0, *pad], threshold=[1.0, 0.5, *pad]),
    "flat": lambda pad: GaussianPlusFlat(
        std=[1.0, 2.0, *pad], probability=[0.1, 0.2, *pad], half_width=[4.0, 5.0, *pad]
    ),
    "wind": lambda pad: AmbiguousWind(std=[1.0, 2.0, *pad], alternative=[0.5, -1.0, *pad]),
    "dense": lambda pad: Dense(bordered(pad)),
    "scaled": lambda pad: Sum([Dense(bordered(pad))], [2.0]),
    "blocks": lambda pad: BlockDiagonal([Dense(bordered([])), *(Diagonal(std=[x]) for x in pad)]),
}


@pytest.mark.parametrize("name", ERRORS)
def test_the_error_of_a_missing_slot_is_ignored(name):
    value, (slope, _) = log_density(ERRORS[name]([]), [1.0, 2.0])
    fills = [[nan, nan], [np.inf, np.inf]]
    if name not in ("scaled", "blocks"):
        fills += [[0.0, 0.0], [-999.0, -999.0], [9.97e36, 9.97e36]]
    for pad in fills:
        found, gradients = log_density(ERRORS[name](pad), [1.0, 2.0, nan, nan])
        chex.assert_tree_all_finite(gradients)
        chex.assert_trees_all_close((found, gradients[0]), (value, np.r_[slope, 0, 0]), rtol=1e-12)


@pytest.mark.parametrize("name", ERRORS)
def test_an_observed_value_needs_its_error(name):
    with pytest.raises(ValueError, match="must be positive.*row 0, slot 2"):
        jaxda.Observations([[1.0, 2.0, 3.0, 4.0]], [0], error=ERRORS[name]([nan, nan]))


def test_the_background_check_of_a_missing_slot_is_ignored():
    check = BackgroundCheck(background_std=[1.0, 1.0, nan, -999.0])
    found, _ = log_density(UNIT, [1.3, 50.0, nan, nan], background_check=check)
    assert found == pytest.approx(-1 / 2 - np.log(2 * np.pi) / 2 + 1 / 3)
    with pytest.raises(ValueError, match="background_std of an observed slot"):
        log_density(UNIT, [1.3, 50.0, 1.0, nan], background_check=check)


@pytest.mark.parametrize(
    "B",
    [
        Diagonal(std=[1.0, nan]),
        Diagonal(variance=[1.0, -1.0]),
        Diagonal(std=np.ma.masked_values([1.0, -999.0], -999)),
        Dense(np.diag([1.0, nan])),
        Sum([UNIT, Diagonal(std=[1.0, np.inf])]),
    ],
)
def test_the_covariance_of_a_state_has_no_gaps(B):
    with pytest.raises(ValueError, match="prior's covariance must be finite.*fill"):
        jaxda.Gaussian(np.zeros(2), B)
    with pytest.raises(ValueError, match="must be finite.*fill"):
        B.prepare(np.zeros(2))
    observations = jaxda.Observations([[1.0, 2.0]], [1], error=UNIT)
    prior = jaxda.Gaussian(np.zeros(2), UNIT)
    with pytest.raises(ValueError, match="model_error must be finite"):
        jaxda.assimilate(jaxda.KalmanFilter(), lambda x, k: x, observations, prior, model_error=B)


@pytest.mark.parametrize("kind", ["LETKF", "OI"])
def test_the_location_of_a_missing_slot_is_ignored(kind):
    grid = LatLon([40.0, 45.0, 50.0], [0.0, 5.0, 10.0])
    prior = jaxda.Gaussian(np.zeros(grid.shape), Homogeneous(grid, SOAR(400.0)))
    method = {
        "LETKF": jaxda.LETKF(members=4, localization=jaxda.Localization(grid, half_width=600.0)),
        "OI": jaxda.OptimalInterpolation(radius=2000.0),
    }[kind]

    def analysis(values, sites):
        H = Interpolation(grid, sites)
        observations = jaxda.Observations([values], [0], H, error=UNIT, locations=sites)
        return jaxda.assimilate(method, None, observations, prior, key=jax.random.key(0)).analysis

    sites = [[44.0, 3.0], [nan, nan], [-999.0, -999.0], [9.97e36, 9.97e36]]
    chex.assert_trees_all_close(
        analysis([1.0, nan, nan, nan], sites), analysis([1.0], sites[:1]), atol=1e-12
    )
    with pytest.raises(ValueError, match="latitude must lie"):
        analysis([1.0, 1.0], [[44.0, 3.0], [120.0, 44.0]])


def test_a_missing_slot_of_a_moving_network_takes_no_neighbors_place():
    ring = Ring(6)
    local = jaxda.Localization(ring, half_width=2.0, max_observations=1)

    def analysis(values, sites):
        sites = np.reshape(sites, (1, -1, 1))
        observations = jaxda.Observations(
            [values], [0], Interpolation(ring), error=UNIT, locations=sites, context=sites
        )
        method, prior = (
            jaxda.LETKF(members=4, localization=local),
            jaxda.Gaussian(np.zeros(6), UNIT),
        )
        return jaxda.assimilate(method, None, observations, prior, key=jax.random.key(0)).analysis

    chex.assert_trees_all_close(analysis([1.0, nan], [2.0, -999.0]), analysis([1.0], [2.0]))
