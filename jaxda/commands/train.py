"""Training from a config."""

import functools
import json
import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

from jaxda import learning
from jaxda.arguments.picks import within
from jaxda.commands.run import default_folder
from jaxda.config import document
from jaxda.config.components import ConfigError
from jaxda.config.schema import FORMAT_VERSION, Config, Training
from jaxda.experiment.assembly import assemble
from jaxda.experiment.observations.profiles import ProfileErrors
from jaxda.experiment.parts import Experiment
from jaxda.io.names import PathLike, listing, suggestion
from jaxda.learning import storage
from jaxda.learning.resume import Resume
from jaxda.linalg.trees import replace
from jaxda.models import Forced, Hybrid, Stochastic
from jaxda.observations import Interpolation
from jaxda.runs import devices
from jaxda.runs.folder import Folder, changes, identity, read_record, write_config, write_text

_LOSSES: dict[str, Any] = {
    "likelihood": learning.likelihood_loss,
    "forecast": learning.forecast_loss,
    "static": learning.static_loss,
}
_FILES = ("training.json", "trained.yaml", "parameters.npz")


def train(
    config: PathLike,
    out: PathLike | None = None,
    *,
    overrides: Sequence[str] = (),
    overwrite: bool = False,
    resume: bool = False,
    progress: Callable[[learning.Progress], Any] | None = None,
) -> dict[str, Any]:
    """What `jaxda train` does, with the arguments of `run`. It returns what training.json holds."""
    if overwrite and resume:
        raise ValueError("--overwrite starts again and --resume goes on: give one of them")
    source, settings = document.locate(config), Config.load(config, overrides)
    if (section := settings.training) is None:
        raise ConfigError("`training` is required, with at least `trainable: [...]`")
    folder = Folder(Path(out or training_folder(source)).expanduser(), identity(settings))
    record, trained, file = (folder.path.resolve() / name for name in _FILES)
    began, summary = time.perf_counter(), {"version": FORMAT_VERSION, **folder.run}
    with devices.configured(settings), folder.locked():
        experiment = assemble(settings)
        if experiment.parameters is not None:
            key = next(iter(experiment.parameters.unknowns.values())).where
            raise ConfigError(f"`{key}` is estimated by a run, and not in training: leave it out")
        system = _system(experiment)
        places = {name: _places(experiment, system, name) for name in section.trainable}
        options = _options(experiment, section)
        _make_room(folder, source, overwrite, resume)
        if not record.exists():
            write_text(record, json.dumps(summary, indent=2))
        options["resume"] = resume and Resume.SAME_SOURCES
        found = learning.train(
            system,
            trainable=lambda s: [_at(s, path) for paths in places.values() for path in paths],
            progress=progress,
            file=file,
            **options,
        )
        write_config(trained, settings.resolved() | {"parameters": {"file": str(file)}})
        summary |= {
            "parameters": _numbers(found.system, places),
            "history": [
                {key: x if x is None or math.isfinite(x) else None for key, x in entry.items()}
                for entry in map(learning.Progress._asdict, found.history)
            ],
            "stopped": found.stopped,
            "software": storage.read(file)[0]["software"],
            "seconds": round(time.perf_counter() - began, 3),
        }
        write_text(record, json.dumps(summary, indent=2))
    return summary


def training_folder(source: Path) -> Path:
    return Path(f"{default_folder(source)}-training")


def _make_room(folder: Folder, source: Path, overwrite: bool, resume: bool) -> None:
    record, *_ = paths = [folder.path.resolve() / name for name in _FILES]
    if lost := set(paths) & {source.resolve(), *(Path(x).resolve() for x in folder.run["inputs"])}:
        raise ValueError(f"the results would replace the input {lost.pop()}: use another --out")
    earlier = read_record(record, "version") if resume else None
    if overwrite or not paths[-1].exists():
        for path in paths:
            path.unlink(missing_ok=True)
    elif earlier is None:
        raise FileExistsError(
            f"{folder.path} already holds a training: --resume continues it, and --overwrite "
            "starts again"
        )
    elif changed := changes(earlier, folder.run):
        raise ValueError(
            f"cannot resume the training in {folder.path}, since {listing(changed, 5)}: undo what "
            "has changed, or start again with --overwrite"
        )


