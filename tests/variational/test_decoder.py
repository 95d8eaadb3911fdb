"""A nonlinear decoder as the prior."""

import functools

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from flax import linen, nnx

import jaxda
from jaxda import Decoder, Gaussian, Observations, learning
from jaxda.covariances import BlockDiagonal, Dense, Diagonal, Transformed, single_observation
from jaxda.variational import ChangeOfVariable, Coarse

RNG = np.random.default_rng(0)
L, E, XB = RNG.normal(size=(4, 2)), 0.3 * RNG.normal(size=(2, 4)), RNG.normal(size=4)
M, Y = np.eye(4) + 0.2 * RNG.normal(size=(4, 4)), RNG.normal(size=(4, 4))
UNIT, R, KEY = Diagonal(std=1.0), Diagonal(std=0.5), jax.random.key(0)
ONCE = Observations(Y[:1], [0], error=R)


class Curved(eqx.Module):
    weights: jax.Array

    def __call__(self, z):
        return curved(z, self.weights, jnp)


def curved(z, weights=L, xp=np):
    return xp.exp(0.3 * weights @ z) + 0.5 * xp.tanh(weights @ z)


def linear(z):
    return L @ z


def model(x, k):
    return M @ x


def minimum(residuals, size):
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    return scipy.optimize.least_squares(residuals, np.zeros(size), "3-point", **tight)


def test_a_linear_decoder_gives_the_blue_and_its_variance():
    B = L @ np.diag([4.0, 0.25]) @ L.T
    gain = B @ np.linalg.inv(B + 0.25 * np.eye(4))
    decoder = Decoder(linear, 2, covariance=Diagonal(std=[2.0, 0.5]))
    saved = "analysis", "variance"
    found = jaxda.assimilate(jaxda.ThreeDVar(), None, ONCE, Gaussian(XB, decoder), save=saved)
    np.testing.assert_allclose(found.analysis[0], XB + gain @ (Y[0] - XB), atol=1e-9)
    np.testing.assert_allclose(found.saved["variance"][0], np.diag(B - gain @ B), atol=1e-9)


@pytest.mark.parametrize(
    "minimizer",
    [
        pytest.param(jaxda.Newton(rtol=1e-10), marks=pytest.mark.long),
        jaxda.GaussNewton(outer=40, rtol=1e-9, dual=True, coarse=Coarse()),
    ],
)
def test_one_analysis_is_the_decoded_minimum(minimizer):
    z = minimum(lambda z: np.r_[z, (Y[0] - curved(z)) / 0.5], 2).x
    prior = Gaussian(XB, Decoder(Curved(L), 2, anchored=False))
    method = jaxda.ThreeDVar(minimizer=minimizer)
    found = jaxda.assimilate(method, None, ONCE, prior, save=("analysis", "control"))
    np.testing.assert_allclose(found.saved["control"][0], z, atol=1e-5)
    np.testing.assert_allclose(found.analysis[0], curved(found.saved["control"][0]), rtol=1e-12)


@pytest.mark.long
def test_posterior_samples_are_decoded():
    """Every one lies on the decoder's circle, where no linear draw would."""
    circle = Decoder(lambda z: jnp.array([jnp.cos(z[0]), jnp.sin(z[0])]), 1, anchored=False)
    seen = Observations([[1.0, 0.0]], [0], error=R)
    method = jaxda.ThreeDVar(posterior=jaxda.variational.Posterior(samples=2000))
    prior = Gaussian(np.zeros(2), circle)
    found = jaxda.assimilate(method, None, seen, prior, key=KEY, save="samples")
    x, y = found.saved["samples"][0].T
    np.testing.assert_allclose(x**2 + y**2, 1)
    assert np.isclose(np.arctan2(y, x).var(), 1 / (1 + 1 / 0.25), rtol=0.1)


@pytest.mark.parametrize("is_weak", [pytest.param(False, marks=pytest.mark.long), True])
def test_cycled_4dvar_with_an_encoder_and_a_clock_matches_scipy(is_weak):
    def run(xb, clock, control):
        zb = E @ xb + 0.1 * clock
        x, errors = xb + curved(zb + control[:2]) - curved(zb), 0.2 * control[2:].reshape(-1, 4)
        states = []
        for k in range(2):
            x = M @ x + (errors[k] if is_weak else 0)
            states.append(x)
        return np.array(states)

    expected, xb = [], XB
    for clock in 0, 2:

        def residuals(v, xb=xb, clock=clock):
            return np.r_[v, (Y[clock : clock + 2] - run(xb, clock, v)).ravel() / 0.5]

        expected.extend(run(xb, clock, minimum(residuals, 2 + 8 * is_weak).x))
        xb = expected[-1]

    decoder = Decoder(Curved(L), 2, encoder=lambda s: E @ s["x"] + 0.1 * s["clock"])
    found = jaxda.assimilate(
        (jaxda.WeakFourDVar if is_weak else jaxda.FourDVar)(
            window=2, minimizer=jaxda.LBFGS(rtol=1e-9)
        ),
        lambda s, k: {"x": M @ s["x"], "clock": s["clock"] + 1},
        Observations(Y, [1, 2, 3, 4], error=R),
        Gaussian({"x": XB, "clock": 0.0}, decoder, passive=lambda s: s["clock"]),
        model_error=Diagonal(std=0.2),
    )
    np.testing.assert_allclose(found.analysis["x"], expected, atol=1e-6)


