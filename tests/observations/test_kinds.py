"""Complex values, angles, errors that vary in time, and operators in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import jaxda
from jaxda.covariances import BlockDiagonal, Dense, Diagonal, Varying
from jaxda.diagnostics import Departures, observation_impact
from jaxda.observations import BackgroundCheck, ExternalOperator, simulate

KEY, UNIT = jax.random.key(0), Diagonal(std=1.0)
RANDOM = np.random.default_rng(0)
PRIOR = jaxda.Gaussian(np.zeros(3), UNIT)
H = RANDOM.normal(size=(3, 3)) + 1j * RANDOM.normal(size=(3, 3))
Y = RANDOM.normal(size=(3, 3)) + 1j * RANDOM.normal(size=(3, 3))
ROOTS = RANDOM.normal(size=(3, 3, 3))
MATRICES = ROOTS @ ROOTS.transpose(0, 2, 1) + np.eye(3)


def still(state, k):
    return state


def posterior(G, R, y):
    """The mean and the log-likelihood, under the prior N(0, I), from the values that are there."""
    used = ~np.isnan(y)
    G, y = G[used], y[used]
    S = G @ G.T + R[np.ix_(used, used)]
    return G.T @ np.linalg.solve(S, y), multivariate_normal(cov=S).logpdf(y)


def in_two_leaves(x):
    return {"a": (H @ x)[:2], "b": (H @ x)[2]}


@pytest.mark.parametrize(
    ("error", "R"),
    [
        (Diagonal(std=[1.0, 2.0, 3.0]), np.diag([1.0, 4, 9, 1, 4, 9])),
        (Dense(MATRICES[0]), block_diag(MATRICES[0], MATRICES[0])),
        (Dense(np.kron([[2, 1], [1, 3]], MATRICES[0])), np.kron([[2, 1], [1, 3]], MATRICES[0])),
    ],
)
def test_complex_values_count_as_two_real_ones(error, R):
    y = Y[0].copy()
    y[1] = np.nan
    observations = jaxda.Observations([y], [0], in_two_leaves, error=error, locations=[0, 1, 2])
    result = jaxda.assimilate(jaxda.KalmanFilter(), None, observations, PRIOR, save=Departures.SAVE)
    G, real = (
        np.vstack([H.real, H.imag]),
        np.where(np.tile(np.isnan(y), 2), np.nan, [*y.real, *y.imag]),
    )
    mean, likelihood = posterior(G, R, real)
    np.testing.assert_allclose(Departures(result, observations).analysis[0], real - G @ mean, 1e-9)
    assert result.log_likelihood == pytest.approx(likelihood, rel=1e-9)
    assert observations.locations.ravel().tolist() == [0, 1, 2, 0, 1, 2]


def test_complex_values_are_simulated_and_checked_slot_by_slot():
    truth, std = np.ones((2000, 3)), np.array([0.1, np.nan, 2.0])
    made = simulate(truth, np.arange(2000), in_two_leaves, error=Diagonal(std=std), key=KEY)
    noise = made.values - np.r_[H.real.sum(axis=1), H.imag.sum(axis=1)]
    np.testing.assert_allclose(np.sqrt(np.mean(noise**2, axis=0)), np.tile(std, 2), rtol=0.06)

    check = BackgroundCheck(background_std=[0.0, 10.0, 0.0])
    values = [[9 + 1j, 9 + 9j, 1 + 9j]]
    observations = jaxda.Observations(
        values, [0], in_two_leaves, error=UNIT, background_check=check
    )
    result = jaxda.assimilate(jaxda.OptimalInterpolation(), None, observations, PRIOR, save="used")
    assert result.saved["used"][0].tolist() == [False, True, True, True, True, False]


def test_the_default_operator_observes_a_complex_state():
    state = {"a": Y[0, :2], "b": Y[0, 2], "mask": np.array([True, False])}
    truth = jax.tree.map(lambda x: np.asarray(x)[None], state)
    made = simulate(truth, [0], error=Diagonal(std=1e-12), key=KEY)
    np.testing.assert_allclose(made.values[0], [*Y[0].real, *Y[0].imag])
    observations = jaxda.Observations(Y[1:2], [0], error=UNIT)
    result = jaxda.assimilate(jaxda.ThreeDVar(), None, observations, jaxda.Gaussian(state, UNIT))
    np.testing.assert_allclose(
        [*result.analysis["a"][0], result.analysis["b"][0]], (Y[0] + Y[1]) / 2
    )


@pytest.mark.parametrize(
    ("values", "operator", "message"),
    [
        (Y.real, in_two_leaves, "complex numbers, but the values are real"),
        (Y, jnp.sin, "real numbers, but the values are complex"),
        (Y, None, "real numbers, but the values are complex"),
        (Y, lambda x: (x[:2], 1j * x[2]), "both real and complex"),
    ],
)
def test_real_and_complex_are_never_cast(values, operator, message):
    observations = jaxda.Observations(values[:1], [0], operator, error=UNIT)
    with pytest.raises(TypeError, match=message):
        jaxda.assimilate(jaxda.KalmanFilter(), None, observations, PRIOR)


@pytest.mark.parametrize(
    ("error", "matrices"),
    [
        (Dense(MATRICES), MATRICES),
        (Varying(lambda k: Dense(jnp.asarray(MATRICES)[k])), MATRICES),
        (Varying(lambda k: Diagonal(variance=k + 1.0)), [k * np.eye(3) for k in (1, 2, 3)]),
        (
            BlockDiagonal([Varying([Dense(R[:2, :2]) for R in MATRICES]), UNIT]),
            [block_diag(R[:2, :2], 1) for R in MATRICES],
        ),
    ],
)
def test_an_error_that_varies_stays_with_its_time(error, matrices):
    y = Y.real.copy()
    y[1, 0] = np.nan
    later = jaxda.Observations(y, [0, 2, 4], error=error)[1:]
    other = jaxda.Observations([0.5], [1], jnp.sum, error=UNIT)
    both = jaxda.Observations.combine({"later": later, "other": other})
    G = np.vstack([np.eye(3), np.eye(3), np.ones(3)])
    mean, _ = posterior(G, block_diag(*matrices[1:], 1), np.r_[y[1], y[2], 0.5])
    is_windowed = isinstance(error, Dense)
    method = jaxda.FourDVar(window=4) if is_windowed else jaxda.KalmanFilter()
    result = jaxda.assimilate(method, still, both, PRIOR)
    np.testing.assert_allclose(result.analysis[-1], mean, 1e-6)


def test_an_error_that_varies_is_checked_at_each_time():
    with pytest.raises(ValueError, match="covers 3 times, but the values have 2"):
        jaxda.Observations(Y.real[:2], [0, 1], error=Dense(MATRICES))
    with pytest.raises(ValueError, match="3 slots"):
        jaxda.Observations(Y.real, [0, 1, 2], error=Dense(MATRICES[:, :2, :2]))
    singular = np.stack([np.eye(3), np.ones((3, 3))])
    with pytest.raises(ValueError, match=r"at time 1, .* singular"):
        jaxda.Observations(Y.real[:2], [0, 1], error=Dense(singular))
    jaxda.Observations([[1, 1, 1], [1, np.nan, np.nan]], [0, 1], error=Dense(singular))
    with pytest.raises(ValueError, match="only a whole observation error"):
        jaxda.Gaussian(np.zeros(3), Dense(MATRICES))


def compass(x):
    return jnp.stack([x[0] % 360, x[1]])


def bearing(degrees, **options):
    error = Diagonal(std=2.0)
    return jaxda.Observations(
        [[degrees, 400]], [0], compass, error=error, period=[360, np.inf], **options
    )


def around(degrees, count=4):
    """A prior whose members have exactly its mean and variance, 4."""
    noise = np.random.default_rng(1).normal(size=(count, 2))
    noise = np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(count - 1)
    mean = np.array([degrees, 400.0])
    return jaxda.Gaussian(mean, Diagonal(std=2.0), members=mean + 2 * noise)


@pytest.mark.parametrize(
    "method",
    [
        jaxda.KalmanFilter(),
        jaxda.OptimalInterpolation(),
        jaxda.ThreeDVar(),
        jaxda.ETKF(members=4),
        jaxda.ParticleFilter(particles=20000),
    ],
    ids=lambda method: type(method).__name__,
)
def test_359_and_1_degrees_are_2_apart(method):
    is_random = isinstance(method, jaxda.ParticleFilter)
    observations = bearing(1.0, background_check=BackgroundCheck(background_std=2.0))
    prior, save = around(359, 20000 if is_random else 4), ["analysis", *Departures.SAVE]
    result = jaxda.assimilate(method, None, observations, prior, key=KEY, save=save)
    departures, tolerance = Departures(result, observations), 0.05 if is_random else 1e-6
    np.testing.assert_allclose(result.analysis[0], [360, 400], atol=tolerance)
    np.testing.assert_allclose(
        [departures.forecast[0, 0], departures.analysis[0, 0]], [2, 1], atol=tolerance
    )


def test_an_ensemble_opposite_the_report_stays_whole():
    save = ["analysis", "forecast_equivalent_variance"]
    with pytest.warns(jaxda.AssimilationWarning, match="departures"):
        result = jaxda.assimilate(jaxda.ETKF(members=4), None, bearing(179.5), around(0), save=save)
    np.testing.assert_allclose(result.analysis[0], [179.5 / 2, 400])
    np.testing.assert_allclose(result.saved["forecast_equivalent_variance"][0], [4, 4])


def test_the_impact_of_an_angle_is_that_of_the_short_way_round():
    def score(result):
        return result.analysis[0, 0]

    impact = observation_impact(
        score, jaxda.OptimalInterpolation(), None, bearing(1.0), around(359)
    )
    np.testing.assert_allclose(impact.impact, [[1, 0]], atol=1e-9)


@pytest.mark.parametrize("period", [0, -360, np.nan, [360, 360]])
def test_a_period_that_makes_no_sense_is_refused(period):
    with pytest.raises(ValueError, match="period must be"):
        jaxda.Observations([1.0], [0], error=UNIT, period=period)


def in_numpy(state, rows):
    state *= 2  # its own copy
    return np.asarray(H.real)[rows] @ state / 2


def test_an_operator_in_numpy_serves_an_ensemble_filter():
    rows, error = np.array([[0, 1], [2, 0]]), Diagonal(std=0.5)
    operator = ExternalOperator(in_numpy)
    made = simulate(np.ones((2, 3)), [0, 1], operator, error=error, key=KEY, context=rows)
    G, y = H.real[rows.ravel()], np.ravel(made.values)
    assert np.abs(y - G.sum(axis=1)).max() < 2
    members = np.vstack([np.eye(3), -np.eye(3)]) * np.sqrt(5 / 2)
    prior = jaxda.Gaussian(np.zeros(3), UNIT, members=members)
    result = jaxda.assimilate(jaxda.ETKF(members=6), still, made, prior, devices=2)
    np.testing.assert_allclose(result.analysis[-1], posterior(G, np.eye(4) / 4, y)[0], 1e-9)


@pytest.mark.parametrize(
    "method",
    [
        jaxda.KalmanFilter(),
        jaxda.OptimalInterpolation(),
        jaxda.FourDVar(window=1),
        jaxda.RRSQRT(rank=2),
    ],
    ids=lambda method: type(method).__name__,
)
def test_methods_that_need_its_derivative_refuse_it(method):
    observations = jaxda.Observations(Y.real[:1], [1], ExternalOperator(np.sin), error=UNIT)
    with pytest.raises(TypeError, match=r"ExternalOperator has no derivative.*ensemble"):
        jaxda.assimilate(method, still, observations, PRIOR)


def test_an_untraceable_operator_is_told_of_it():
    observations = jaxda.Observations(Y.real[:1], [0], np.sin, error=UNIT)
    with pytest.raises(TypeError, match="ExternalOperator"):
        jaxda.assimilate(jaxda.ETKF(members=3), None, observations, PRIOR, key=KEY)
    with pytest.raises(TypeError, match="ExternalOperator"):
        simulate(np.ones((1, 3)), [0], np.sin, error=UNIT, key=KEY)
