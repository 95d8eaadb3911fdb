"""Finding trained parts that the loss does not depend on, or cannot tell apart.

If the loss is constant along a direction d, then g . d = 0 for its gradient g at every point. So
d is fitted to the gradients at some random points, and then tested at others. That is tried for
single numbers and for a common factor of each positive array, both for sums and for products.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxda.arguments.picks import within
from jaxda.learning.forecasts import forecast_loss
from jaxda.learning.objective import Free, Objective
from jaxda.learning.system import System

_MOST_NUMBERS, _TESTS, _SPREAD, _FLAT = 16, 2, 0.2, 1e-4


def unidentified(
    objective: Objective,
    system: Any,
    parts: list[str],
    free: Free,
    gradient: Callable[[Free], Free],
) -> Iterator[str]:
    """A message for each finding. `free` is where training has come to."""
    unmoved = [part for part in parts if _is_zero(free, part)]
    here = gradient(free) if unmoved else {}
    if unused := [part for part in unmoved if _is_zero(here, part)]:
        yield (
            f"the loss has not depended on {_listed(unused)}, so that cannot be learned: train "
            "less, or choose a loss, a method and observations that it affects"
        )
    if _scales_all_errors(objective, system):
        yield (
            "forecast_loss sees only the ratio of the model error to the observation error, so it "
            "cannot identify both: fix one of them, or train on likelihood_loss"
        )
    elif tied := _tied(objective, free, gradient):
        yield (
            f"the loss cannot tell {_listed(tied)} apart, since a change of one can be made up for "
            "by the rest: fix one of them, or choose a loss that identifies them"
        )


def _tied(objective: Objective, free: Free, gradient: Callable[[Free], Free]) -> list[str]:
    bounds = {
        name: bound
        for name, bound in objective.constraints.items()
        if bound.kind == "positive" or (bound.first.size == 1 and not np.iscomplexobj(bound.first))
    }
    if not 2 <= len(bounds) <= _MOST_NUMBERS:
        return []
    is_free = np.array([bound.kind == "free" for bound in bounds.values()])
    first, moved = (
        np.array([np.mean(np.asarray(x), dtype=float) for x in each])
        for each in ([bound.first for bound in bounds.values()], map(free.get, bounds))
    )
    # Near the first values, which are known to work. A step is relative unless it is free.
    steps = np.random.default_rng(0).normal(0, _SPREAD, (len(bounds) + _TESTS, len(bounds)))
    steps *= np.where(is_free, np.abs(np.where(first, first, moved)), 1)
    rows = []
    for step in steps:
        changed: Any = {
            x: np.full_like(free[x], each) for x, each in zip(bounds, step, strict=True)
        }
        found = gradient(free | changed)
        rows.append([np.sum(np.asarray(found[name]), dtype=float) for name in bounds])
    for slopes in (np.array(rows), np.array(rows) * np.where(is_free, first + steps, 1)):
        if (shares := _flat_direction(slopes)) is not None:
            return [name for name, x in zip(bounds, shares, strict=True) if x > 0.01 * shares.max()]
    return []


def _flat_direction(slopes: np.ndarray) -> np.ndarray | None:
    """The size of each column's part in a combination of them that is zero in every row."""
    is_used = slopes.any(axis=0)
    if not np.isfinite(slopes).all() or is_used.sum() < 2 or not slopes.any(axis=1).all():
        return None
    scaled = slopes[:, is_used] / np.abs(slopes[:, is_used]).max(axis=0)
    direction = np.linalg.svd(scaled[:-_TESTS])[2][-1]
    terms = scaled[-_TESTS:] * direction
    if (np.abs(terms.sum(axis=1)) >= _FLAT * np.abs(terms).sum(axis=1)).any():
        return None
    shares = np.zeros(slopes.shape[1])
    shares[is_used] = np.abs(direction)
    return shares


def _scales_all_errors(objective: Objective, system: Any) -> bool:
    """A filter soon forgets its prior, so this holds nearly, but not to round-off."""
    if not isinstance(system, System) or system.method._reuses_covariance:
        return False
    errors = [f"observations.types.{i}.error" for i in range(len(system.observations.types))]
    return getattr(objective.loss, "func", objective.loss) is forecast_loss and all(
        any(f"{part}.{field}" in objective.constraints for field in ("std", "matrix"))
        for part in ("model_error", *errors)
    )


def _is_zero(arrays: Free, part: str) -> bool:
    return not any(np.asarray(x).any() for name, x in arrays.items() if within(name, [part]))


def _listed(names: list[str]) -> str:
    *some, last = [name or "what is trained" for name in names]
    return f"{', '.join(some)} and {last}" if some else last
