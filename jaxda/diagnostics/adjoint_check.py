"""A hand-written adjoint against the automatic one, step by step."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxda.diagnostics.checks import Check, on_host, perturbation, round_off, vector
from jaxda.linalg.settings import count
from jaxda.linalg.trees import PyTree
from jaxda.models.rollout import Model, checked_step, rollout

_NAME = "adjoint comparison"


def compare_adjoint(
    model: Model,
    adjoint: Callable[[PyTree, int, PyTree], PyTree],
    state: PyTree,
    steps: int,
    *,
    start: int = 0,
    whole_window: bool = False,
    tolerance: float | None = None,
    seed: int = 0,
) -> Check:
    """Sweep back over `steps` steps from `state`, and report where the two adjoints first differ.

    `adjoint(x, k, sensitivity)`, in NumPy or JAX, returns M_k^T sensitivity, with x the state at
    step k. With `whole_window`, x holds the states from step k to the end on a leading axis, and
    the sensitivity is the one at the end; this tests the user's loop over time too.

    `tolerance` is relative to each field's largest value, and by default a multiple of round-off.
    """
    trajectory = rollout(model, state, count("steps", steps) + 1, start=start)
    states = jax.tree.map(lambda x: np.asarray(x[:-1]), trajectory)
    if not np.isfinite(vector(states)).all():
        raise ValueError("the model's trajectory is not finite: check from a state that it can run")
    tolerance = round_off(states) if tolerance is None else tolerance

    def at(index: int | slice) -> PyTree:
        return jax.tree.map(lambda x: np.array(x[index]), states)

    def automatic(i: int, k: int, sensitivity: PyTree) -> PyTree:
        x = jax.tree.map(lambda x: x[i], trajectory)
        return _pull_back(model, x, jnp.int32(k), sensitivity)

    rng = np.random.default_rng(seed)
    last = sensitivity = perturbation(at(steps), rng, inverse=True)
    worst = 0.0
    for i in reversed(range(steps)):
        # Carried back, a sensitivity keeps only its growing directions, and may overflow.
        k = start + i
        incoming = sensitivity if whole_window else perturbation(at(i + 1), rng, inverse=True)
        sensitivity = automatic(i, k, incoming)
        x, given = (at(slice(i, None)), last) if whole_window else (at(i), incoming)
        theirs = adjoint(x, k, on_host(given))
        errors = _errors(theirs, sensitivity)
        worst = max(worst, errors.max())
        if errors.max() <= tolerance:
            continue

        suspects = {
            "its sign is reversed": jax.tree.map(jnp.negative, sensitivity),
            f"it is linearized at the state of step {k + 1}, one late": automatic(
                i + 1, k, incoming
            ),
            f"it uses the time of step {k + 1}, one late": automatic(i, k + 1, incoming),
            f"it uses the time of step {k - 1}, one early": automatic(i, k - 1, incoming),
            f"it is the adjoint of step {k + 1}, one late": automatic(i + 1, k + 1, incoming),
            "it leaves this step out": incoming,
        }
        if i:
            early = f"it is linearized at the state of step {k - 1}, one early"
            suspects[early] = automatic(i - 1, k, incoming)
        causes = [
            why for why, guess in suspects.items() if _errors(theirs, guess).max() <= tolerance
        ]
        wrong = np.flatnonzero(errors > tolerance)
        component = _component(sensitivity, wrong[0])
        detail = (
            f"going backward, they first differ at step {k}, component {component}: "
            f"{vector(theirs)[wrong[0]]:.9g} by hand, {vector(sensitivity)[wrong[0]]:.9g} by JAX; "
            f"{len(wrong)} of {len(errors)} components differ, by up to {errors.max():.1e}"
        )
        detail += "".join(f"; {why}" for why in causes[:1])
        return Check(_NAME, False, float(errors.max()), detail, step=k, component=component)
    return Check(_NAME, True, float(worst), f"they agree to {worst:.1e} over {steps} steps")


@eqx.filter_jit
def _pull_back(model: Model, state: PyTree, k: jax.Array, sensitivity: PyTree) -> PyTree:
    return jax.vjp(lambda x: checked_step(model, x, k), state)[1](sensitivity)[0]


def _errors(theirs: PyTree, ours: PyTree) -> np.ndarray:
    """By component, relative to its field. NaN counts as wrong."""
    scale = jax.tree.map(lambda x: np.full(x.shape, float(np.abs(x).max()) or 1.0), ours)
    errors = np.abs(vector(theirs, like=ours) - vector(ours)) / vector(scale)
    return np.where(np.isnan(errors), np.inf, errors)


def _component(tree: PyTree, flat: int) -> str:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if flat < leaf.size:
            index = [int(i) for i in np.unravel_index(flat, leaf.shape)]
            return f"state{jax.tree_util.keystr(path)}{index or ''}"
        flat -= leaf.size
    raise IndexError(flat)
