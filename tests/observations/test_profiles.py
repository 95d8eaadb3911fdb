"""R in blocks by profile, against dense algebra on the observed values alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jaxda
from jaxda.arguments.layout import Layout
from jaxda.covariances import SOAR, Dense, Diagonal
from jaxda.observations import BackgroundCheck, Batch, ByProfile, simulate

N, rng = 6, np.random.default_rng(0)
H, MEMBERS = rng.normal(size=(8, N)), rng.normal(size=(9, N))
B, MEAN = np.cov(MEMBERS.T), MEMBERS.mean(axis=0)
# Ragged, interleaved, and different at the two times. One value is a gross error.
PROFILE = np.array([list("abaacbad"), list("ccbbbcab")])
LEVELS, STD, VALUES = rng.random((2, 8)), 0.5 + rng.random((2, 8)), rng.normal(size=(2, 8))
VALUES[0, 2] = VALUES[1, 3] = LEVELS[0, 2] = STD[1, 3] = np.nan
VALUES[0, 3] = 1e3
USED = np.abs(VALUES) < 100


def dense(time, length=0.4):
    R = np.zeros((8, 8))
    for i, j in np.argwhere(PROFILE[time][:, None] == PROFILE[time]):
        r = abs(LEVELS[time, i] - LEVELS[time, j]) / length
        R[i, j] = STD[time, i] * STD[time, j] * (1 if i == j else 0.9 * (1 + r) * np.exp(-r))
    return R


def error(length=0.4):
    return ByProfile(PROFILE, std=STD, correlation=SOAR(length), levels=LEVELS, nugget=0.1)


def operator(x):
    return H @ x


def observations(R):
    check = BackgroundCheck(background_std=10.0)
    places = np.arange(8.0) % N
    return jaxda.Observations(
        VALUES, [1, 2], operator, error=R, background_check=check, locations=places
    )


def blue(x, P, time):
    used = USED[time]
    gain = P @ H[used].T @ np.linalg.inv((H @ P @ H.T + dense(time))[np.ix_(used, used)])
    return x + gain @ (VALUES[time] - H @ x)[used], P - gain @ H[used] @ P


def still(x, k):
    return x


@pytest.mark.parametrize(
    "method",
    [
        jaxda.ThreeDVar(),
        *(
            pytest.param(each, marks=pytest.mark.long)
            for each in (jaxda.FourDVar(window=2), jaxda.KalmanFilter(), jaxda.ETKF(members=9))
        ),
    ],
)
def test_methods_give_the_blue_of_the_values_that_are_used(method):
    prior = jaxda.Gaussian(MEAN, Dense(B), members=MEMBERS if hasattr(method, "members") else None)
    result = jaxda.assimilate(method, still, observations(error()), prior, key=jax.random.key(0))
    x, P = blue(MEAN, B, 0)
    expected, _ = blue(x, B if isinstance(method, jaxda.ThreeDVar) else P, 1)
    np.testing.assert_allclose(result.analysis[-1], expected, atol=1e-6)


def test_the_letkf_takes_its_local_blocks_from_several_types():
    other = jaxda.Observations(
        np.ones((2, N)), [1, 2], error=Diagonal(std=2.0), locations=np.arange(N)
    )
    both = jaxda.Observations.combine({"direct": other, "profiles": observations(error())})
    local = jaxda.Localization(jaxda.grids.Ring(N), half_width=1e6)
    prior = jaxda.Gaussian(MEAN, Dense(B), members=MEMBERS)
    letkf = jaxda.LETKF(members=9, localization=local)
    result = jaxda.assimilate(letkf, still, both, prior, key=jax.random.key(0))
    x, P = MEAN, B
    for time in 0, 1:
        gain = P @ np.linalg.inv(P + 4 * np.eye(N))
        x, P = blue(x + gain @ (1 - x), P - gain @ P, time)
    np.testing.assert_allclose(result.analysis[-1], x, atol=1e-7)


def test_the_likelihood_and_its_gradient_are_the_marginal_ones():
    seen = ~np.isnan(VALUES[1])

    def ours(length):
        kind = observations(error(length))[1:].types[0].at(0)
        return Batch(jnp.asarray(VALUES[1]), (kind,), Layout(MEAN)).log_density(MEAN)

    def expected(length):
        R = dense(1, length)[np.ix_(seen, seen)]
        return multivariate_normal((H @ MEAN)[seen], R).logpdf(VALUES[1, seen])

    value, slope = jax.jit(jax.value_and_grad(ours))(0.4)
    assert value == pytest.approx(expected(0.4))
    assert slope == pytest.approx((expected(0.40001) - expected(0.39999)) / 2e-5, rel=1e-6)


def test_a_matrix_between_channels_and_its_simulated_noise():
    matrix = np.array([[1.0, 0.6, 0.2], [0.6, 2.0, -0.5], [0.2, -0.5, 1.5]])
    profile, channel = [7, 3, 7, 3, 7, np.nan, np.nan], np.array([2, 0, 0, 1, 1, 0, 0])
    R = ByProfile(profile, matrix=matrix, channel=channel)
    same = np.equal.outer(profile, profile) | np.eye(7, dtype=bool)
    expected = matrix[np.ix_(channel, channel)] * same
    np.testing.assert_allclose(jax.jit(ByProfile.to_matrix)(R), expected, atol=1e-12)
    noise = simulate(np.zeros((4000, 7)), np.arange(4000), error=R, key=jax.random.key(0))
    np.testing.assert_allclose(np.cov(noise.values.T), expected, atol=0.15)


def test_one_long_profile_does_not_pad_the_short_ones():
    profile = np.r_[np.zeros(50), 1 + np.arange(30_000) // 3]
    R = ByProfile(profile, correlation=SOAR(1.0), levels=np.arange(len(profile)))
    assert R._members.size < 1.1 * len(profile)
    # Several large batches of LAPACK calls at once can hang on a CPU with few cores.
    assert "lapack" not in jax.jit(ByProfile.whiten).lower(R, profile).as_text()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"correlation": SOAR(1.0), "levels": [1, 1, 2]}, "singular in row 0.*nugget"),
        ({"correlation": SOAR(1.0), "levels": [1, np.nan, 2]}, "levels.*row 0, slot 1"),
        ({"matrix": np.eye(3), "channel": [1, 2, 3]}, "row of the matrix.*slot 2"),
        ({"matrix": np.eye(3), "channel": [[0, 1, 2]] * 2}, "do not fit values"),
        ({"matrix": np.eye(3), "levels": [0, 1, 2]}, "`matrix` and `channel`"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(ValueError, match=message):
        jaxda.Observations([[1.0, 2, 3]], [0], error=ByProfile([0, 0, 0], **settings))
