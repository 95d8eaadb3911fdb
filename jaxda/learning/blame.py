"""Naming the cause when a training meets values that are not finite."""

import warnings
from typing import Any

import numpy as np
from jax import Array

from jaxda.cycling.result import NonFiniteError
from jaxda.learning.objective import Free, Objective, Sample
from jaxda.learning.system import System
from jaxda.linalg.trees import replace
from jaxda.models.nesting import uncorrected


def blamed(objective: Objective, system: Any, free: Free, sample: Sample) -> str:
    """Words to add, if the loss on the sample is finite without the model's correction."""
    if not isinstance(system, System) or uncorrected(system.model) is system.model:
        return ""

    def without(system: System, key: Array) -> Array:
        return objective.loss(replace(system, model=uncorrected(system.model)), key)

    try:
        is_finite = np.isfinite(replace(objective, loss=without).score(free, sample))
    except AttributeError:  # a loss of the user's may read the correction
        return ""
    return " (the correction blows the model up: without it the loss is finite)" * bool(is_finite)


def first_run_failure(system: System, key: Array) -> str:
    try:
        with warnings.catch_warnings(action="ignore"):
            system.assimilate(key=key, save=())
    except NonFiniteError as error:
        cause = str(error)
    else:
        cause = "assimilate() on each record, or on its later stretches, says more"
    return (
        "the run over the whole record is not finite with the first parameters. Start from ones "
        f"that work, such as a larger model error or a correction of zero: {cause}"
    )
