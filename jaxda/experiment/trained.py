"""What a config takes from training: networks that correct it, and saved parameters."""

import contextlib
import dataclasses
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np

from jaxda.arguments.picks import within
from jaxda.config.components import ConfigError, about
from jaxda.experiment.model import corrections, tunable
from jaxda.experiment.observations import learned
from jaxda.experiment.observations.sources import FileSource
from jaxda.experiment.parts import Experiment
from jaxda.learning import storage
from jaxda.linalg.trees import named, replace


def with_learned(
    experiment: Experiment, trainable: Collection[str] = (), varying: Collection[str] = ()
) -> Experiment:
    """A twin's truth and its simulated noise stay as the config has them."""
    config = experiment.config
    header: dict[str, Any] = {"parts": [], "architecture": {}}
    if config.parameters is not None:
        with about("parameters"):
            header = storage.read(config.parameters.file)[0]
    if config.correction is not None and experiment.context.model is None:
        raise ConfigError("`correction` needs a `model` to correct")
    context = _with_leaves(experiment, header, trainable, varying)
    if config.correction is not None:
        model = corrections.corrected(context, context.model, experiment.prior, None)
        context = dataclasses.replace(context, model=model)

    operators = {}
    for source in experiment.sources:
        if source.network.section.correction is not None:
            kind = learned.example(source)
            # A new network gives zero at any scaling, and training or a file sets the true one.
            states = corrections.first_sample(context, experiment.prior).states
            columns = {key: x if x.any() else x + 1 for key, x in kind.context["columns"].items()}
            sample = states, kind.context | {"columns": columns}
            correction = learned.operator_correction(source, kind.operator, *sample)
            operators[source.name] = learned.LearnedParts(correction=correction)
    experiment = dataclasses.replace(experiment, context=context, operators=operators)
    if config.parameters is None:
        return experiment
    with about("parameters"):
        experiment = _loaded(experiment, config.parameters.file, header)
    if not trainable:
        _warn_of_scores_in_sample(experiment)
    return experiment


def _with_leaves(
    experiment: Experiment, header: Any, trainable: Collection[str], varying: Collection[str]
) -> Any:
    """The context, in whose model every setting that is trained or adjusted is a leaf."""
    context, prefix = experiment.context, f"{_physics_in(header)}.settings."
    if not tunable.is_users(context):
        return context
    names = {x.removeprefix("model.") for x in trainable if x.startswith("model.")}
    names |= set(tunable.parameters_of(context) if "model" in trainable else ())
    where = "training.trainable" if names else "correction" if not header["parts"] else "parameters"
    names |= {x.removeprefix(prefix) for x in header["parts"] if x.startswith(prefix)}
    context = tunable.with_leaves(context, {*names, *corrections.adjusted_settings(context)}, where)
    physics = tunable.physics_of(context.model)[1]
    if varying and (isinstance(physics, tunable.Tunable) or not tunable.leaves_of(physics)):
        # As leaves, they let the records share a compiled program. Not every setting can be one.
        with contextlib.suppress(ConfigError):
            context = tunable.with_leaves(context, varying, where)
    return context


def _physics_in(header: dict[str, Any]) -> str:
    """Its name in a file, which may have been trained with other wrappers around it."""
    path = "model"
    while field := tunable.HOLDERS.get(header["architecture"].get(path)):
        path += f".{field}"
    return path


def _loaded(experiment: Experiment, file: str, header: dict[str, Any]) -> Experiment:
    left = set(header["parts"])

    def load(like: Any, part: str) -> Any:
        held = {name for name in left if within(name, [part])}
        left.difference_update(held)
        return storage.load(file, like, part=part) if held else like

    context, prior, parts = experiment.context, experiment.prior, list(header["parts"])
    (ours, physics), theirs = tunable.physics_of(context.model), _physics_in(header)
    if all(within(part, [theirs]) for part in parts if within(part, ["model"])):
        model = tunable.with_physics(context.model, load(physics, theirs))
        parts = [ours + x.removeprefix(theirs) if within(x, [theirs]) else x for x in parts]
    else:
        model = load(context.model, "model")
    trained = tuple(name for name in named(physics) if within(f"{ours}.{name}", parts))

    errors, operators = {}, {}
    for number, source in enumerate(experiment.sources):
        kind, network = f"observations.types.{number}", source.network
        own, correction = None, experiment.operators.get(source.name, (None, None))[1]
        if (path := learned.own_operator(source)) is not None:
            own = load(network.operator, f"{kind}.operator.{path}".rstrip("."))
        if correction is not None:
            loaded = load(correction.network, f"{kind}.operator.network")
            correction = replace(correction, network=loaded)
        operators[source.name] = learned.LearnedParts(own, correction)

        error = load(network.error, f"{kind}.error")
        if error is network.error:
            continue
        if network.has_own_errors:
            raise ValueError("it holds an observation error, but these reports bring their own")
        errors[source.name] = error
        if isinstance(source, FileSource):
            network.error = error
            source.table["error"] = network.report_std(source.table)
    experiment = dataclasses.replace(
        experiment,
        context=dataclasses.replace(context, model=model, trained=trained),
        model_error=load(experiment.model_error, "model_error"),
        method=load(experiment.method, "method"),
        prior=replace(prior, covariance=load(prior.covariance, "prior.covariance")),
        errors=errors,
        operators=operators,
        loaded=tuple(parts),
        trained_on=tuple(header.get("trained_on", ())),
    )
    if left:
        raise ValueError(
            f"{file} holds {min(left) or 'a bare pytree'}, for which this config has no place: "
            "name a file that `jaxda train` or jaxda.learning.train wrote for it"
        )
    return experiment


def seen_before(experiment: Experiment, first: int, last: int, until: str) -> str | None:
    """The period of the parameters' training, up to its key `until`, if it meets these steps."""
    config, clock = experiment.config, experiment.context.clock
    for period in experiment.trained_on if clock.dt is not None else ():
        is_same_world = period["twin"] == (config.seed if config.twin else None)
        if is_same_world and isinstance(period["start"], str) == clock.is_dated:
            start, end = (clock.step_of(period[key], "parameters") for key in ("start", until))
            if start <= last and first <= end:
                return f"from {period['start']} to {period[until]}"
    return None


def _warn_of_scores_in_sample(experiment: Experiment) -> None:
    if (verification := experiment.verification) is None:
        return
    steps = np.r_[experiment.schedule.ends, experiment.schedule.forecast]
    steps = (
        verification.steps[verification.steps <= steps[-1]] if verification.steps.size else steps
    )
    steps = steps[steps >= verification.first]
    if steps.size and (period := seen_before(experiment, steps[0], steps[-1], "validated_to")):
        remedy = "set `verification.start` after it" + ", or another `seed`" * bool(
            experiment.truth
        )
        warnings.warn(
            f"the scores cover the period on which the parameters were trained and chosen, "
            f"{period}, so they may flatter them: {remedy}",
            stacklevel=2,
        )
