"""An ensemble of 4D-Vars."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxda.cycling import spread
from jaxda.cycling.change import to_analysis, to_state
from jaxda.cycling.method import Estimate, Info, Method, Status
from jaxda.cycling.problem import Problem
from jaxda.cycling.window import Window
from jaxda.linalg.settings import count, scalar
from jaxda.linalg.trees import PyTree, flatten, replace
from jaxda.observations.batch import Batch
from jaxda.observations.container import Observations
from jaxda.variational.four_d_var import FourDVar


class EnsembleFourDVar(Method):
    """Each member runs its own 4D-Var, from its own background and with perturbed observations.

    The perturbations are drawn from R and centered, so that in a linear problem the mean is the
    4D-Var analysis and the spread samples its error. Every member uses the prior's B, and Q is not
    used. `inflation` multiplies the anomalies after each window that has observations. With a
    `change_of_variable`, the first members are drawn and all are inflated in that variable. The
    other options are those of `FourDVar`, whose diagnostics gain an axis of members. It can save
    "ensemble" and "variance", at the end of each window.
    """

    members: int = eqx.field(static=True)
    inflation: Array
    four_d_var: FourDVar
    _watches_spread: ClassVar[bool] = True

    def __init__(
        self, *, window: int, members: int, inflation: ArrayLike = 1.0, **options: Any
    ) -> None:
        self.members = count("members", members, least=2)
        self.inflation = scalar("inflation", inflation)
        self.four_d_var = FourDVar(window=window, **options)

    def plan(self, steps: np.ndarray, origin: int) -> Window:
        return self.four_d_var.plan(steps, origin)

    def prepare(self, problem: Problem, observations: Observations) -> Self:
        return replace(self, four_d_var=self.four_d_var.prepare(problem, observations))

    def initialize(self, problem: Problem) -> Array:
        return problem.first_members(self.members, self.four_d_var.change_of_variable)

    def _estimates(self, state: Array) -> tuple[Estimate, ...]:
        return self.four_d_var._estimates(state)

    def cycle(self, state: Array, cycle: Window, problem: Problem) -> tuple[Array, Info]:
        alone = replace(problem, mesh=None)  # the devices go to the members, not to each state

        def forecast(x: Array) -> Array:
            return cycle.run(problem.step, x, lambda x, _: x, "none")[1]

        # One background check, against the mean, so that all members use the same reports.
        background = jax.vmap(forecast)(state).mean(axis=0)
        used = cycle.map(Batch.screened, cycle.observations, background)
        unchecked = replace(
            used, types=tuple(replace(t, background_check=None) for t in used.types)
        )

        def draw(offset: Array) -> Array:
            shape = self.members, used.values.shape[1]
            return jax.random.normal(problem.cycle_key(cycle.start + offset), shape, state.dtype)

        def member(x: Array, noise: Array) -> tuple[PyTree, ...]:
            window = replace(cycle, observations=cycle.map(Batch.perturbed, unchecked, noise))
            x, info = self.four_d_var.cycle(x, window, alone)
            ends = {name: info.optional[name]() for name in ("end_analysis", "end_forecast")}
            return x, info.analysis, info.status, info.diagnostics, ends

        noise = jax.vmap(draw, out_axes=1)(cycle.offsets)
        earlier = state
        state, analyses, status, diagnostics, ends = jax.vmap(member)(state, noise - noise.mean(0))
        inflation = jnp.where(used.observed.any(), self.inflation, 1)

        change, layout = self.four_d_var.change_of_variable, problem.layout

        def inflated(members: Array) -> Array:
            z = to_analysis(change, members, layout)
            return to_state(change, z.mean(axis=0) + inflation * (z - z.mean(axis=0)), layout)

        ensemble = layout.unflatten(inflated(jax.vmap(flatten)(ends["end_analysis"])))
        prior, *later = map(
            jax.vmap(flatten), (ends["end_forecast"], ends["end_analysis"], ensemble)
        )
        before, *rest = (x.var(axis=0, ddof=1) for x in (earlier, prior, *later))
        stages = spread.Stages(earlier.mean(axis=0), before, prior.mean(axis=0), *rest)
        status |= spread.runaway(stages, used, 1.0, problem)
        return problem.shard(inflated(state), 0), Info(
            analysis=analyses.mean(axis=0),
            forecast=background,
            observations=used,
            # XLA has no bitwise reduction across devices.
            status=sum(jnp.max(status & int(flag)) for flag in Status),
            diagnostics=diagnostics,
            optional={
                "ensemble": lambda: ensemble,
                "variance": lambda: jax.tree.map(lambda x: x.var(axis=0, ddof=1), ensemble),
                "end_analysis": lambda: jax.tree.map(lambda x: x.mean(axis=0), ensemble),
                "end_forecast": lambda: jax.tree.map(
                    lambda x: x.mean(axis=0), ends["end_forecast"]
                ),
            },
        )
