"""The rows of parameters.csv."""

from typing import Any

import numpy as np
import pandas as pd

from jaxda.experiment.parts import Experiment

_COLUMNS = ["time", "step", "parameter", "group", "predictor", "value", "std"]


def parameter_table(experiment: Experiment, results: dict[str, np.ndarray]) -> pd.DataFrame:
    """Each parameter's analysis in each cycle of a chunk, with the method's `std` if any."""
    assert experiment.parameters is not None
    steps, tables = results["steps"], []
    for key, unknown in experiment.parameters.unknowns.items():
        values = results[f"parameters.{key}"].ravel()
        variance = np.ravel(results.get(f"parameter_variance.{key}", np.nan * values))
        columns = {
            "step": steps.repeat(unknown.value.size),
            **{name: labels * len(steps) for name, labels in unknown.labels.items()},
            "value": np.exp(values) if unknown.is_log else values,
            "std": np.sqrt(np.maximum(variance, 0)),
        }
        tables.append(pd.DataFrame(columns))
    table = pd.concat(tables).sort_values("step", kind="stable", ignore_index=True)
    return table.assign(time=experiment.context.clock.times(table["step"])).reindex(
        columns=_COLUMNS
    )


def last_values(table: pd.DataFrame | None) -> list[dict[str, Any]]:
    """For the summary, from one cycle's rows."""
    return [] if table is None else table.drop(columns=["time", "step"]).to_dict("records")