@pytest.mark.long
def test_it_decodes_the_analysis_variable_and_may_serve_the_first_cycle_alone():
    y = np.exp(Y[:2] / 2)
    z = minimum(lambda z: np.r_[z, (y[0] - np.exp(curved(z))) / 0.5], 2).x
    v = minimum(lambda v: np.r_[v, (y[1] - np.exp(curved(z) + v)) / 0.5], 4).x
    found = jaxda.assimilate(
        jaxda.ThreeDVar(change_of_variable=ChangeOfVariable(jnp.log, jnp.exp)),
        lambda x, k: x,
        Observations(y, [0, 1], error=R),
        Gaussian(np.ones(4), UNIT, first=Decoder(Curved(L), 2, anchored=False)),
    )
    np.testing.assert_allclose(np.log(found.analysis), [curved(z), curved(z) + v], atol=1e-6)


def score(weights):
    dtype = weights[0].dtype
    encoder = jax.tree_util.Partial(jnp.dot, weights[1])
    prior = Gaussian(XB.astype(dtype), Decoder(Curved(weights[0]), 2, encoder=encoder))
    method = jaxda.FourDVar(window=2, minimizer=jaxda.LBFGS(rtol=1e-11))
    found = jaxda.assimilate(method, model, Observations(Y, [1, 2, 3, 4], error=R), prior)
    return jnp.sum(jnp.sin(found.analysis))


def test_gradients_in_both_networks_match_finite_differences():
    both = jax.jit(jax.value_and_grad(score))
    gradient, h = both((L, E))[1], 1e-4
    for dL, dE in (np.cos(L), 0 * E), (0 * L, np.cos(E)):
        up, down = (both((L + s * dL, E + s * dE))[0] for s in (h, -h))
        slope = np.sum(gradient[0] * dL) + np.sum(gradient[1] * dE)
        np.testing.assert_allclose(slope, (up - down) / (2 * h), rtol=1e-5)


@pytest.mark.long
def test_it_lowers_for_accelerators_in_float32():
    weights = L.astype(np.float32), E.astype(np.float32)
    program = jax.export.export(jax.jit(jax.grad(score)), platforms=["cuda", "tpu"])(weights)
    assert {x.dtype for x in program.out_avals} == {np.dtype("float32")}
    assert "callback" not in program.mlir_module()


@pytest.mark.long
def test_flax_decoders_follow_their_weights_in_the_states_dtype():
    def blue(kernel):
        B = np.asarray(kernel.T @ kernel)
        return XB + B @ np.linalg.solve(B + 0.25 * np.eye(4), Y[0] - XB)

    def analysis(prior):
        method = jaxda.ThreeDVar(minimizer=jaxda.GaussNewton(rtol=1e-5))
        found = jaxda.assimilate(method, None, ONCE, prior).analysis[0]
        assert found.dtype == np.float32
        return found

    network, mean = nnx.Linear(2, 4, rngs=nnx.Rngs(0)), XB.astype(np.float32)
    prior = Gaussian(mean, Decoder(network, 2))
    for _ in range(2):
        np.testing.assert_allclose(analysis(prior), blue(network.kernel[...]), atol=1e-4)
        network.kernel[...] *= 2

    class Autoencoder(linen.Module):
        @linen.compact
        def decode(self, z):
            return linen.Dense(4, name="out")(z)

    bound = Autoencoder().bind({"params": {"out": {"kernel": L.T, "bias": np.ones(4)}}})
    decoder = jax.tree.map(lambda x: 2 * x, Decoder(bound.decode, 2))  # its weights are leaves
    np.testing.assert_allclose(analysis(Gaussian(mean, decoder)), blue(2 * L.T), atol=1e-4)


