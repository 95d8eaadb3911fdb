"""The damped fixed-point iteration of the iterative filters."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxda.cycling.method import Status
from jaxda.linalg.trees import PyTree, select
from jaxda.models.loops import repeat_until


class Trial(NamedTuple):
    """What was learned at one point.

    target:   where an undamped iteration would go next.
    residual: how far the point is from converged.
    cost:     what a step must not raise.
    found:    anything else that is wanted of the last point.
    """

    target: PyTree
    residual: Array
    cost: Array
    found: PyTree = None

    @classmethod
    def untried(cls, target: PyTree, found: PyTree = None) -> "Trial":
        """One that any finite trial improves on."""
        worst = jnp.full((), jnp.inf, jax.tree.leaves(target)[0].dtype)
        return cls(target, worst, worst, found)


class Settled(NamedTuple):
    """The last accepted point and its trial, the number of trials, and whether it converged."""

    point: PyTree
    trial: Trial
    iterations: Array
    has_converged: Array

    @property
    def status(self) -> Array:
        return jnp.where(self.has_converged, 0, int(Status.NOT_CONVERGED))

    @property
    def diagnostics(self) -> dict[str, Array]:
        return {"iterations": self.iterations, "residual": self.trial.residual}


def settle(
    attempt: Callable[[PyTree], Trial],
    point: PyTree,
    trial: Trial,
    limit: int,
    tolerance: Array,
    growth: float = 1.0,
) -> Settled:
    """Step toward each trial's target until a residual is within the tolerance, or `limit` times.

    A step that multiplies the cost by more than `growth`, or makes it non-finite, is tried again at
    half the length. Derivatives are those of the steps that were taken.
    """
    eps = float(jnp.finfo(trial.residual.dtype).eps)

    def step(carry: tuple[Settled, Array]) -> tuple[Settled, Array]:
        best, share = carry
        point = jax.tree.map(lambda x, y: y + (1 - share) * (x - y), best.point, best.trial.target)
        trial = attempt(point)
        residual, cost = jax.lax.stop_gradient((trial.residual, trial.cost))
        has_converged = residual <= jnp.maximum(tolerance, 1e3 * eps)
        # Near the end, round-off hides the fall of the cost.
        is_lower = cost <= growth * best.trial.cost + eps**0.5 * (1 + best.trial.cost)
        is_better = (is_lower & jnp.isfinite(residual + cost)) | has_converged
        tried = point, trial._replace(residual=residual, cost=cost)
        point, trial = select(is_better, tried, best[:2])
        return (
            Settled(point, trial, best.iterations + 1, has_converged),
            jnp.where(is_better, jnp.minimum(2 * share, 1), share / 2),
        )

    first = Settled(point, trial, jnp.int32(0), jnp.bool_(False)), jnp.ones_like(trial.residual)
    return repeat_until(step, first, lambda carry: carry[0].has_converged, limit)[0]


def beyond_round_off(change: Array, size: Array, unit: Array | float = 1.0) -> Array:
    """|change| / unit, less what round-off in values of that size explains; 0 where unit is."""
    change, size, unit = jax.lax.stop_gradient((change, size, unit))
    excess = jnp.maximum(jnp.abs(change) - 16 * jnp.finfo(change.dtype).eps * jnp.abs(size), 0)
    return excess / jnp.where(unit > 0, unit, jnp.inf)
