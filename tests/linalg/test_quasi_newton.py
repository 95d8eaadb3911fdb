import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxda.linalg.quasi_newton import InverseHessian


def test_equals_dense_bfgs_updates_as_the_memory_fills_and_wraps():
    rng, identity = np.random.default_rng(0), np.eye(6)
    root = rng.normal(size=(6, 6))
    A, pairs = root @ root.T + identity, []
    update, apply = (
        jax.jit(InverseHessian.updated),
        jax.jit(jax.vmap(InverseHessian.apply, (None, 0))),
    )
    inverse = update(InverseHessian.identity(np.zeros(6), 3), np.zeros(6), np.ones(6))
    assert_allclose(apply(inverse, identity), identity)
    for s in rng.normal(size=(8, 6)):
        y = A @ s + 0.1 * rng.normal(size=6)
        inverse, pairs = update(inverse, s, y), [*pairs[-2:], (s, y)]
        H = identity * (s @ y) / (y @ y)
        for s, y in pairs:
            V = identity - np.outer(y, s) / (s @ y)
            H = V.T @ H @ V + np.outer(s, s) / (s @ y)
        assert_allclose(apply(inverse, identity), H, atol=1e-13)
