"""Everything that a run needs, as `assemble` builds it."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxda.config.schema import Config
from jaxda.covariances import Covariance
from jaxda.cycling import Method
from jaxda.cycling.prior import Gaussian
from jaxda.experiment.context import Context
from jaxda.experiment.observations.learned import LearnedParts
from jaxda.experiment.observations.sources import Source
from jaxda.experiment.parameters.estimated import Arguments, Parameters
from jaxda.experiment.schedule import Schedule
from jaxda.experiment.state.start import Truth
from jaxda.experiment.verification import Verification
from jaxda.linalg.trees import replace
from jaxda.observations.container import Observations


@dataclasses.dataclass(frozen=True, eq=False)
class Experiment:
    context: Context
    prior: Gaussian
    truth: Truth | None
    model_error: Covariance | None
    method: Method
    sources: list[Source]
    verification: Verification | None
    schedule: Schedule
    parameters: Parameters | None = None  # those that are estimated with the state
    errors: dict[str, Any] = dataclasses.field(default_factory=dict)  # trained ones, by source
    operators: dict[str, LearnedParts] = dataclasses.field(default_factory=dict)  # by source
    loaded: tuple[str, ...] = ()  # the parts of a `System` that the parameter file gave
    trained_on: tuple[dict[str, Any], ...] = ()  # the periods of that file's training

    @property
    def config(self) -> Config:
        return self.context.config

    def ready(self, index: int) -> tuple[Method, Any]:
        """The method, which may hold coarse models, and the model, with the forcing of a chunk."""
        schedule, both = self.schedule, (self.method, self.context.model)
        start, steps, _ = schedule.chunk(index)
        first = max(start - schedule.overlap, 0)
        return self.context.forced(both, first, int(steps[-1]), schedule.longest)

    def arguments(self, index: int, tables: list[pd.DataFrame]) -> Arguments:
        """Those of `assimilate` for a chunk, whose state then holds any parameters."""
        observations = self.observations(self.schedule.chunk(index)[1], tables)
        plain = Arguments(*self.ready(index), observations, self.prior, self.model_error)
        return plain if self.parameters is None else self.parameters.augmented(plain)

    def model_at(self, values: Any) -> Any:
        """The model, with these values of any parameters."""
        model = self.context.model
        return model if self.parameters is None else self.parameters.model_at(model, values)

    def observations(self, steps: np.ndarray, tables: list[pd.DataFrame]) -> Observations:
        """From a table of reports for each source."""
        pairs = zip(self.sources, tables, strict=True)
        types = {source.name: source.network.observations(steps, table) for source, table in pairs}
        for name, plain in types.items():
            (kind,) = plain.types
            if name in self.errors:
                kind = replace(kind, error=self.errors[name])
            if name in self.operators:
                kind = replace(kind, operator=self.operators[name].around(kind.operator))
            types[name] = replace(plain, types=(kind,))
        return Observations.combine(types) if len(types) > 1 else types.popitem()[1]
