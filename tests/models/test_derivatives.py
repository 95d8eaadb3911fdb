import jax
import numpy as np
import pytest

from jaxda import models
from jaxda.models.derivatives import (
    has_forward_mode,
    has_hand_written_derivative,
    has_reverse_mode,
    is_reverse_only,
)

X = np.linspace(1, 2, 5)


def halved(x, k, vector=None):
    return np.asarray(x if vector is None else vector) / 2


reverse_only = jax.custom_vjp(lambda x: x / 2)
reverse_only.defvjp(lambda x: (x / 2, None), lambda _, a: (a / 2,))

unbatchable = jax.custom_jvp(lambda x: jax.pure_callback(np.negative, x, x))
unbatchable.defjvp(lambda x, dx: (unbatchable(*x), -dx[0]))


@pytest.mark.parametrize(
    ("model", "forward", "reverse", "by_hand"),
    [
        (models.Lorenz96(5, integrator=models.EULER), True, True, False),
        (lambda x, k: jax.nn.relu(x), True, True, False),
        (lambda x, k: unbatchable(x), True, True, False),
        (models.External(halved, tangent=halved, adjoint=halved), True, True, True),
        (models.External(halved, tangent=halved), True, False, True),
        (models.External(halved, adjoint=halved), False, True, True),
        (lambda x, k: reverse_only(x), False, True, True),
        (halved, False, False, True),
    ],
)
def test_modes_are_found_inside_a_loop_and_a_closure(model, forward, reverse, by_hand):
    def window(x, k=0):
        return models.advance(model, x, 2)

    assert has_forward_mode(window, X) == forward
    assert has_reverse_mode(window, X) == reverse
    if forward or reverse:
        assert is_reverse_only(window, X) == (not forward)
    assert has_hand_written_derivative(window, X) == by_hand


def test_a_mask_and_a_counter_hide_no_derivative():
    def step(state, k=0):
        return state | {"x": state["x"] ** 2 * state["sea"], "count": state["count"] + 1}

    state = {"x": X, "sea": X > 1.5, "count": np.int32(0)}
    assert has_forward_mode(step, state) and has_reverse_mode(step, state)
    assert not has_hand_written_derivative(step, state)
