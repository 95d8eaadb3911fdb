"""The memory that a config's run may ask for."""

import re

import jax
import numpy as np

from jaxda.arguments.memory import machine_memory
from jaxda.config.components import ConfigError
from jaxda.config.schema import Config


def require_budget(config: Config, values: float, what: str) -> None:
    """Refuse a request for more floating values than `memory`, or the machine, has room for."""
    needed, limit = values * np.dtype(config.precision).itemsize, _memory(config)
    if needed > limit:
        raise ConfigError(
            f"{what} would need about {needed / 1e9:,.3g} GB of memory, and the limit is "
            f"{limit / 1e9:,.3g} GB: ask for less, or raise the limit with the key `memory`"
        )


def affordable(config: Config) -> float:
    """The most floating values that `require_budget` lets pass."""
    return _memory(config) / np.dtype(config.precision).itemsize


def _memory(config: Config) -> float:
    if config.memory is not None:
        if not (match := re.fullmatch(r"(\d+\.?\d*) *([MGT])(i?)B", config.memory, re.IGNORECASE)):
            raise ConfigError(f"`memory` needs units, as in '16GB', not {config.memory!r}")
        return float(match[1]) * (1024 if match[3] else 1000) ** (
            "KMGT".index(match[2].upper()) + 1
        )
    return machine_memory() * jax.process_count()
