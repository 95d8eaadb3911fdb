"""Observation errors fitted to the values, and checked on the host where those are observed."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.arguments.settings import is_concrete
from jaxda.covariances import Covariance, Dense, Diagonal
from jaxda.covariances.gaps import has_gaps, variances
from jaxda.covariances.parts import named
from jaxda.covariances.varying import Stacked, Varying, known_covariances, varying_parts
from jaxda.linalg.trees import PyTree, flatten, replace, size_of
from jaxda.observations.distributions import (
    NOT_A_PROBABILITY,
    AmbiguousWind,
    Distribution,
    GaussianPlusFlat,
    Huber,
)
from jaxda.observations.errors import Error, in_pairs
from jaxda.observations.profiles import ByProfile


def checked_error(error: Error, values: Any) -> Error:
    """With independent errors as a scalar, (slots,) or (times, slots), valid where observed."""
    error = shaped_error(error, *values.shape)
    if not is_concrete(values):
        if isinstance(error, Dense) and is_concrete(error):
            _check_matrix(error, ~error._gaps() & (np.diag(np.asarray(error.matrix)) != 0))
        return error
    observed = in_pairs(error, ~np.isnan(np.asarray(values)))
    if isinstance(error, Diagonal | Distribution):
        _check_settings(error, observed)
    elif isinstance(error, ByProfile):
        error._require_valid(observed)
    elif isinstance(error, Varying):
        for row, each in known_covariances(error):
            try:
                checked_error(each, np.where(observed[row : row + 1], 0, np.nan))
            except ValueError as fault:
                raise ValueError(f"at time {row}, {fault}".replace(" row 0,", "")) from None
    elif isinstance(error, Covariance) and is_concrete(error):
        _require_valid("covariance", ~unknown_errors(error, *values.shape), observed)
        if isinstance(error, Dense):
            _check_matrix(error, observed.any(axis=0))
    return error


def shaped_error(error: Error, times: int, slots: int) -> Error:
    if not isinstance(error, Error):
        raise TypeError(
            "the observation error must be a covariance, such as "
            f"jaxda.covariances.Diagonal(std=1.0), or a distribution, not {error!r:.60}"
        )
    if isinstance(error, Dense) and error.matrix.ndim == 3:
        error = Varying(Stacked(error, len(error.matrix)))
    if isinstance(error, Covariance) and varying_parts(error):
        error = _by_time(error, times, slots)
    if isinstance(error, Diagonal | Distribution):
        shapes = (), (1,), (slots,), (times, 1), (times, slots)
        if not eqx.is_array(error.std) or error.std.shape not in shapes:
            error = replace(error, std=_by_slot(error.std, times, slots))
        for leaf in jax.tree.leaves(error):
            if np.shape(leaf) not in shapes:
                raise ValueError(
                    f"an observation error of shape {np.shape(leaf)} does not fit values of shape "
                    f"{(times, slots)}: give a scalar, (slots,) or (times, slots)"
                )
    if isinstance(error, ByProfile):
        error._require_shape(times, slots)
    if isinstance(error, AmbiguousWind) and slots % 2:
        raise ValueError(f"ambiguous winds come in (u, v) pairs, but there are {slots} slots")
    if isinstance(error, Dense) and error.size != slots:
        raise ValueError(
            f"the observation error has shape {error.matrix.shape}, but there are {slots} slots"
        )
    return error


def unknown_errors(error: Any, times: int, slots: int) -> np.ndarray:
    """Where a shaped covariance is known to have no value, (times, slots)."""
    if isinstance(error, Varying) and (known := list(known_covariances(error))):
        unknown = np.vstack([unknown_errors(each, 1, slots) for _, each in known])
    elif isinstance(error, ByProfile):
        unknown = np.any(np.broadcast_arrays(False, *error._gaps().values()), axis=0)
    elif varying_parts(error) or not (is_concrete(error) and has_gaps(error)):
        unknown = np.array(False)
    elif isinstance(error, Diagonal):
        unknown = np.isnan(np.asarray(error.std))
    elif isinstance(error, Dense):
        unknown = error._gaps()
    else:
        unknown = ~np.isfinite(variances(error, np.zeros(slots, error.dtype)))
    return np.broadcast_to(unknown, (times, slots))


def _by_time(error: Covariance, times: int, slots: int) -> Covariance:
    """Independent errors become (times, slots), so that the local methods see what they are."""
    for part in varying_parts(error):
        if part.length not in (None, times):
            raise ValueError(
                f"the observation error covers {part.length} times, but the values have {times}: "
                "give one covariance for each row of values"
            )
    first = eqx.filter_eval_shape(error.at, jax.ShapeDtypeStruct((), np.int32))
    if isinstance(first, Dense):
        shaped_error(first, 1, slots)
    if not isinstance(first, Diagonal):
        return error

    def std(row: Array) -> Array:
        shaped: Any = shaped_error(error.at(row), 1, slots)
        return jnp.ravel(shaped.std)

    with jax.ensure_compile_time_eval():
        return Diagonal(std=jax.vmap(std)(jnp.arange(times)))


def _check_settings(error: Diagonal | Distribution, observed: np.ndarray) -> None:
    for name, leaf in named(error).items():
        # A distribution of the user's own may have settings of either sign.
        is_positive = name == "std" or isinstance(error, Huber | GaussianPlusFlat)
        if is_concrete(leaf) and eqx.is_inexact_array(leaf):
            leaf = np.asarray(leaf)
            if is_positive or name == "alternative":
                _require_valid(name, np.isfinite(leaf) & ((leaf > 0) | (not is_positive)), observed)
            if is_positive and name == "probability" and np.any((leaf >= 1) & observed):
                raise ValueError(NOT_A_PROBABILITY)


def _require_valid(name: str, is_valid: np.ndarray, observed: np.ndarray) -> None:
    if not is_valid.all() and (wrong := observed & ~is_valid).any():
        row, slot = np.argwhere(wrong)[0]
        wanted = "finite" if name == "alternative" else "positive and finite"
        raise ValueError(
            f"the {name} of an observation error must be {wanted}, not NaN or masked, wherever a "
            f"value is observed, as in row {row}, slot {slot}: give it one, or mark a gap by a NaN "
            "value"
        )


def _check_matrix(error: Dense, used: np.ndarray) -> None:
    try:
        np.linalg.cholesky(np.asarray(error.matrix)[np.ix_(used, used)])
    except np.linalg.LinAlgError:
        raise ValueError(
            "the observation error covariance is singular, but must be positive definite: "
            "raise its diagonal, or remove repeated observations"
        ) from None


def _by_slot(std: PyTree, times: int, slots: int) -> Array:
    """From errors shaped like what the operator returns, like a single series, or row by row."""
    with jax.ensure_compile_time_eval():
        if size_of(std) in (1, slots):
            return flatten(std)
        if eqx.is_array(std):
            return std[:, None] if std.shape == (times,) and slots == 1 else std
        if isinstance(std, list | tuple) and list(map(np.shape, std)) == [(slots,)] * times:
            return jnp.asarray(std)
    raise ValueError(
        f"observation errors of shape {jax.tree.map(np.shape, std)} do not fit {slots} slots: give "
        "one scalar, or a value for every slot"
    )
