"""Scores against a truth.

States are pytrees with a leading axis of times, and ensembles have members on the next axis, as
`assimilate` saves them. `weights`, shaped like one state, weigh the variables: by area, or as a
mask. Any of their axes may have size 1. A truth or a weight that is NaN or masked leaves that
value out.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from jaxda.covariances.parts import per_component
from jaxda.linalg.functions import safe_sqrt
from jaxda.linalg.quotient import quotient
from jaxda.linalg.settings import is_list_of_numbers, unmasked
from jaxda.linalg.trees import PyTree, flatten, matmul


def rmse(estimate: PyTree, truth: PyTree, *, weights: PyTree = None) -> Array:
    """The root-mean-square error at each time, (times,)."""
    error, shares = _errors(estimate, truth, weights)
    return safe_sqrt(_mean(error**2, shares))


def bias(estimate: PyTree, truth: PyTree, *, weights: PyTree = None) -> Array:
    """The mean of estimate - truth at each time, (times,)."""
    return _mean(*_errors(estimate, truth, weights))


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
    error, shares = _errors(estimate, truth, weights)
    # Only times without a truth are skipped: a run that went to NaN must not get a score.
    is_known = shares.any(axis=1)
    spread, error = (
        jnp.sqrt(jnp.sum(_mean(x, shares), where=is_known))
        for x in (_flat(variance, truth), error**2)
    )
    return spread / error * (1 if members is None else 1 + 1 / members) ** 0.5


def crps(ensemble: PyTree, truth: PyTree, *, fair: bool = False, weights: PyTree = None) -> Array:
    """The continuous ranked probability score, E|x - truth| - E|x - x'| / 2, (times,).

    `fair` leaves out the pairs of a member with itself, so that ensemble size does not bias it.
    """
    errors, shares = _errors(ensemble, truth, weights, member_axes=1)
    N = errors.shape[1]
    if fair and N < 2:
        raise ValueError("the fair CRPS needs at least 2 members")
    ranks = (2 * jnp.arange(N) - N + 1).astype(errors.dtype)
    apart = matmul(ranks, jnp.sort(errors, axis=1)) / (N * (N - fair))
    return _mean(jnp.abs(errors).mean(axis=1) - apart, shares)


def gaussian_crps(
    estimate: PyTree, variance: PyTree, truth: PyTree, *, weights: PyTree = None
) -> Array:
    """The CRPS of N(estimate, variance), (times,)."""
    error, shares = _errors(estimate, truth, weights)
    std = safe_sqrt(jnp.where(shares == 0, 0, _flat(variance, truth)))
    z = error / jnp.where(std == 0, 1, std)
    score = std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - jnp.pi**-0.5)
    return _mean(jnp.where(std == 0, jnp.abs(error), score), shares)


def rank_histogram(ensemble: PyTree, truth: PyTree) -> Array:
    """How often 0, 1, ..., N members lay below the truth, (N + 1,). Ties share their count.

    It is flat for a calibrated ensemble, and U-shaped for one with too little spread.
    """
    errors, known = _errors(ensemble, truth, None, member_axes=1)
    below, level = jnp.sum(errors < 0, axis=1), jnp.sum(errors == 0, axis=1)
    share = jnp.where(jnp.isnan(errors).any(axis=1), jnp.nan, known / (level + 1))
    steps = jnp.zeros(errors.shape[1] + 2, share.dtype)
    return jnp.cumsum(steps.at[below].add(share).at[below + level + 1].add(-share))[:-1]


def _arrays(tree: PyTree) -> PyTree:
    """Floating, with NaN for masked values."""

    def convert(leaf: Any) -> Array:
        array = jnp.asarray(leaf)
        return array.astype(jnp.result_type(array, float))

    return jax.tree.map(convert, unmasked(tree), is_leaf=is_list_of_numbers)


def _flat(states: PyTree, truth: PyTree, member_axes: int = 0) -> Array:
    """(times, n), or (times, members, n), from states that fit the truth."""
    states = _arrays(states)
    given, wanted = (jax.tree.map(jnp.shape, tree) for tree in (states, _arrays(truth)))
    if jax.tree.map(lambda x: x.shape[:1] + x.shape[1 + member_axes :], states) != wanted:
        axes = "(times, members, ...)" if member_axes else "(times, ...)"
        raise ValueError(
            f"states {axes} of shape {given} do not fit a truth of shape {wanted}: take the truth "
            "at the observation times, as truth[result.steps]"
        )
    return jax.vmap(jax.vmap(flatten) if member_axes else flatten)(states)


def _errors(
    states: PyTree, truth: PyTree, weights: PyTree, member_axes: int = 0
) -> tuple[Array, Array]:
    """Flat errors, and the weight of each, (times, n). Both are 0 for a value that is left out."""
    states, flat = _flat(states, truth, member_axes), _flat(truth, truth)
    shares = (~jnp.isnan(flat)).astype(jnp.result_type(states, flat))
    if weights is not None:
        state = jax.eval_shape(lambda: jax.tree.map(lambda x: x[0], _arrays(truth)))
        weights = per_component("a weighting", _arrays(weights), state).astype(shares.dtype)
        shares = jnp.where(jnp.isnan(flat) | jnp.isnan(weights), 0, weights)
    each = np.s_[:, None] if member_axes else np.s_[:]
    return jnp.where(shares[each] == 0, 0, states - flat[each]), shares


def _mean(values: Array, shares: Array) -> Array:
    """NaN at a time with no weight, which then adds nothing to a derivative."""
    total = jnp.sum(shares, axis=1, keepdims=True)
    parts = quotient(shares, jnp.where(total == 0, 1, total)) * jnp.where(shares == 0, 0, values)
    return jnp.where(total[:, 0] == 0, jnp.nan, jnp.sum(parts, axis=1))
