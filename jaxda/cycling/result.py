"""What a run returns, and how its trouble is reported."""

import warnings

import equinox as eqx
import numpy as np
from jax import Array

from jaxda.cycling.method import Status
from jaxda.linalg.settings import Constant
from jaxda.linalg.trees import PyTree

WARNINGS = {
    Status.STOPPED_SHORT: (
        "the minimization stopped short of its tolerance",
        "allow more iterations, or loosen rtol; the diagnostics say why it stopped",
    ),
    Status.COST_ROSE: (
        "an outer loop raised the nonlinear cost",
        "the step was shortened and the better iterate kept; a shorter window is more linear",
    ),
    Status.WEIGHTS_COLLAPSED: (
        "the particle weights collapsed",
        "use more particles or jitter, or an ensemble Kalman filter",
    ),
    Status.LARGE_DEPARTURES: (
        "the departures were far beyond the spread",
        "the filter may have diverged; raise the inflation or the error covariances",
    ),
    Status.LISTS_CUT_SHORT: (
        "lists of local observations were cut short",
        "raise the localization's max_observations, or its cutoff to twice the half_width",
    ),
    Status.LOST_DIGITS: (
        "round-off may have spoiled the analysis or its variance",
        "the prior is too vague, or some observations too accurate, for this method and precision; "
        "use float64, a narrower prior or larger observation errors, or the SquareRootFilter, "
        "which keeps twice the digits of the Kalman filter",
    ),
}


class AssimilationWarning(UserWarning):
    """A run finished, but some of its cycles may not be trustworthy."""


class UnknownOutputError(ValueError):
    """`save` names an output that the method does not have."""


class NonFiniteError(FloatingPointError):
    """A state became NaN or infinite. `result` holds the run, good up to that cycle."""

    result: "Result"


class Restart(eqx.Module):
    """A method's state after the observations up to `step`. Pass it to `assimilate` as `start`.

    After overlapping windows, the state is that of `overlap` steps earlier, if that is known.
    """

    step: int = eqx.field(static=True)
    state: PyTree
    overlap: int | None = eqx.field(static=True, default=None, kw_only=True)


class Result(eqx.Module):
    """The outputs of `assimilate`.

    analysis, forecast: states at each observation time, on a leading axis; None unless saved.
    log_likelihood: of all observed values, for filters; otherwise None.
    status: (cycles,) sums of `Status` flags.
    diagnostics: the method's small outputs, each with a leading axis of cycles.
    saved: the other outputs named in `save`.
    final_state: continues the run.
    """

    analysis: PyTree
    forecast: PyTree
    log_likelihood: Array | None
    status: Array
    diagnostics: dict[str, PyTree]
    saved: dict[str, PyTree]
    final_state: Restart
    _steps: Constant = eqx.field(static=True)
    _cycle_steps: Constant = eqx.field(static=True)

    @property
    def steps(self) -> np.ndarray:
        """The step of each observation time."""
        return self._steps.array

    @property
    def cycle_steps(self) -> np.ndarray:
        """The step at which each cycle ends: for 4D-Var, the ends of the windows."""
        return self._cycle_steps.array

    def check(self) -> None:
        """Raise for a non-finite state, and warn once for each other kind of trouble.

        `assimilate` does this itself, unless it is called inside a JAX transformation.
        """
        status = np.bitwise_or.reduce(np.asarray(self.status).reshape(-1, len(self.cycle_steps)))
        if (cycles := np.flatnonzero(status & Status.NON_FINITE)).size:
            error = NonFiniteError(
                f"the state became non-finite in {self._name(cycles[0])}: the model may be "
                "unstable there, or an operator undefined; try a smaller time step, less "
                "inflation, a smaller background error or a shorter window"
            )
            error.result = self
            raise error
        for flag, (trouble, remedy) in WARNINGS.items():
            if (cycles := np.flatnonzero(status & flag)).size:
                where = f"{len(cycles)} of {len(status)} cycles, first in {self._name(cycles[0])}"
                warnings.warn(f"{trouble} in {where}: {remedy}", AssimilationWarning, stacklevel=4)

    def _name(self, cycle: int) -> str:
        return f"cycle {cycle} (step {self.cycle_steps[cycle]})"
