"""What one update of training computes: the loss on a batch of windows, and a step down it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxda.arguments.picks import with_values
from jaxda.arguments.settings import Constant, count
from jaxda.cycling.sharding import AXIS
from jaxda.learning.parameters import Constraint
from jaxda.learning.system import System, spacing
from jaxda.linalg.trees import PyTree, is_key, replace, strongly_typed

Loss = Callable[[Any, Array], Array]
Free = dict[str, Array]


class Split(eqx.Module):
    """How a record is cut: `times` rows train, and the rest validate.

    Windows start where a cycle ends, so that no analysis has seen the window that it starts.
    """

    times: int = eqx.field(static=True)
    window: int | None = eqx.field(static=True)
    ends: Constant = eqx.field(static=True)  # the step at which each cycle ends
    starts: Constant = eqx.field(static=True)  # the cycles that a training window may follow
    last: int | None = eqx.field(static=True)  # the cycle that validation follows

    def __init__(self, system: System, window: int | None, held_out: float) -> None:
        if not isinstance(system, System):
            raise TypeError("window= and a share for validation need a jaxda.learning.System")
        steps = system.observations.steps
        ends = np.asarray(system.method.plan(steps, 0).end)
        usable = np.flatnonzero((ends % spacing(steps) == 0) & (ends < steps[-1]))
        self.last, limit = None, steps[-1]
        if held_out:
            usable = usable[ends[usable] <= steps[0] + (1 - held_out) * (steps[-1] - steps[0])]
            if not (usable.size and ends[usable[-1]] >= steps[0]):
                raise ValueError(
                    f"validation={held_out} leaves no whole cycle to train on: hold out less, or "
                    "give a function of the system"
                )
            self.last, limit = int(usable[-1]), ends[usable[-1]]
        if window is not None:
            usable = usable[ends[usable] + count("window", window, least=spacing(steps)) <= limit]
            if not usable.size:
                raise ValueError(
                    f"no window of {window} steps fits between the end of the first cycle and "
                    f"step {limit}: shorten it, or leave it out to train on the whole record"
                )
        self.times, self.window = int(np.sum(steps <= limit)), window
        self.ends, self.starts = Constant(ends), Constant(usable)

    def after(self, system: System, states: PyTree, cycle: Array | int, length: int) -> System:
        start = jnp.asarray(self.ends.array)[cycle]

        def state(x: Array, like: Array) -> Array:
            if not is_key(like):
                return x[cycle]
            return jax.random.wrap_key_data(x[cycle], impl=jax.random.key_impl(like))

        return system.window(start, length, jax.tree.map(state, states, system.prior.mean))


class Objective(eqx.Module):
    """`states` are the analyses at the ends of the cycles, and `free` the unconstrained numbers."""

    system: PyTree
    constraints: dict[str, Constraint]
    loss: Loss
    key: Array
    split: Split | None
    batch_size: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    def system_at(self, free: Free) -> PyTree:
        return with_values(self.system, _values(self.constraints, free))

    @eqx.filter_jit
    def states(self, free: Free) -> PyTree:
        result = self.system_at(free).assimilate(key=self.key, save="end_analysis")
        return without_keys(result.saved["end_analysis"])

    @eqx.filter_jit
    def validation_loss(self, free: Free, states: PyTree) -> Array:
        system, split = self.system_at(free), self.split
        assert split is not None and split.last is not None
        length = int(system.observations.steps[-1] - split.ends.array[split.last])
        return self.loss(split.after(system, states, split.last, length), self.key)

    def training_loss(self, free: Free, states: PyTree, key: Array) -> Array:
        system, split = self.system_at(free), self.split
        if split is None:
            return self.loss(system, key)
        if split.window is None:
            return self.loss(replace(system, observations=system.observations[: split.times]), key)
        length, keys = split.window, jax.random.split(key, self.batch_size + 1)
        cycles = jax.random.choice(keys[0], split.starts.array, (self.batch_size,))
        if self.mesh is not None:
            across = NamedSharding(self.mesh, PartitionSpec(AXIS))
            cycles = jax.lax.with_sharding_constraint(cycles, across)

        def one(cycle: Array, key: Array) -> Array:
            return self.loss(split.after(system, states, cycle, length), key)

        return jax.vmap(one)(cycles, keys[1:]).mean()

    @eqx.filter_jit
    def initialize(self, optimizer: Any) -> tuple[Free, PyTree]:
        """The numbers that give the first parameters, and the optimizer's first state."""
        free = {name: jnp.zeros_like(each.first) for name, each in self.constraints.items()}
        return free, strongly_typed(optimizer.init(free))

    @eqx.filter_jit
    def update(
        self, optimizer: Any, free: Free, memory: PyTree, states: PyTree, number: Array
    ) -> tuple[Free, PyTree, Array, Array]:
        """The next numbers and optimizer state, the loss before them, and whether all is finite."""

        def loss(free: Free) -> Array:
            return self.training_loss(free, states, jax.random.fold_in(self.key, number))

        value, gradient = jax.value_and_grad(loss)(free)
        gradient = jax.tree.map(jnp.conj, gradient)  # JAX's points downhill only so, if complex
        changes, memory = optax.with_extra_args_support(optimizer).update(
            gradient, memory, free, value=value, grad=gradient, value_fn=loss
        )
        moved: Any = optax.apply_updates(free, changes)
        checked = jax.tree.leaves((value, gradient, _values(self.constraints, moved)))
        is_finite = jnp.stack([jnp.isfinite(x).all() for x in checked]).all()
        return moved, strongly_typed(memory), value, is_finite


def without_keys(states: PyTree) -> PyTree:
    """With random keys as their data, which a file can hold."""
    return jax.tree.map(lambda x: jax.random.key_data(x) if is_key(x) else x, states)


@eqx.filter_jit
def _values(constraints: dict[str, Constraint], free: Free) -> dict[str, Array]:
    return {name: constraint(free[name]) for name, constraint in constraints.items()}
