import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxda.linalg.krylov import conjugate_gradient, lanczos, ritz_pairs, solve_symmetric


def matrix(seed, eigenvalues):
    U = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(eigenvalues),) * 2))[0]
    return U * eigenvalues @ U.T


@jax.jit
def solved(A, b):
    solution = conjugate_gradient(
        lambda x: A @ x, b, tolerance=0.0, max_iterations=len(b), reorthogonalize=True
    )
    return solution, ritz_pairs(solution, 1e-6)


@given(st.integers(0, 10**6), st.floats(1, 7))
def test_reorthogonalized_cg_finishes_in_n_steps_and_finds_the_spectrum(seed, decades):
    eigenvalues, b = np.logspace(0, decades, 20), np.ones(20)
    A = matrix(seed, eigenvalues)
    solution, pairs = solved(A, b)
    assert_allclose(solution.x, np.linalg.solve(A, b), atol=1e-7)
    assert_allclose(solution.quadratic[-1], -b @ solution.x / 2, rtol=1e-7)
    assert_allclose(pairs.values, eigenvalues, rtol=1e-7)


def test_lanczos_finds_repeated_eigenvalues():
    eigenvalues = np.array([1.0, 1, 1, 4, 4, 9, 9, 9])
    A = matrix(0, eigenvalues)
    pairs = lanczos(lambda x: A @ x, np.zeros(8), 8)
    assert_allclose(pairs.values, eigenvalues)
    assert_allclose(pairs.power(-1, np.ones(8)), np.linalg.solve(A, np.ones(8)))


def test_a_symmetric_solve_takes_any_scale_and_admits_failure():
    A, b = matrix(0, np.array([-2.0, 1, 3, 50])), np.ones(4)
    solve = jax.jit(
        lambda b, steps: solve_symmetric(lambda x: A @ x, b, 1e-12, steps), static_argnums=1
    )
    for scale in (0, 1e-200, 1e200):
        assert_allclose(solve(scale * b, 20), scale * np.linalg.solve(A, b), rtol=1e-9)
    assert np.isnan(solve(b, 1)).all()
