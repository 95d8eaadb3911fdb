"""One chunk of a run: from the states carried into it, to its results and the next states."""

import contextlib
import warnings
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxda
from jaxda.arguments.hosts import to_host
from jaxda.config.components import ConfigError
from jaxda.config.document import flattened
from jaxda.cycling import Restart, Status
from jaxda.cycling.coverage import CoverageWarning
from jaxda.cycling.driver import assimilate
from jaxda.cycling.result import AssimilationWarning, NonFiniteError, Result, UnknownOutputError
from jaxda.envar.hybrid import HybridFourDVar
from jaxda.experiment.methods import setting_of
from jaxda.experiment.model.free_runs import at, require_finite, run_freely
from jaxda.experiment.observations.interpolation import interpolate
from jaxda.experiment.parts import Experiment
from jaxda.linalg.trees import PyTree
from jaxda.observations import GaussianPlusFlat
from jaxda.runs import devices, parameters, weights
from jaxda.variational.base import Variational
from jaxda.variational.weak import KEPT

Arrays = dict[str, np.ndarray]

# Those with no `members`. A user's subclass need not give a variance.
_FILTERS = (
    *(jaxda.KalmanFilter, jaxda.KalmanSmoother, jaxda.SquareRootFilter, jaxda.RRSQRT),
    *(jaxda.IteratedKalmanFilter, jaxda.UnscentedKalmanFilter),
    *(jaxda.ParallelKalmanFilter, jaxda.ParallelKalmanSmoother),
    *(jaxda.EnsembleSmoother, jaxda.ParticleFilter),
)


class Carry(NamedTuple):
    """All that a run needs to go on. The method's state is a list of its leaves."""

    method: list[Any]
    estimate: PyTree
    free_run: PyTree
    truth: PyTree
    parameters: PyTree


def first_carry(experiment: Experiment) -> Carry:
    mean = to_host(experiment.prior.mean)
    is_wanted = experiment.verification is not None or experiment.config.output.free_run
    is_compared = is_wanted and experiment.context.model is not None
    truth = experiment.context.state if experiment.truth else None
    first = experiment.parameters and experiment.parameters.first
    return Carry([], mean, mean if is_compared else None, truth, first)


def advance(
    experiment: Experiment,
    carry: Carry,
    index: int,
    also: Collection[str] = (),
    donate: bool = True,
) -> tuple[Carry, Arrays, dict[str, PyTree]]:
    """The next carry, the results to store, and the states: "estimate", and what it `also` saves.

    The results have "steps", and at each the "estimate" as fields. The rest is optional.
    """
    context, schedule, space = experiment.context, experiment.schedule, experiment.context.space
    start, steps, written = schedule.chunk(index)
    states, results, variance = {}, Arrays(steps=written), None
    if experiment.truth is not None:
        states["truth"] = experiment.truth.run(context, carry.truth, start, steps)
        require_finite(states["truth"], f"by {context.clock.label(steps[-1])}, the twin's truth")
    if carry.free_run is not None:
        model = experiment.model_at(experiment.parameters and experiment.parameters.first)
        states["free_run"] = run_freely(context, model, carry.free_run, start, steps)

    tables: list[pd.DataFrame] = []
    if index < schedule.analysis_chunks:
        tables = [source.reports(steps, states.get("truth")) for source in experiment.sources]
        save = outputs(experiment) | set(also)
        result = _assimilate(experiment, carry, index, tables, save, donate)
        carry = carry._replace(method=jax.tree.leaves(result.final_state.state))
        states["estimate"], states["background"], saved, diagnostics, results["status"] = to_host(
            (result.analysis, result.forecast, result.saved, result.diagnostics, result.status)
        )
        variance = _variance(experiment, saved)
        results |= _per_cycle(diagnostics)
        if experiment.parameters is not None:
            carry = carry._replace(parameters=at(saved["parameters"], -1))
            results |= parameters.history(saved, np.isin(steps, written))
        if index == schedule.analysis_chunks - 1:
            results |= {f"history.{key}": x[-1] for key, x in saved.get("history", {}).items()}
    else:
        model = weights.learned(experiment, experiment.model_at(carry.parameters), carry.method)
        states["estimate"] = run_freely(context, model, carry.estimate, start, steps)
        require_finite(states["estimate"], f"by {context.clock.label(steps[-1])}, the forecast")

    shown = _shown(experiment, steps, written)
    rows = np.searchsorted(steps, shown)
    fields = {name: space.to_fields(at(each, rows)) for name, each in states.items()}
    if tables:
        results |= _departures(experiment, steps, tables, fields, saved)
    if experiment.verification is not None:
        with np.errstate(all="ignore"):  # a free run may blow up, and then has no score
            scored = experiment.verification.score(shown, written, fields, variance)
        results["scored"], results["scores"] = scored
    kept = {"estimate", "truth"} | (
        {"background"} if index == schedule.analysis_chunks - 1 else set()
    )
    kept |= {"free_run"} if experiment.config.output.free_run else set()
    results |= {name: fields[name][np.isin(shown, written)] for name in fields if name in kept}
    if variance is not None and experiment.config.output.variance:
        results["variance"] = variance
    last = {name: at(states[name], -1) for name in Carry._fields if name in states}
    found = {"estimate": at(states["estimate"], np.isin(steps, written))} | {
        name: saved[name] for name in also
    }
    return carry._replace(**last), results, found


