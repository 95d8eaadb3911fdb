"""Covariances that change with time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jaxda
from jaxda.covariances import BlockDiagonal, Dense, Diagonal, Sum, Varying
from jaxda.covariances.varying import length_of

MATRICES = np.array([[[1 + k, 0.3 * k], [0.3 * k, 2.0]] for k in range(4)])
LISTED = Varying([Dense(matrix) for matrix in MATRICES])


def test_each_step_gets_its_own_prepared_covariance():
    state = {"a": jnp.zeros(2), "b": jnp.zeros(3)}
    growing = Varying(lambda k: Diagonal(std=1.0 + k))
    Q = BlockDiagonal({"a": Sum([LISTED], [2.0]), "b": growing}).prepare(state)
    expected = np.diag([0, 0, 9.0, 9.0, 9.0])
    expected[:2, :2] = 2 * MATRICES[2]
    np.testing.assert_allclose(jax.jit(lambda k: Q.at(k).to_matrix())(2), expected, atol=1e-12)
    assert (Q.size, Q.control_size, length_of(Q)) == (5, 5, 4)
    assert (LISTED.length, growing.length) == (4, None)


def test_gradients_reach_a_list_and_a_function():
    def variance(a):
        listed = Varying([Diagonal(std=a), Diagonal(std=3 * a)])
        function = Varying(lambda k: Diagonal(std=a * (k + 1)))
        return sum(Q.prepare(jnp.zeros(2)).at(1).diagonal().sum() for Q in (listed, function))

    assert jax.grad(variance)(0.5) == pytest.approx(2 * 2 * 0.5 * (9 + 4))


def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match="number 1"):
        Varying([Diagonal(std=1.0), Diagonal(std=[1.0, 2.0])])
    with pytest.raises(TypeError, match="list of covariances"):
        Varying(MATRICES)
    with pytest.raises(TypeError, match="must return a covariance"):
        Varying(lambda k: jnp.eye(2))
    with pytest.raises(TypeError, match=r"jnp\.asarray"):
        Varying(lambda k: Dense(MATRICES[k]))
    with pytest.raises(ValueError, match="over 2 values"):
        LISTED.prepare(jnp.zeros(3))
    with pytest.raises(IndexError, match="0 to 3"):
        LISTED.at(4)
    observations = jaxda.Observations([[1.0, 1.0]], [1], error=Diagonal(std=1.0))
    run = jaxda.KalmanFilter(), lambda x, k: x, observations
    with pytest.raises(TypeError, match="of one time"):
        jaxda.assimilate(*run, jaxda.Gaussian(np.zeros(2), LISTED))
    gappy = Varying([Diagonal(std=[1.0, 1.0]), Diagonal(std=[1.0, np.nan])])
    with pytest.raises(ValueError, match="model_error at step 1 must be finite"):
        jaxda.assimilate(*run, jaxda.Gaussian(np.zeros(2), LISTED.at(0)), model_error=gappy)


def test_the_likelihood_and_its_gradient_follow_q_and_r():
    def likelihood(a):
        R, Q = (
            Varying(lambda k: Dense(a * (k + 1) * jnp.eye(1))),
            [Diagonal(std=a), Diagonal(std=2 * a)],
        )
        run = lambda x, k: x, jaxda.Observations([2.0, 1.0], [1, 2], error=R)
        prior = jaxda.Gaussian(np.zeros(1), Diagonal(std=2.0))
        return jaxda.assimilate(
            jaxda.KalmanFilter(), *run, prior, model_error=Varying(Q)
        ).log_likelihood

    def dense(a):
        covariance = 4 + a**2 + np.diag([a, 4 * a**2 + 2 * a])
        return multivariate_normal(cov=covariance).logpdf([2, 1])

    slope = (dense(1 + 1e-5) - dense(1 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.value_and_grad(likelihood)(1.0), [dense(1), slope], 1e-8)
