"""A config's `method.weights`: its correction is learned while it runs."""

from typing import Any

import jax

from jaxda.config import components
from jaxda.config.components import ConfigError
from jaxda.covariances import Diagonal
from jaxda.experiment.context import Context
from jaxda.models.nesting import Corrected
from jaxda.variational import Weights


def build_weights(context: Context, settings: Any, where: str) -> Weights:
    if context.config.correction is None:
        raise ConfigError(f"`{where}` are those of a `correction`, and this config has none")

    def weights(*, std: float, halving: int | None = None) -> Weights:
        return Weights(_network, Diagonal(std=std), halving=halving)

    return components.call(weights, settings, where, {"halving": context.clock.steps})


def _network(model: Any) -> Any:
    """Of the outermost correction, which parameters in the state put one more wrapper around."""
    nodes = jax.tree.leaves(model, lambda node: isinstance(node, Corrected))
    corrected: Any = next(node for node in nodes if isinstance(node, Corrected))
    return corrected.network
