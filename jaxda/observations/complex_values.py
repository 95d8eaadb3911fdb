"""Complex observations in real form: m slots become the m real parts, then the m imaginary ones."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.arguments.settings import Constant
from jaxda.covariances import Covariance, Diagonal
from jaxda.linalg.trees import PyTree
from jaxda.observations.distributions import Distribution
from jaxda.observations.error_checks import checked_error
from jaxda.observations.errors import Error
from jaxda.observations.profiles import ByProfile


def real_values(values: Array) -> Array:
    """(times, m) -> (times, 2 m). NaN in either part, as in `nan + 0j`, makes both missing."""
    with jax.ensure_compile_time_eval():
        parts = jnp.hstack([values.real, values.imag])
        return jnp.where(jnp.tile(jnp.isnan(values), 2), jnp.nan, parts)


def for_both_parts(settings: PyTree, slots: int) -> PyTree:
    """With each array that goes by slot repeated along its last axis."""
    with jax.ensure_compile_time_eval():
        return jax.tree.map(
            lambda x: jnp.tile(x, 2) if slots > 1 and np.shape(x)[-1:] == (slots,) else x, settings
        )


def real_error(error: Error, values: Array) -> Error:
    """An error of the complex slots applies to each part. A correlated one may also cover both.

    The first kind, if correlated, keeps its size: `Reduced` repeats its matrix.
    """
    slots = values.shape[1]
    if covers_both_parts(error, slots):
        return checked_error(error, real_values(values))
    if isinstance(error, ByProfile):
        raise ValueError(
            f"for complex values ByProfile needs {2 * slots} slots: the real parts, then the "
            "imaginary ones"
        )
    error = checked_error(error, values)
    return for_both_parts(error, slots) if isinstance(error, Diagonal | Distribution) else error


def covers_both_parts(error: Error, slots: int) -> bool:
    is_correlated = isinstance(error, Covariance) and not isinstance(error, Diagonal)
    return is_correlated and error.size == 2 * slots  # type: ignore[union-attr]


def locations_for_both_parts(locations: Constant | None) -> Constant | None:
    return locations and Constant(np.concatenate([locations.array] * 2, axis=-2))


def kinds_of(predicted: PyTree) -> set[bool]:
    """For the arrays that an operator returns: whether they are complex."""
    return {bool(jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(predicted)}


def real_prediction(predicted: PyTree, is_complex: bool, who: str) -> Any:
    """The slots in real form. A pytree is joined first, to pair up with one array of values."""
    kinds = kinds_of(predicted)
    if len(kinds) > 1:
        raise TypeError(
            f"{who} returns both real and complex arrays: make them two types, and join those with "
            "Observations.combine"
        )
    if kinds == {True} and not is_complex:
        raise TypeError(
            f"{who} returns complex numbers, but the values are real: give complex values, or have "
            "it return the part that is measured, such as .real or abs()"
        )
    if kinds == {False} and is_complex:
        raise TypeError(
            f"{who} returns real numbers, but the values are complex: give real values, such as "
            "values.real, or an operator that predicts both parts"
        )
    leaves = [jnp.ravel(jnp.asarray(leaf)) for leaf in jax.tree.leaves(predicted)]
    if is_complex:
        leaves = [leaf.real for leaf in leaves] + [leaf.imag for leaf in leaves]
    return leaves[0] if len(leaves) == 1 else jnp.concatenate(leaves)
