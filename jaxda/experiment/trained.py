"""What a config takes from training: a network that corrects its model, and saved parameters."""

import dataclasses
from typing import Any

import jax

from jaxda import models
from jaxda.arguments.picks import within
from jaxda.config import components
from jaxda.config.components import ConfigError, about
from jaxda.experiment.model.free_runs import seeded
from jaxda.experiment.observations.sources import FileSource
from jaxda.experiment.parts import Experiment
from jaxda.learning import storage
from jaxda.linalg.trees import replace
from jaxda.models.rollout import checked_step

NETWORKS: components.Table = {"local-mlp": models.LocalMLP}


def with_learned(experiment: Experiment) -> Experiment:
    """A twin's truth and its simulated noise stay as the config has them."""
    config, context = experiment.config, experiment.context
    if config.correction is not None:
        if context.model is None:
            raise ConfigError("`correction` needs a `model` to correct")
        settings = dict(config.correction)
        corrects, key = settings.pop("corrects", "tendency"), jax.random.key(config.seed)
        network = components.build(
            NETWORKS, settings, "correction", default="local-mlp", taken=["corrects"], key=key
        )
        with about("correction"):
            model = models.Hybrid(context.model, network, corrects=corrects)
            alone = seeded(context, model)
            jax.eval_shape(lambda x: checked_step(alone, x, jax.numpy.int32(0)), context.state)
        context = dataclasses.replace(context, model=model)
        experiment = dataclasses.replace(experiment, context=context)
    if config.parameters is None:
        return experiment
    with about("parameters"):
        return _loaded(experiment, config.parameters.file)


def _loaded(experiment: Experiment, file: str) -> Experiment:
    left = set(storage.read(file)[0]["parts"])

    def load(like: Any, part: str) -> Any:
        held = {name for name in left if within(name, [part])}
        left.difference_update(held)
        return storage.load(file, like, part=part) if held else like

    context, prior, errors = experiment.context, experiment.prior, {}
    for number, source in enumerate(experiment.sources):
        error = load(source.network.error, f"observations.types.{number}.error")
        if error is source.network.error:
            continue
        if source.network.has_own_errors:
            raise ValueError("it holds an observation error, but these reports bring their own")
        errors[source.name] = error
        if isinstance(source, FileSource):
            source.network.error = error
            source.table["error"] = source.network.report_std(source.table)
    experiment = dataclasses.replace(
        experiment,
        context=dataclasses.replace(context, model=load(context.model, "model")),
        model_error=load(experiment.model_error, "model_error"),
        method=load(experiment.method, "method"),
        prior=replace(prior, covariance=load(prior.covariance, "prior.covariance")),
        errors=errors,
    )
    if left:
        raise ValueError(
            f"{file} holds {min(left) or 'a bare pytree'}, for which this config has no place: "
            "name a file that `jaxda train` or jaxda.learning.train wrote for it"
        )
    return experiment
