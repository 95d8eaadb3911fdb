"""What the components of a config are built against."""

import dataclasses
from typing import Any

import numpy as np

from jaxda.config.schema import Config
from jaxda.experiment.budget import require_budget
from jaxda.experiment.clock import Clock
from jaxda.experiment.model.forcing import Forcing
from jaxda.experiment.state.space import Space
from jaxda.linalg.trees import PyTree, size_of
from jaxda.models.rollout import Model

_STREAMS = (
    *("start", "background", "network", "noise", "model error", "truth", "free run"),
    *("context", "parameters"),
)


@dataclasses.dataclass(frozen=True, eq=False)
class Context:
    config: Config
    model: Model | None
    clock: Clock
    space: Space
    state: PyTree  # at step 0: the background, or a twin's truth
    forcing: Forcing | None = None
    trained: tuple[str, ...] = ()  # the leaves of the physics that a parameter file gave

    @property
    def size(self) -> int:
        return size_of(self.state)

    def forced(self, tree: PyTree, first: int, last: int, longest: int = 0) -> PyTree:
        """The models in the tree, ready to run from step `first` to `last`."""
        if self.forcing is None:
            return tree
        steps = max(last - first, longest)
        self.require_budget(3.0 * steps * self.forcing.size, f"the `forcing` of {steps:,} steps")
        return self.forcing.attach(tree, first, last, longest)

    def require_budget(self, values: float, what: str) -> None:
        require_budget(self.config, values, what)


def generator(config: Config, stream: str, *indices: Any) -> np.random.Generator:
    """A twin's random numbers, which depend on neither the method nor how the run is cut."""
    return np.random.default_rng([config.seed, _STREAMS.index(stream), *map(int, indices)])
