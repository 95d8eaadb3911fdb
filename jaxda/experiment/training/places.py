"""Where the keys of a config are in a `System`."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxda import learning
from jaxda.arguments.picks import within
from jaxda.config.components import ConfigError
from jaxda.experiment.model import tunable
from jaxda.experiment.observations.learned import own_operator
from jaxda.experiment.observations.profiles import ProfileErrors
from jaxda.experiment.parts import Experiment
from jaxda.io.names import listing, suggestion
from jaxda.learning import storage

Places = dict[str, list[str]]  # the dotted names in a System, by the config's key

NETWORKS = ("correction", "observations.correction")


def places_of(experiment: Experiment, system: learning.System) -> Places:
    """Of all that this config could train."""
    known: Places = {"background.covariance": ["prior.covariance"], "model_error": ["model_error"]}
    known |= {"correction": ["model.network"]}
    for number, source in enumerate(experiment.sources):
        kind, network, own = f"observations.types.{number}", source.network, own_operator(source)
        has_error = not (network.has_own_errors or isinstance(network.error, ProfileErrors))
        for key, path, is_there in (
            ("error", "error", has_error),
            ("correction", "operator.network", network.section.correction),
            ("operator", f"operator.{own}.function".replace("..", "."), own is not None),
        ):
            if is_there:
                known.setdefault(f"observations.{key}", []).append(f"{kind}.{path}")
    path, physics = tunable.physics_of(system.model)
    known |= {f"model.{name}": [f"{path}.{x}"] for name, x in tunable.leaves_of(physics).items()}
    leaves = [key for key, x in storage.named(system).items() if np.asarray(x).dtype.kind == "f"]
    for leaf in leaves:
        if within(leaf, ["method"]):
            field = re.sub(r"(\.\d+)+$", "", leaf)
            known[field] = [field]
    known = {
        key: [x for x in paths if any(within(y, [x]) for y in leaves)]
        for key, paths in known.items()
    }
    return {key: paths for key, paths in known.items() if paths}


def picked(experiment: Experiment, known: Places, keys: Sequence[str], where: str) -> Places:
    """`model` stands for each of its settings that is one real number."""
    context, found = experiment.context, {}
    for key in keys:
        names = [f"model.{x}" for x in tunable.parameters_of(context)] if key == "model" else []
        for name in names or [key]:
            if name not in known:
                others = [*known, *(f"model.{x}" for x in tunable.users_settings(context))]
                others = list(dict.fromkeys(others))
                raise ConfigError(
                    f"`{where}`: this config has no {name!r} to train.{suggestion(name, others)} "
                    f"It has {listing(others)}"
                )
            found[name] = known[name]
    return found


def paths_of(places: Places) -> list[str]:
    return list(dict.fromkeys(path for paths in places.values() for path in paths))


def selector(places: Places) -> Callable[[Any], Any] | None:
    paths = paths_of(places)
    return (lambda system: [_at(system, path) for path in paths]) if paths else None


def _at(tree: Any, path: str) -> Any:
    for key in path.split("."):
        is_item = isinstance(tree, dict | list | tuple)
        tree = tree[key if isinstance(tree, dict) else int(key)] if is_item else getattr(tree, key)
    return tree


def numbers(system: learning.System, places: Places) -> dict[str, float]:
    """The values that are single numbers, as the model and the state have them."""
    return {
        (name if len(paths) == 1 else path) + leaf.removeprefix(path): float(np.ravel(value)[0])
        for name, paths in places.items()
        for path in paths
        for leaf, value in storage.named(system).items()
        if within(leaf, [path]) and np.size(value) == 1 and name not in NETWORKS
    }