def _system(experiment: Experiment) -> learning.System:
    """The whole record of observations at once, without the forecast or any withheld reports."""
    context, space, truth = experiment.context, experiment.context.space, None
    steps = np.unique(np.concatenate([source.steps for source in experiment.sources]))
    slots = sum(source.network.slots for source in experiment.sources)
    context.require_budget(4 * len(steps) * (context.size + slots), "the record to train on")
    if (twin := experiment.truth) is not None:
        truth = twin.run(context, context.state, 0, steps)
    tables = [source.reports(steps, truth) for source in experiment.sources]
    observations = experiment.observations(steps, tables)

    # `static_loss` is far quicker if it knows an operator for a plain interpolation.
    types = list(observations.types)
    if space.is_direct and len(space.layers) == 1 and not space.mask.any():
        for i, network in enumerate(source.network for source in experiment.sources):
            if network.is_plain and not network.moves:
                types[i] = replace(types[i], operator=Interpolation(space.grid, network.sites))
    last = int(experiment.schedule.ends[-1])
    method, model = context.forced((experiment.method, context.model), 0, last, last)
    return learning.System(
        method,
        model,
        replace(observations, types=tuple(types)),
        experiment.prior,
        model_error=experiment.model_error,
    )


def _places(experiment: Experiment, system: learning.System, name: str) -> list[str]:
    """Where a key of the config is in the system."""
    physics = "model"
    while isinstance(model := _at(system, physics), Hybrid | Forced | Stochastic):
        physics += ".physics" if isinstance(model, Hybrid) else ".step"
    errors = [
        f"observations.types.{number}.error"
        for number, source in enumerate(experiment.sources)
        if not (source.network.has_own_errors or isinstance(source.network.error, ProfileErrors))
    ]
    known = {"background.covariance": ["prior.covariance"], "observations.error": errors}
    known |= {"correction": ["model.network"], "model_error": ["model_error"]}
    leaves = [key for key, x in storage.named(system).items() if np.asarray(x).dtype.kind == "f"]
    for leaf in leaves:
        for key, path in (("model", physics), ("method", "method")):
            if within(leaf, [path]):
                field = leaf.removeprefix(path).rstrip(".0123456789")
                known[key + field] = [path + field]
    known = {key: paths for key, paths in known.items() if any(within(x, paths) for x in leaves)}
    known.pop("model.dt", None)  # the clock of the run depends on it
    if name not in known:
        raise ConfigError(
            f"`training.trainable`: this config has no {name!r} to train.{suggestion(name, known)} "
            f"It has {listing(known)}"
        )
    return known[name]


def _at(tree: Any, path: str) -> Any:
    for key in path.split("."):
        is_item = isinstance(tree, dict | list | tuple)
        tree = tree[key if isinstance(tree, dict) else int(key)] if is_item else getattr(tree, key)
    return tree


def _options(experiment: Experiment, section: Training) -> dict[str, Any]:
    clock = experiment.context.clock
    burn_in = clock.steps(section.burn_in, "training.burn_in", 0)
    settings = {"burn_in": int(np.sum(experiment.schedule.ends <= burn_in)) if burn_in else 0}
    if section.lead is not None:
        if section.loss != "forecast":
            raise ConfigError("`training.lead` is only for `loss: forecast`")
        settings["lead"] = clock.steps(section.lead, "training.lead")
    window = None if section.window is None else clock.steps(section.window, "training.window")
    if section.optimizer == "lbfgs":
        if window is not None:
            raise ConfigError("`training.optimizer`: lbfgs needs the whole record, so no `window`")
        optimizer = optax.lbfgs()
    else:
        optimizer = optax.adam(optax.cosine_decay_schedule(section.learning_rate, section.updates))
    return {
        "loss": functools.partial(_LOSSES[section.loss], **settings),
        "optimizer": optimizer,
        "window": window,
        "key": jax.random.key(experiment.config.seed),
        "devices": devices.shared(experiment.config) if window else None,
        **section.model_dump(include={"updates", "batch_size", "validation", "every"}),
    }


def _numbers(system: learning.System, places: dict[str, list[str]]) -> dict[str, float]:
    """The trained values that are single numbers, as the model and the state have them."""
    return {
        (name if len(paths) == 1 else path) + leaf.removeprefix(path): float(np.ravel(value)[0])
        for name, paths in places.items()
        for path in paths
        for leaf, value in storage.named(system).items()
        if within(leaf, [path]) and np.size(value) == 1 and name != "correction"
    }