@pytest.mark.long
def test_training_turns_a_decoder_toward_the_errors(tmp_path):
    """The truth wanders along one direction, which the decoder must find."""
    rng, direction = np.random.default_rng(1), np.array([0.6, -0.8])
    values = np.cumsum(rng.normal(size=(200, 1)), axis=0) * direction
    seen = Observations(values + 0.5 * rng.normal(size=(200, 2)), np.arange(1, 201), error=R)
    network = eqx.nn.Linear(1, 2, use_bias=False, key=KEY)
    network = eqx.tree_at(lambda n: n.weight, network, jnp.array([[1.0], [0.0]]))
    prior = Gaussian(np.zeros(2), Decoder(network, 1))
    system = learning.System(jaxda.ThreeDVar(), lambda x, k: x, seen, prior)
    learning.train(
        system,
        trainable=lambda s: s.prior.covariance.network,
        loss=learning.forecast_loss,
        optimizer=optax.adam(0.1),
        updates=40,
        file=tmp_path / "decoder.npz",
    )
    found = learning.load(tmp_path / "decoder.npz", system).prior.covariance.network.weight[:, 0]
    assert abs(found @ direction) > 0.995 * np.linalg.norm(found)


def test_ensembles_start_from_decoded_draws():
    square = Gaussian(np.ones(2), Decoder(lambda z: jnp.concatenate([z, z**2]), 1))
    nothing = Observations(np.full((1, 2), np.nan), [0], error=R)
    found = jaxda.assimilate(jaxda.ETKF(members=6), None, nothing, square, key=KEY, save="ensemble")
    for members in found.saved["ensemble"][0], square.sample(KEY, 6):
        assert members[:, 0].std() > 0.3
        chex.assert_trees_all_close(members[:, 1] - 1, (members[:, 0] - 1) ** 2, atol=1e-12)


DECODER = Decoder(Curved(L), 2)
PRIOR = Gaussian(XB, DECODER)
run = functools.partial(jaxda.assimilate, model=model, observations=ONCE, prior=PRIOR, key=KEY)


@pytest.mark.parametrize(
    "use",
    [
        lambda: run(jaxda.KalmanFilter()),
        lambda: run(jaxda.KalmanSmoother()),
        lambda: run(jaxda.SquareRootFilter()),
        lambda: run(jaxda.RRSQRT(rank=2)),
        lambda: run(jaxda.OptimalInterpolation()),
        lambda: run(jaxda.PSAS()),
        lambda: run(jaxda.ThreeDVar(preconditioned=False)),
        lambda: run(jaxda.HybridFourDVar(window=1, ensemble=jaxda.ETKF(members=3))),
        lambda: run(jaxda.ETKF(members=3), prior=Gaussian(XB, UNIT), model_error=DECODER),
        lambda: run(jaxda.ThreeDVar(), observations=Observations(Y[:1], [0], error=DECODER)),
        lambda: run(jaxda.ThreeDVar(), prior=Gaussian([XB], BlockDiagonal([DECODER]))),
        lambda: Transformed(DECODER, 2.0).to_matrix(),
        lambda: jaxda.static.blue(ONCE, PRIOR),
        lambda: learning.static_loss(learning.System(jaxda.ThreeDVar(), None, ONCE, PRIOR)),
        lambda: single_observation(DECODER, XB, lambda x: x[0]),
    ],
)
def test_nothing_takes_it_for_linear(use):
    with pytest.raises(TypeError, match="Decoder is nonlinear"):
        use()


def test_bad_decoders_are_named():
    def analyze(*arguments, method=None, **options):
        prior = Gaussian(XB, Decoder(*arguments, **options))
        return run(method or jaxda.ThreeDVar(), prior=prior)

    with pytest.raises(ValueError, match=r"decoder must return the state's shape \(4,\)"):
        analyze(jnp.tanh, 2)
    with pytest.raises(ValueError, match="encoder must return one real array"):
        analyze(linear, 2, encoder=lambda x: (x[:2], x[2:]))
    with pytest.raises(ValueError, match="over 4 values"):
        analyze(linear, 2, covariance=Dense(np.eye(4)))
    with pytest.raises(ValueError, match="anchored=False"):
        analyze(linear, 2, anchored=False, method=jaxda.EnsembleFourDVar(window=1, members=2))
    with pytest.warns(jaxda.AssimilationWarning, match="derivative is zero"):
        analyze(jax.nn.relu, 4)


@pytest.mark.long
def test_a_decoder_that_is_not_finite_is_named():
    with pytest.raises(jaxda.NonFiniteError, match="the prior's Decoder"):
        run(jaxda.ThreeDVar(), prior=Gaussian(XB, Decoder(jnp.log, 4)))


def test_a_wrong_latent_size_is_named():
    prior = jaxda.Gaussian(np.zeros(3), jaxda.Decoder(lambda z: jnp.ones((3, 2)) @ z, 5))
    seen = jaxda.Observations(np.ones((1, 3)), [0], error=Diagonal(std=1.0))
    with pytest.raises(ValueError, match=r"latent variable of shape \(5,\)"):
        jaxda.assimilate(jaxda.ThreeDVar(), None, seen, prior)
