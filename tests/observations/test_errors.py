"""Non-Gaussian errors, several types, and the background check, through an analysis."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import LinearSystem
from scipy.linalg import block_diag
from scipy.optimize import minimize, minimize_scalar

import jaxda
from jaxda.covariances import Dense, Diagonal
from jaxda.observations import AmbiguousWind, BackgroundCheck, GaussianPlusFlat, Huber

Y = np.array([0.0, 0.8, 1.1, np.nan, 9.0])
GAMMA = 0.05 * np.sqrt(2 * np.pi) / (0.95 * 2 * 5)
PRIOR = jaxda.Gaussian(0.0, Diagonal(std=2.0))
ROBUST = [
    (Huber(std=0.5), lambda z: np.where(abs(z) < 1.5, z**2 / 2, 1.5 * abs(z) - 1.5**2 / 2)),
    (
        GaussianPlusFlat(std=0.5, probability=0.05),
        lambda z: -np.log((GAMMA + np.exp(-(z**2) / 2)) / (GAMMA + 1)),
    ),
]


def five_looks(error, step=0, **options):
    return jaxda.Observations(Y[None], [step], lambda x: jnp.full(5, x), error=error, **options)


@pytest.mark.parametrize(("error", "rho"), ROBUST)
@pytest.mark.parametrize(
    "method",
    [jaxda.ThreeDVar(), jaxda.FourDVar(window=1, minimizer=jaxda.GaussNewton(outer=40, rtol=1e-8))],
)
def test_robust_analyses_minimize_their_stated_cost(error, rho, method):
    save = ["analysis", "gross_error_probability"]
    result = jaxda.assimilate(method, lambda x, k: x, five_looks(error, 1), PRIOR, save=save)
    best = minimize_scalar(lambda x: x**2 / 8 + np.nansum(rho((Y - x) / 0.5)), (0, 1))
    assert_allclose(result.analysis[0], best.x, rtol=1e-6)
    assert_allclose(sum(result.diagnostics["terms"].values()), best.fun, rtol=1e-10)
    if isinstance(error, GaussianPlusFlat):
        expected = GAMMA / (GAMMA + np.exp(-2 * (Y - best.x) ** 2))
        assert_allclose(result.saved["gross_error_probability"][0], expected, rtol=1e-5)


@pytest.mark.parametrize(("error", "reach"), [(ROBUST[0][0], 30), (ROBUST[1][0], 5)])
def test_densities_integrate_to_one(error, reach):
    z = np.linspace(-reach, reach, 20001)
    assert np.trapezoid(np.exp(jax.jit(lambda z: error.log_density(z, z))(z)), z) == pytest.approx(
        1, abs=1e-5
    )


@pytest.mark.parametrize("background", [(3.0, 1.0), (-2.0, -4.0)])
def test_an_ambiguous_wind_pulls_toward_the_nearer_solution(background):
    wind, xb = np.array([5.0, 3.0]), np.array(background)

    def J(x):
        J1, J2 = (np.sum((x - solution) ** 2) / 8 for solution in (wind, -wind))
        return np.sum((x - xb) ** 2) / 18 + J1 * J2 / (J1**4 + J2**4) ** 0.25

    observations = jaxda.Observations(wind[None], [0], error=AmbiguousWind(std=2.0))
    prior = jaxda.Gaussian(xb, Diagonal(std=3.0))
    analysis = jaxda.assimilate(jaxda.ThreeDVar(), None, observations, prior).analysis[0]
    assert_allclose(analysis, minimize(J, xb, tol=1e-12).x, atol=1e-6)
    assert np.sign(analysis[0]) == np.sign(xb[0])


def test_gaussian_methods_refuse_other_errors():
    with pytest.raises(TypeError, match="assumes Gaussian.*Huber"):
        jaxda.assimilate(jaxda.PSAS(), None, five_looks(Huber(std=1.0)), PRIOR)


@pytest.mark.parametrize("method", [jaxda.PSAS(), jaxda.FourDVar(window=2)])
def test_background_check_rejects_and_says_which(method):
    observations = five_looks(Diagonal(std=0.5), background_check=BackgroundCheck(background_std=2))
    result = jaxda.assimilate(
        method, lambda x, k: x, observations, PRIOR, save=["analysis", "used"]
    )
    assert result.saved["used"].tolist() == [[True, True, True, False, False]]
    assert_allclose(result.analysis[0], 4 * 1.9 / (12 + 0.25))


def test_types_have_their_own_times_errors_and_terms():
    system = LinearSystem.random(steps=(0, 1, 3, 4, 6), slots=5)
    system.values[[0, 3], 2:] = np.nan
    system = system._replace(R=block_diag(system.R[:2, :2], 0.25 * np.eye(3)))
    model, _, prior = system.arguments()
    H, values, rows = system.H, system.values, [1, 2, 4]
    observations = jaxda.Observations.combine(
        {
            "wind": jaxda.Observations(
                values[:, :2], system.steps, lambda x: H[:2] @ x, error=Dense(system.R[:2, :2])
            ),
            "heat": jaxda.Observations(
                values[rows, 2:],
                system.steps[rows],
                lambda x, factor: factor * H[2:] @ x,
                error=Diagonal(std=np.full((3, 3), 0.5)),
                context=np.ones(3),
            ),
        }
    )
    method = jaxda.FourDVar(window=6, minimizer=jaxda.LBFGS(rtol=1e-12))
    result = jaxda.assimilate(method, model, observations, prior)
    expected = system.posterior(model_error=False)[0][system.steps]
    assert_allclose(result.analysis, expected, atol=1e-9)
    terms = result.diagnostics["terms"]
    assert set(terms) == {"Jb", "Jo:wind", "Jo:heat"}
    assert_allclose(terms["Jo:heat"], 2 * np.nansum((values - expected @ H.T)[:, 2:] ** 2))


def test_a_moving_network_with_errors_of_its_own():
    ring, where = jaxda.grids.Ring(4), np.array([[[0.0], [3.5]], [[1.0], [np.nan]]])
    observations = jaxda.Observations(
        [[1.0, 2.0], [3.0, np.nan]],
        [0, 1],
        jaxda.observations.Interpolation(ring),
        error=Diagonal(std=[[1.0, 2.0], [3.0, 1.0]]),
        context=where,
    )
    prior = jaxda.Gaussian(np.zeros(4), Diagonal(std=1.0))
    result = jaxda.assimilate(jaxda.FourDVar(window=1), lambda x, k: x, observations, prior)
    H = np.array([[1, 0, 0, 0], [0.5, 0, 0, 0.5], [0, 1, 0, 0]])
    expected = H.T @ np.linalg.solve(H @ H.T + np.diag([1, 4, 9]), [1, 2, 3])
    assert_allclose(result.analysis[1], expected, atol=1e-8)


def test_simulated_noise_has_the_stated_covariance():
    R = np.array([[1.0, 0.6], [0.6, 2.0]])
    truth = np.arange(20000.0)[:, None] * np.ones(3)
    observations = jaxda.observations.simulate(
        truth, np.arange(0, 20000, 2), lambda x: x[:2], error=Dense(R), key=jax.random.key(0)
    )
    noise = observations.values - truth[::2, :2]
    assert_allclose(noise.T @ noise / len(noise), R, atol=0.08)
