"""What corrections have in common."""

import abc
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxda.arguments.layout import Layout
from jaxda.arguments.picks import Selector
from jaxda.arguments.settings import unmasked
from jaxda.grids.base import Grid
from jaxda.grids.fields import Shape
from jaxda.linalg.trees import PyTree, cast, named, replace
from jaxda.models.corrections.layers import First, Network
from jaxda.models.corrections.scaling import Inputs, Outputs, Samples, sampled
from jaxda.models.corrections.variables import (
    Described,
    Names,
    Variable,
    by_name,
    chosen,
    described,
    label,
    on_any,
    on_host,
    placed,
)
from jaxda.models.integrators import with_floats


class Correction(eqx.Module):
    """A network for a `Hybrid` that says what it is to be given after the state."""

    @property
    @abc.abstractmethod
    def _takes(self) -> tuple[str, ...]: ...

    @abc.abstractmethod
    def _per_time(self, dt: Array) -> Self:
        """As a tendency: sizes that were found for one step are divided by dt, once."""


class OnGrid(Correction):
    """A network between the scaled channels of fields and those of their changes."""

    network: Network
    first: First | None
    state: Inputs
    forcing: Inputs
    outputs: Outputs

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of channels that the network takes and gives."""
        return self.state.channels + self.forcing.channels, self.outputs.channels

    def __call__(self, state: PyTree, k: ArrayLike = 0, forcing: PyTree = None) -> PyTree:
        """The correction at step k, like the state, with None for leaves that are left alone."""
        state = with_floats(state)
        dtype, points = Layout(state).dtype, self._points
        own = cast(self, dtype)
        channels = own.state(state, points, dtype) + own.forcing(forcing, points, dtype)
        return own.outputs(own._output(channels, k, dtype), state)

    @abc.abstractmethod
    def _output(self, channels: list[Array], k: ArrayLike, dtype: Any) -> Array: ...

    @property
    def _takes(self) -> tuple[str, ...]:
        return ("step", "forcing") if self.forcing.variables else ("step",)

    def _per_time(self, dt: Array) -> Self:
        return replace(self, outputs=self.outputs.per_time(dt))

    @property
    def _grids(self) -> list[Grid]:
        variables = self.outputs.variables + self.state.variables + self.forcing.variables
        return list(dict.fromkeys(x.grid for x in variables if x.grid))

    @property
    def _points(self) -> Shape:
        return tuple(map(max, zip(*(grid.shape for grid in self._grids), strict=True)))


def scalings(
    grid: PyTree,
    state: Any,
    data: PyTree,
    *,
    forcing: PyTree,
    inputs: Names,
    outputs: Names,
    size: PyTree,
    increments: PyTree,
    mask: PyTree,
    passive: Selector | None,
) -> tuple[Inputs, Inputs, Outputs]:
    """For the state, the forcing and the output of a correction on a grid."""
    given = described(state, passive)
    shapes = {name: leaf.shape for name, leaf in given.leaves.items()}
    variables = {x.name: x for x in placed(grid, shapes, given.passive)}
    fields = [name for name, x in variables.items() if x.grid]
    active = [name for name in fields if name not in given.passive]
    read = fields if inputs is None else chosen("inputs", inputs, given.tree, shapes)
    changed = active if outputs is None else chosen("outputs", outputs, given.tree, shapes)
    for name in changed:
        if name not in active:
            kind = "passive" if name in given.passive else "no field on the grid"
            raise ValueError(f"{label(name, 'state')} is {kind}, so it cannot be among the outputs")
    if not changed:
        raise ValueError(
            f"there is nothing to correct: outputs must be fields, with the shape of {grid} as "
            f"their last axes, and not passive. The state has the shapes {shapes.get('', shapes)}"
        )
    used = [x for name, x in variables.items() if name in read + changed]
    maskable = [x for x in used if x.name in active]
    masks = by_name("mask", unmasked(mask), shapes)
    samples = _masked(state_samples(given, data, used), maskable, masks)
    written = [variables[name] for name in changed]
    sizes = by_name("size", size, changed)
    unsized = [x for x in written if x.name not in sizes and increments is not None]
    steps = sampled("increments", unsized, on_host("increments", increments))
    grids = list(dict.fromkeys(x.grid for x in variables.values() if x.grid))
    return (
        Inputs("state", [variables[name] for name in read], samples, given.passive),
        series_inputs("forcing", forcing, grids),
        Outputs(written, samples, sizes, steps),
    )


def state_samples(state: Described, data: PyTree, variables: Sequence[Variable]) -> Samples:
    """From the data, or else the state. The data may leave out passive leaves."""
    if data is None:
        return sampled("state", variables, state.leaves)
    held = {name: x for name, x in state.leaves.items() if name in state.passive}
    return sampled("data", variables, held | on_host("data", data))


def series_inputs(
    what: str, series: PyTree, grids: Sequence[Grid] = (), may_vanish: bool = False
) -> Inputs:
    """For a pytree whose leaves have the samples on their first axis. None has no channels."""
    leaves = on_host(what, series)
    for name, leaf in leaves.items():
        if not leaf.ndim:
            raise ValueError(f"the sample of {label(name, what)} needs a leading axis")
    variables = [on_any(grids, name, x.shape[1:], what) for name, x in leaves.items()]
    return Inputs(what, variables, sampled(what, variables, leaves), leaves if may_vanish else ())


def _masked(samples: Samples, variables: Sequence[Variable], masks: dict[str, Any]) -> Samples:
    """With NaN where a field's mask is false."""
    for x in variables:
        if x.name in masks:
            keep = spread_over(x, "mask", np.nan_to_num(np.asarray(masks[x.name], float)) != 0)
            sample = samples[x.name]
            samples[x.name] = np.where(np.reshape(keep, sample.shape[1:]), sample, np.nan)
    return samples


def spread_over(variable: Variable, argument: str, values: Any) -> Any:
    """Broadcast to the variable's shape."""
    try:
        return (np if isinstance(values, np.ndarray) else jnp).broadcast_to(values, variable.shape)
    except ValueError:
        raise ValueError(
            f"{argument} of shape {np.shape(values)} does not broadcast to "
            f"{label(variable.name, 'state')}, of shape {variable.shape}: give one for each "
            "variable, and values by level with an axis of 1 for each of the grid's"
        ) from None


def fitted(output: PyTree, state: PyTree) -> PyTree:
    """A network's output in the state's structure, where it may have None, or else an error."""
    layout = Layout(state)
    wanted = {name: leaf.shape for name, leaf in zip(layout.names, layout.active, strict=True)}
    leaves = named(output, lambda node: node is None)
    skipped = {name for name, leaf in leaves.items() if leaf is None and name}
    given = {
        name: jnp.shape(leaf)
        for name, leaf in leaves.items()
        if leaf is not None and name not in layout.passive_names
    }
    if given and given == {name: shape for name, shape in wanted.items() if name not in skipped}:
        return jax.tree.unflatten(jax.tree.structure(state), map(leaves.get, named(state)))
    if given != {"": (layout.size,)} or jnp.iscomplexobj(output):
        raise ValueError(
            f"the network must return the state's shape {wanted.get('', wanted)}, or "
            f"{layout.size} values in a flat array, not {given.get('', given or None)}"
        )
    return layout.without_passive(layout.unpack(output))
