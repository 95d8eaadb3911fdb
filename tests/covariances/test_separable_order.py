"""The factors of a `Separable` must follow the axes of the state."""

import equinox as eqx
import numpy as np
import pytest

from jaxda.covariances import (
    SOAR,
    BlockDiagonal,
    Dense,
    Diagonal,
    Ensemble,
    Homogeneous,
    Separable,
    Sum,
    Transformed,
)
from jaxda.grids import Box, Ring

zeros = np.zeros


def on(*shape):
    return Homogeneous(Box(shape) if len(shape) > 1 else Ring(*shape), SOAR(0.7))


def dense(size):
    return Dense((np.eye(size) + 1) / 2)


def prepare(covariance, state):
    return eqx.filter_eval_shape(lambda: covariance.prepare(state))


# The factors in their right order, and the state.
CASES = {
    "levels": ((dense(5), on(6, 6)), zeros((5, 6, 6))),
    "levels that divide a side": ((dense(3), on(6, 6)), zeros((3, 6, 6))),
    "as many levels as columns": ((dense(4), on(6, 4)), zeros((4, 6, 4))),
    "as many levels as rows": ((dense(6), on(6, 4)), zeros((6, 6, 4))),
    "levels last": ((on(6, 4), dense(2)), zeros((6, 4, 2))),
    "flat fields": ((dense(3), on(6, 4)), zeros((3, 24))),
    "a ring": ((dense(4), on(12)), zeros((4, 12))),
    "no grids": ((dense(4), dense(12)), zeros((4, 12))),
    "a scalar": ((Diagonal(std=2.0), on(6, 6)), zeros((3, 6, 6))),
    "three factors": ((dense(3), on(4), on(8)), zeros((3, 4, 8))),
    "nested": ((dense(2), Separable(dense(3), on(6, 4))), zeros((2, 3, 6, 4))),
    "a sum on the grid": ((dense(4), Sum([on(6, 4)])), zeros((4, 6, 4))),
    "fields": ((dense(2), on(6, 4)), {"u": zeros((6, 4)), "v": zeros((6, 4))}),
    "fields with levels": ((dense(6), on(6, 6)), [zeros((3, 6, 6))] * 2),
    "fields with and without": ((dense(4), on(6, 4)), [zeros((6, 4)), zeros((3, 6, 4))]),
    "flat fields with levels": ((dense(6), on(8)), [zeros(24)] * 2),
}


@pytest.mark.parametrize("name", CASES)
def test_only_the_right_order_is_accepted(name):
    factors, state = CASES[name]
    prepare(Separable(*factors), state)
    with pytest.raises(ValueError, match="in the order of its axes"):
        prepare(Separable(*factors[:-2], factors[-1], factors[-2]), state)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda B: Transformed(B, np.ones(72)),
        lambda B: Sum([B, Diagonal(std=1.0)]),
        lambda B: BlockDiagonal({"t": B}),
        lambda B: Ensemble({"t": np.arange(144.0).reshape(2, 3, 6, 4)}, B),
    ],
)
def test_the_order_is_checked_inside_other_covariances(wrap):
    state = {"t": zeros((3, 6, 4))}
    prepare(wrap(Separable(dense(3), on(6, 4))), state)
    with pytest.raises(ValueError, match="in the order of its axes"):
        prepare(wrap(Separable(on(6, 4), dense(3))), state)


def test_a_flat_state_takes_any_order():
    B = Separable(dense(4), dense(3)).prepare(zeros(12))
    np.testing.assert_allclose(B.to_matrix(), np.kron(dense(4).matrix, dense(3).matrix), atol=1e-12)
