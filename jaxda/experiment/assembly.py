"""From a config to the objects that run it. Whatever is wrong with it is found here."""

import dataclasses
import warnings
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from jaxda.config.components import ConfigError, about
from jaxda.config.schema import Config
from jaxda.experiment.context import Context
from jaxda.experiment.covariances import fitted_covariance
from jaxda.experiment.inherited_keys import drop_inherited
from jaxda.experiment.methods import build_method, working_values
from jaxda.experiment.model.free_runs import require_inputs
from jaxda.experiment.observations.reading import (
    OUTSIDE_PERIOD,
    nothing_usable,
    read_reports,
    reject,
)
from jaxda.experiment.observations.sources import FileSource, SimulatedSource, Source
from jaxda.experiment.observations.timing import last_step
from jaxda.experiment.parameters.estimated import Parameters
from jaxda.experiment.parts import Experiment
from jaxda.experiment.schedule import Schedule, plan
from jaxda.experiment.state.start import begin
from jaxda.experiment.trained import with_learned
from jaxda.experiment.verification import Verification, build_verification
from jaxda.io.names import as_list

_FOR_TWINS = {"every", "network", "bias"}
_FOR_BOTH = {
    "name",
    "variable",
    "operator",
    "error",
    "background_check",
    "context",
    "bias_correction",
    "correction",
}


def assemble(
    config: Config, trainable: Collection[str] = (), varying: Collection[str] = ()
) -> Experiment:
    """Call it, and use what it gives, within `devices.configured`.

    For a training, `trainable` are its keys, and `varying` the model's settings that differ among
    its records.
    """
    drop_inherited(config)
    context, prior, truth = begin(config)
    Q = config.model_error and fitted_covariance(context, config.model_error, "model_error")
    sources = _sources(context)
    slots = sum(source.network.slots for source in sources)
    method = build_method(context, prior, [source.network for source in sources])
    context.require_budget(working_values(method, context.size, slots), "`method`")

    verification = build_verification(context)
    steps = np.unique(np.concatenate([source.steps for source in sources]))
    verified = np.zeros(0, int) if verification is None else verification.steps
    schedule = plan(context, method, steps, slots, verified)
    if verification is not None and verification.reports is not None:
        # A withheld report needs a state at its own step, even if nothing is assimilated there.
        steps = np.union1d(steps, verified[verified <= schedule.ends[-1]])
        schedule = plan(context, method, steps, slots, verified)
    if verification is not None:
        _check_overlap(verification, schedule)
    last = int(np.r_[schedule.ends[-1], schedule.forecast][-1])
    require_inputs(context, context.model, 0, last)
    if truth is not None and truth.model is not context.model:
        require_inputs(context, truth.model, 0, last)
    parts = context, prior, truth, Q or None, method, sources, verification, schedule
    experiment = with_learned(Experiment(*parts), trainable, varying)
    parameters = Parameters.of(experiment.context, sources, method)
    return dataclasses.replace(experiment, parameters=parameters)


def _sources(context: Context) -> list[Source]:
    config = context.config
    sections, is_twin = config.observations, config.twin is not None
    keys = [f"observations.{i}" for i in range(len(sections))] if sections[1:] else ["observations"]
    names = [each.name or Path(as_list(each.file or "simulated")[0]).stem for each in sections]
    if len(set(names)) < len(names):
        names = [section.name or f"{names[i]}-{i}" for i, section in enumerate(sections)]
    if len(set(names)) < len(names):
        raise ConfigError("`observations`: every type needs a `name` of its own")
    for section, where in zip(sections, keys, strict=True):
        given = section.model_fields_set - _FOR_BOTH
        if wrong := sorted(given - _FOR_TWINS if is_twin else given & _FOR_TWINS):
            kind = "observations from a file, not in a twin" if is_twin else "a `twin`"
            raise ConfigError(f"`{where}.{wrong[0]}` is only for {kind}")
        if not is_twin and not section.file:
            raise ConfigError(f"`{where}.file` is required, unless there is a `twin` section")
    described = list(zip(sections, keys, names, strict=True))
    if is_twin:
        if config.end is not None:
            raise ConfigError("`end` is for observations from a file: set `twin.duration`")
        return [SimulatedSource(context, *each, number) for number, each in enumerate(described)]

    tables = []
    for section, where, _ in described:
        with about(where):
            tables.append(read_reports(context, section))
    end = _end(context, pd.concat([table["step"][table["reason"] == ""] for table in tables]))
    for table in tables:
        reject(table, table["step"] > end, OUTSIDE_PERIOD)
        table.loc[table["step"] > end, "step"] = -1
    sources = [FileSource(context, *each, t) for each, t in zip(described, tables, strict=True)]
    idle = [
        f"`{where}`: {nothing_usable(context, section, source.table)}"
        for (section, where, _), source in zip(described, sources, strict=True)
        if not source.steps.size
    ]
    if len(idle) == len(sources):
        raise ConfigError(idle[0])
    for message in idle:
        warnings.warn(message, stacklevel=2)
    return [*sources]


def _end(context: Context, steps: pd.Series) -> float:
    clock, end = context.clock, context.config.end
    if end is None:
        with about("observations"):
            return last_step(context, steps.to_numpy()) if len(steps) else np.inf
    with about("end"):
        step = np.floor(clock.step_of(end, "end"))
        if step < 0:
            raise ValueError(f"it is before the start, {clock.label(0)}")
        return float(step)


def _check_overlap(verification: Verification, schedule: Schedule) -> None:
    label, written = verification.context.clock.label, np.r_[schedule.ends, schedule.forecast]
    if verification.first > schedule.ends[-1]:
        if verification.context.config.verification.start is not None:
            raise ConfigError(
                f"`verification.start` is after the last analysis, at {label(schedule.ends[-1])}"
            )
        raise ConfigError("`verification.burn_in` leaves no analysis to score: shorten it")
    is_scored = verification.against == "truth" or (
        np.isin(verification.steps, written).any()
        if verification.reports is None
        else verification.steps[0] <= written[-1]
    )
    if not is_scored:
        raise ConfigError(
            "`verification`: the file holds none of the times of the analyses and the forecast, "
            f"which run from {label(written[0])} to {label(written[-1])}"
        )
