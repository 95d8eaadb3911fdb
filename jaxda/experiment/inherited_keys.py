"""What becomes of a component's keys when an override gives it another name."""

import re
import warnings
from typing import Any

from jaxda.config import components
from jaxda.config.schema import Config, Section
from jaxda.experiment.correlations import CORRELATIONS
from jaxda.experiment.covariances import COVARIANCES
from jaxda.experiment.methods import INFLATIONS, METHODS, MINIMIZERS
from jaxda.experiment.model.dynamics import MODELS
from jaxda.experiment.observations.network import ERRORS

# By a component's key: the names that it can have, and the keys that all of those take.
_COMPONENTS: dict[str, tuple[components.Table, tuple[str, ...]]] = {
    "model": (MODELS, ("dt", "variables")),
    "error": (ERRORS, ("column",)),
    "correlation": (CORRELATIONS, ()),
    "minimizer": (MINIMIZERS, ()),
    "inflation": (INFLATIONS, ()),
    **dict.fromkeys(("method", "ensemble", "filter"), (METHODS, ())),
    "first_covariance": (COVARIANCES, ()),
    **dict.fromkeys(("covariance", "model_error", "background_error"), (COVARIANCES, ())),
}


def drop_inherited(config: Config) -> None:
    """Forget, with a warning, the keys that were written for an old name and fit no new one."""
    inherited = {_without_first_index(key) for key in config.inherited}

    def visit(node: Any, where: str) -> None:
        table, common = _COMPONENTS.get(where.rpartition(".")[2], ({}, ()))
        is_component = table and isinstance(node, dict) and where != "twin.model"
        for key in list(node) if is_component else ():
            if key in ("name", *common) or _without_first_index(f"{where}.{key}") not in inherited:
                continue
            constructor = components.lookup(table, node.get("name"), f"{where}.name")
            if not components.takes(constructor, key):
                del node[key]
                message = f"`{where}.{key}` is left out, since {node['name']} has no such key"
                warnings.warn(message, stacklevel=2)
        if isinstance(node, Section | dict | list):
            for key, child in enumerate(node) if isinstance(node, list) else dict(node).items():
                visit(child, f"{where}.{key}".lstrip("."))

    visit(config, "")


def _without_first_index(key: str) -> str:
    """A lone type of observations may be written with or without its list."""
    return re.sub(r"^observations\.0\.", "observations.", key)
