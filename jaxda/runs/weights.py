"""What a run with `method.weights` has learned: for its forecast, and as a file of parameters."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxda.arguments.hosts import to_host
from jaxda.cycling import Restart
from jaxda.experiment.parts import Experiment
from jaxda.learning import System, storage
from jaxda.variational.weak import KEPT, WeakFourDVar

FILE = "learned-weights.npz"


class LearningError(FloatingPointError):
    """A run failed while it learned. `state`, the method's, has the last good weights."""

    def __init__(self, message: str, state: Any, step: int) -> None:
        super().__init__(message.replace(KEPT, f"The last good weights are kept in {FILE}"))
        self.state, self.step = to_host(state), step


def learned(experiment: Experiment, model: Any, state: Any) -> Any:
    """The model, with any weights that the method's state holds."""
    method = experiment.method
    if not isinstance(method, WeakFourDVar) or method.weights is None:
        return model
    return method.learned(model, Restart(0, to_host(state)))


def write_weights(experiment: Experiment, folder: Path, state: Any, step: int) -> None:
    """Those learned by this step, with all that `parameters.file` gave, so as to replace it."""
    context, sources = experiment.context, experiment.sources
    if (model := learned(experiment, context.model, state)) is context.model:
        return
    tables = [source.example() for source in sources]
    steps = sorted({int(k) for table in tables for k in table["step"]})
    observations = experiment.observations(np.array(steps), tables)
    system = System(
        experiment.method, model, observations, experiment.prior, model_error=experiment.model_error
    )
    start, end = context.clock.label(0), context.clock.label(step)
    twin = experiment.config.seed if experiment.config.twin else None
    period = {"start": start, "end": end, "validated_to": end, "twin": twin}
    parts = list(dict.fromkeys([*experiment.loaded, "model.network"]))
    storage.write(folder / FILE, system, parts, {"trained_on": [*experiment.trained_on, period]})
