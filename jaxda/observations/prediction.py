"""Operators of every kind, fitted to the values and called for their slots."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.arguments.settings import is_concrete
from jaxda.linalg.trees import PyTree, as_module, flatten, replace
from jaxda.models.accumulated import OverPeriod
from jaxda.models.external import External
from jaxda.models.networks import exposed, private_copy
from jaxda.observations.bias import BiasCorrected
from jaxda.observations.complex_values import real_prediction
from jaxda.observations.external import ExternalOperator
from jaxda.observations.learned import LearnedOperator

Operator = Callable[..., Any]

_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


def checked_operator(operator: Operator | None, context: PyTree) -> Operator:
    if operator is None and context is not None:
        raise ValueError("context needs an operator(state, context) to use it")
    if operator is not None and not callable(operator):
        raise TypeError("operator must be a function; for a matrix H, give lambda x: H @ x")
    if isinstance(operator, External):
        raise TypeError("External is for models: use jaxda.observations.ExternalOperator")
    return as_module(flatten if operator is None else exposed(operator))


def fitted(operator: Operator, values: Array, steps: np.ndarray) -> Operator:
    """The operator for these values, as the user gave them, at these steps."""
    if isinstance(operator, OverPeriod):
        is_known = is_concrete(values)
        operator.require_ends(
            steps[~np.isnan(np.asarray(values)).all(axis=1)] if is_known else steps
        )
    if isinstance(operator, OverPeriod | BiasCorrected):
        return replace(operator, operator=fitted(operator.operator, values, steps))
    if isinstance(operator, ExternalOperator):
        return operator._sized(values.shape[1], np.iscomplexobj(values))
    return operator


def full_context(operator: Operator, context: PyTree, steps: np.ndarray) -> PyTree:
    return operator.context(steps, context) if isinstance(operator, OverPeriod) else context


def is_default(operator: Operator) -> bool:
    return getattr(operator, "function", None) is flatten


def is_external(operator: Operator | None) -> bool:
    if isinstance(operator, OverPeriod | BiasCorrected | LearnedOperator):
        return is_external(operator.operator)
    return isinstance(operator, ExternalOperator)


def evaluate(operator: Operator, state: PyTree, context: PyTree) -> PyTree:
    operator = private_copy(operator)
    try:
        return operator(state) if context is None else operator(state, context)
    except _UNTRACEABLE as error:
        raise TypeError(
            "JAX cannot trace the observation operator: write it with jax.numpy, and index with "
            "jnp.asarray(array)[i]; or, for an ensemble or particle filter, wrap it in "
            "jaxda.observations.ExternalOperator"
        ) from error


def predict(kind: Any, state: PyTree) -> Array:
    """An `ObservationType`'s slots, in real form."""
    who = "the observation operator" + ("" if kind.name is None else f" of {kind.name!r}")
    is_state = kind.is_complex and is_default(kind.operator)
    output = state if is_state else evaluate(kind.operator, state, kind.context)
    predicted = real_prediction(output, kind.is_complex, who)
    if predicted.shape != (kind.slots,):
        given, slots = (size // (1 + kind.is_complex) for size in (predicted.size, kind.slots))
        hint = ", or complex values for a complex state" * (
            is_default(kind.operator) and given == 2 * slots
        )
        raise ValueError(
            f"{who} gives shape {(given,)}, but the values have {slots} slots: pass an operator "
            f"that returns one value a slot{hint}"
        )
    return predicted


def jointly(types: Sequence[Any], state: Callable[[], PyTree]) -> dict[int, Array]:
    """By their index, the slots of the types whose operator `_is_shared`, from one call of it.

    Such operators are one function, with finite derivatives, that maps each row of its context to
    a slot. One call is compiled, and differentiated, in place of one for each type.
    """
    shared = {i: x for i, x in enumerate(types) if getattr(x.operator, "_is_shared", False)}
    shared = {i: kind for i, kind in shared.items() if isinstance(kind.context, Array)}
    if len(shared) < 2:
        return {}
    kinds = list(shared.values())
    values = kinds[0].operator(state(), jnp.concatenate([kind.context for kind in kinds]))
    return dict(
        zip(shared, jnp.split(values, np.cumsum([x.slots for x in kinds])[:-1]), strict=True)
    )
