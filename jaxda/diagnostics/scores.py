"""Scores against a truth.

States are pytrees with a leading axis of times, and ensembles have members on the next axis, as
`assimilate` saves them. `weights`, shaped like one state, weigh the variables: by area, or as a
mask. A NaN in the truth leaves that value out.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from jaxda.linalg.functions import safe_sqrt
from jaxda.linalg.trees import PyTree, flatten, matmul


def rmse(estimate: PyTree, truth: PyTree, *, weights: PyTree = None) -> Array:
    """The root-mean-square error at each time, (times,)."""
    error, known = _errors(estimate, truth)
    return safe_sqrt(_mean(error**2, known, weights))


def bias(estimate: PyTree, truth: PyTree, *, weights: PyTree = None) -> Array:
    """The mean of estimate - truth at each time, (times,)."""
    return _mean(*_errors(estimate, truth), weights)


def spread_ratio(
    estimate: PyTree,
    variance: PyTree,
    truth: PyTree,
    *,
    members: int | None = None,
    weights: PyTree = None,
) -> Array:
    """The RMS spread over the RMS error, over all times: 1 if calibrated, less if overconfident.

    Give `members` to allow for the sampling error of an ensemble mean.
    """
    error, known = _errors(estimate, truth)
    _require_shapes(variance, truth, 0)
    spread, error = (
        jnp.nanmean(_mean(x, known, weights)) for x in (jax.vmap(flatten)(variance), error**2)
    )
    return jnp.sqrt(spread / error * (1 if members is None else 1 + 1 / members))


def crps(ensemble: PyTree, truth: PyTree, *, fair: bool = False, weights: PyTree = None) -> Array:
    """The continuous ranked probability score, E|x - truth| - E|x - x'| / 2, (times,).

    `fair` leaves out the pairs of a member with itself, so that ensemble size does not bias it.
    """
    errors, known = _errors(ensemble, truth, member_axes=1)
    N = errors.shape[1]
    if fair and N < 2:
        raise ValueError("the fair CRPS needs at least 2 members")
    ranks = (2 * jnp.arange(N) - N + 1).astype(errors.dtype)
    apart = matmul(ranks, jnp.sort(errors, axis=1)) / (N * (N - fair))
    return _mean(jnp.abs(errors).mean(axis=1) - apart, known, weights)


def gaussian_crps(
    estimate: PyTree, variance: PyTree, truth: PyTree, *, weights: PyTree = None
) -> Array:
    """The CRPS of N(estimate, variance), (times,)."""
    error, known = _errors(estimate, truth)
    _require_shapes(variance, truth, 0)
    std = safe_sqrt(jax.vmap(flatten)(variance))
    z = error / jnp.where(std == 0, 1, std)
    score = std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - jnp.pi**-0.5)
    return _mean(jnp.where(std == 0, jnp.abs(error), score), known, weights)


def rank_histogram(ensemble: PyTree, truth: PyTree) -> Array:
    """How often 0, 1, ..., N members lay below the truth, (N + 1,). Ties share their count.

    It is flat for a calibrated ensemble, and U-shaped for one with too little spread.
    """
    errors, known = _errors(ensemble, truth, member_axes=1)
    below, level = jnp.sum(errors < 0, axis=1), jnp.sum(errors == 0, axis=1)
    share = jnp.where(jnp.isnan(errors).any(axis=1), jnp.nan, known / (level + 1))
    steps = jnp.zeros(errors.shape[1] + 2, share.dtype)
    return jnp.cumsum(steps.at[below].add(share).at[below + level + 1].add(-share))[:-1]


def _require_shapes(states: PyTree, truth: PyTree, member_axes: int) -> None:
    given, wanted = (jax.tree.map(jnp.shape, tree) for tree in (states, truth))
    without_members = jax.tree.map(lambda x: x.shape[:1] + x.shape[1 + member_axes :], states)
    if without_members != wanted:
        axes = "(times, members, ...)" if member_axes else "(times, ...)"
        raise ValueError(
            f"states {axes} of shape {given} do not fit a truth of shape {wanted}: take the truth "
            "at the observation times, as truth[result.steps]"
        )


def _errors(states: PyTree, truth: PyTree, member_axes: int = 0) -> tuple[Array, Array]:
    """Flat errors, 0 where the truth is unknown, and where it is known."""
    _require_shapes(states, truth, member_axes)
    truth = jax.vmap(flatten)(truth)

    def error(states: PyTree) -> Array:
        return jnp.where(jnp.isnan(truth), 0, jax.vmap(flatten)(states) - truth)

    return (jax.vmap(error, 1, 1) if member_axes else error)(states), ~jnp.isnan(truth)


def _mean(values: Array, known: Array, weights: PyTree) -> Array:
    shares = known.astype(values.dtype)
    if weights is not None:
        weights = flatten(weights)
        if weights.shape != values.shape[1:]:
            raise ValueError(
                f"weights must be shaped like one state, of {values.shape[1]} values, but have "
                f"{weights.size}"
            )
        shares *= weights.astype(values.dtype)
    return jnp.sum(shares * values, axis=1) / jnp.sum(shares, axis=1)
