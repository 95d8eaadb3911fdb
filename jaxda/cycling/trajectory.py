"""The model's run through a failed cycle, one step at a time."""

import functools
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.cycling import findings
from jaxda.cycling.findings import SMOOTH_IT, Function, Point, failed, first_entry, huge
from jaxda.cycling.problem import Problem

_UNSTABLE = (
    "try a smaller time step; if the states that it starts from are unrealistic, try less "
    "inflation or a smaller background error"
)


@eqx.filter_jit
def _step(problem: Problem, states: Array, k: Array, has_noise: bool = False) -> Array:
    if has_noise:
        return problem.step_members(states, k)
    return jax.vmap(problem.step, (0, None))(states, k)


def _derivative(
    mode: Callable[[Function], Function], problem: Problem, x: Array, k: Array | int = 0
) -> Array:
    return mode(lambda x: problem.step(x, jnp.asarray(k)))(x)


class Trajectory:
    """The states from `start` to the step `end`. Probes give a cause and its remedy, or None."""

    def __init__(self, start: Point, end: int, problem: Problem, has_noise: bool = False) -> None:
        self.start, self.end, self.problem = start, end, problem
        self.has_noise, self._latest = has_noise and problem.key is not None, start

    def __iter__(self) -> Iterator[Point]:
        return map(self.at, range(self.start.step, self.end + 1))

    def at(self, step: int) -> Point:
        point = self._latest if self._latest.step <= step else self.start
        for k in range(point.step, step):
            point = point._replace(states=self._step(point.states, k, self.has_noise), step=k + 1)
        self._latest = point
        return point

    def failure(self) -> str | None:
        """The first step that turns a finite state into one that is not."""
        before = self.start
        for after in self:
            if failed(after.states).any():
                return self._explain(before)
            before = after
        return None

    def growth(self, factor: float, least: float = 0.0) -> str | None:
        """A blow-up that is still finite at the end: growth by `factor`, to more than `least`."""
        first, last = (np.abs(x.states).max(axis=1) for x in (self.start, self.at(self.end)))
        grown = (last > least) & (last > factor * first) & (first > 0)
        if not grown.any():
            return None
        return (
            f"the model blew up between steps {self.start.step} and {self.end}, where "
            f"{self.start.who(grown)} grew from {first[grown].max():.3g} to "
            f"{last[grown].max():.3g}, too large for the analysis; {_UNSTABLE}"
        )

    def derivative_failure(self) -> str | None:
        """The first step whose derivative is not finite, or else overflow of their product."""
        if self.end == self.start.step:
            return None
        layout = self.problem.layout
        modes: dict[str, Callable[[Function], Function]] = {
            "derivative (tangent-linear)": findings.tangent,
            "derivative (adjoint)": findings.adjoint,
            "second derivative": lambda f: findings.tangent(findings.tangent(f)),
        }
        for name, mode in modes.items():
            derivative = functools.partial(_derivative, mode, self.problem)
            if not findings.is_defined(derivative, self.problem.mean):
                continue
            compiled = jax.jit(jax.vmap(derivative, (0, None)))
            for point in map(self.at, range(self.start.step, self.end)):
                found = np.asarray(compiled(point.states, point.step))
                if (bad := failed(found)).any():
                    return (
                        f"the model is finite, but its {name} at step {point.step} is not, for "
                        f"{point.who(bad)}, first at {first_entry(found[bad][0], layout)}; "
                        f"{SMOOTH_IT}; or check a hand-written derivative there"
                    )
        return self._sensitivity_overflow()

    def _sensitivity_overflow(self) -> str | None:
        def end(x: Array) -> Array:
            steps = jnp.arange(self.start.step, self.end)
            return jax.lax.scan(lambda x, k: (self.problem.step(x, k), None), x, steps)[0]

        for mode in findings.tangent, findings.adjoint:
            if findings.is_defined(mode(end), self.problem.mean):
                if np.abs(self.start.map(mode(end))).max() < huge(self.problem.layout.dtype):
                    return None
                return (
                    f"the model is finite, but its derivative from step {self.start.step} to "
                    f"{self.end} overflows, as it does over a long stretch of chaos; use a shorter "
                    "window, observe more often, or use an ensemble filter"
                )
        return None

    def _step(self, states: np.ndarray, k: int, has_noise: bool = False) -> np.ndarray:
        return np.asarray(_step(self.problem, jnp.asarray(states), jnp.int32(k), has_noise))

    def _explain(self, before: Point) -> str:
        after = self._step(before.states, before.step)
        if not (bad := failed(after)).any():
            return (
                f"the noise drawn from the model error covariance Q at step {before.step} is not "
                "finite; check that Q is positive semi-definite, and its parameters finite"
            )
        x, y = before.states[bad][0], after[bad][0]
        where = f"in its step from {before.step} to {before.step + 1}, for {before.who(bad)}"
        where += f", first at {first_entry(y, self.problem.layout)}"
        if self._has_overflowed(x, y, before.step):
            return (
                f"the model blew up {where}, from values up to {np.abs(x).max():.3g}; {_UNSTABLE}"
            )
        return (
            f"the model is undefined {where}, though values were only between {x.min():.3g} and "
            f"{x.max():.3g}; look in it for a root or logarithm of a negative number, a division "
            "by zero or a NaN in its own data, and keep the state in its domain, by clipping or by "
            "estimating a logarithm"
        )

    def _has_overflowed(self, x: np.ndarray, y: np.ndarray, k: int) -> bool:
        """Overflow gives NaN too, as inf - inf. But a smaller state then gives a huge result."""
        size, limit = float(np.abs(x).max()), huge(x.dtype)
        if size > limit:
            return True
        for halvings in range(1, 5 + int(np.log2(max(size, 1)))):
            smaller = self._step(x[None] * 0.5**halvings, k)
            if np.isfinite(smaller).all():
                if np.abs(smaller).max() > limit:
                    return True
                break
        # An infinity that a small move cures is a pole.
        return bool(np.isinf(y).any() and failed(self._step(x[None] + 1e-3 * (size or 1), k)).any())