def _shown(experiment: Experiment, steps: np.ndarray, written: np.ndarray) -> np.ndarray:
    """The steps at which states are needed as fields."""
    if any(source.network.is_interpolated for source in experiment.sources):
        return steps
    verified = experiment.verification.steps if experiment.verification else written
    return steps[np.isin(steps, written) | np.isin(steps, verified)]


def _assimilate(
    experiment: Experiment,
    carry: Carry,
    index: int,
    tables: list[pd.DataFrame],
    save: set[str],
    donate: bool,
) -> Result:
    start = experiment.schedule.chunk(index)[0]
    method, model, observations, prior, model_error = experiment.arguments(index, tables)
    spread = {"variance"} if experiment.parameters and _is_filter(method) else set()
    try:
        with _summed_up():
            result = assimilate(
                method,
                model,
                observations,
                prior,
                model_error=model_error,
                key=jax.random.key(experiment.config.seed),
                start=Restart(start, [*map(_on_device, carry.method)]) if index else None,
                save=save | spread,
                devices=devices.shared(experiment.config),
                donate=donate,
            )
    except UnknownOutputError:
        if experiment.config.output.variance:
            raise ConfigError(
                "`output.variance`: this method has no error estimate. Use a variational method or "
                "a filter"
            ) from None
        raise
    except NonFiniteError as error:
        cycle = int(np.argmax(to_host(error.result.status) & Status.NON_FINITE))
        step = int(error.result.cycle_steps[cycle])
        message = (
            f"the state became non-finite in cycle {experiment.schedule.progress(index) + cycle} "
            f"(time {experiment.context.clock.label(step)}): {error.cause}"
        )
        if KEPT in message:
            raise weights.LearningError(message, error.result.final_state.state, step) from None
        raise FloatingPointError(message) from None
    return parameters.parted(result, observations, save) if experiment.parameters else result


@contextlib.contextmanager
def _summed_up() -> Iterator[None]:
    """Trouble is counted from the status of the whole run. Coverage is not in it, and is noted."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AssimilationWarning)
        yield
    for one in caught:
        if isinstance(one.message, CoverageWarning):
            warnings.warn(one.message.summary, UserWarning, stacklevel=1)
        elif not isinstance(one.message, AssimilationWarning):
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)


def _on_device(leaf: Any) -> Any:
    return jax.device_put(leaf, may_alias=False) if isinstance(leaf, np.ndarray) else leaf


def outputs(experiment: Experiment) -> set[str]:
    method, networks = experiment.method, [source.network for source in experiment.sources]
    save = {"analysis", "forecast", "used"}
    if not all(network.is_interpolated for network in networks):
        save |= {"forecast_equivalent", "analysis_equivalent"}
    if any(isinstance(network.error, GaussianPlusFlat) for network in networks):
        save.add("gross_error_probability")
    if isinstance(method, Variational | HybridFourDVar):
        save.add("history")
    # A filter has its variance anyway. That of a streamfunction does not give that of a height.
    is_scored = experiment.verification is not None and experiment.verification.reports is None
    if experiment.config.output.variance or (_is_filter(method) and is_scored):
        if experiment.context.space.is_direct:
            save.add("variance")
        elif setting_of(method, "members"):
            save.add("ensemble")
        elif experiment.config.output.variance:
            save.add("samples")
    return save


def _is_filter(method: Any) -> bool:
    return type(method) in _FILTERS or hasattr(method, "members")


def _variance(experiment: Experiment, saved: dict[str, PyTree]) -> np.ndarray | None:
    to_fields = experiment.context.space.to_fields
    for name in saved.keys() & {"ensemble", "samples"}:
        return to_fields(saved[name]).var(axis=1, ddof=1)
    return to_fields(saved["variance"]) if "variance" in saved else None


def _per_cycle(diagnostics: dict[str, PyTree]) -> Arrays:
    """One number a cycle: the largest where each member has its own."""
    return {
        f"cycles.{name.removeprefix('terms.')}": x.reshape(len(x), -1).max(axis=1)
        for name, x in flattened(diagnostics)
        if isinstance(x, np.ndarray) and x.size
    }


def _departures(
    experiment: Experiment,
    steps: np.ndarray,
    tables: list[pd.DataFrame],
    fields: Arrays,
    saved: Any,
) -> Arrays:
    space, results, first = experiment.context.space, Arrays(), 0
    for number, (source, table) in enumerate(zip(experiment.sources, tables, strict=True)):
        rows, slots = np.searchsorted(steps, table["step"]), table["slot"].to_numpy()
        columns = {"index": table.index.to_numpy(), "value": table["value"].to_numpy()}
        for name, output, blank in (
            ("used", "used", False),
            ("background", "forecast_equivalent", np.nan),
            ("analysis", "analysis_equivalent", np.nan),
            ("gross_error_probability", "gross_error_probability", np.nan),
        ):
            found = saved[output][rows, first + slots] if output in saved else blank
            columns[name] = np.where(slots >= 0, found, blank)
        if source.network.is_interpolated:
            # From the fields, so that rejected reports have their equivalents too.
            places = space.places(table)
            columns["background"] = interpolate(space, fields["background"], rows, places)
            columns["analysis"] = interpolate(space, fields["estimate"], rows, places)
        for name in ("background", "analysis") if source.network.bias_correction else ():
            bias = np.where(slots >= 0, saved[f"{name}_bias"][rows, first + slots], np.nan)
            columns[f"{name}_bias"] = bias
            if source.network.is_interpolated:
                columns[name] = columns[name] + bias
        results |= {f"reports.{number}.{name}": column for name, column in columns.items()}
        first += source.network.slots
    return results
