"""A convolutional network on a box."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxda.arguments.picks import Selector
from jaxda.arguments.settings import choice
from jaxda.grids.base import Grid
from jaxda.grids.box import Box
from jaxda.linalg.trees import PyTree
from jaxda.models.corrections.base import OnGrid, scalings
from jaxda.models.corrections.layers import Layers, Network, adopted, applied
from jaxda.models.corrections.variables import Names


class Convolution(OnGrid):
    """A correction for `Hybrid`: a convolutional network on a `Box` or a `Ring`. It starts at zero.

    Each level of each field is a channel, scaled to mean 0 and spread 1, and then come the
    forcing's. There are `depth` hidden layers of `width` channels, and each layer reaches `radius`
    points either way. Nothing wraps along a closed axis.

    grid:       one, or a pytree like the state of grids, which may be staggered, and None.
    state:      a state, or a prior. `passive` is as for `Gaussian`, and a prior has its own.
    data:       states on any leading axes, for the scaling; by default the one `state`.
    forcing:    a sample, as `Forced` takes it, of the fields and numbers that are to be inputs.
    inputs:     dotted names of leaves, or a function that picks them. By default, every field.
    outputs:    likewise, what is corrected. By default, every field that is not passive.
    size:       the correction for an output of 1: a number, or by variable a number or one a level.
    increments: a sample of corrections, whose RMS is the size. Both are per unit of time for a
                tendency. Without either, the size is 1% of the data's spread in each model step.
    mask:       false where fields are neither read nor corrected, as are points where the data is
                always NaN. One array, or one for each variable.
    network:    any module that maps (*grid.shape, sizes[0]) to (*grid.shape, sizes[1]), or with
                `channels="first"` as in equinox, and pads for itself. With `from_zero`, a frozen
                copy of it is subtracted unless it gives zero already.
    """

    channels: str = eqx.field(static=True)

    def __init__(
        self,
        grid: PyTree,
        state: PyTree,
        data: PyTree = None,
        *,
        key: Array | None = None,
        radius: int = 1,
        width: int = 16,
        depth: int = 2,
        activation: Callable[[Array], Array] = jnp.tanh,
        forcing: PyTree = None,
        inputs: Names = None,
        outputs: Names = None,
        size: PyTree = None,
        increments: PyTree = None,
        mask: PyTree = None,
        passive: Selector | None = None,
        network: Network | None = None,
        channels: str = "last",
        from_zero: bool = True,
    ) -> None:
        self.state, self.forcing, self.outputs = scalings(
            grid,
            state,
            data,
            forcing=forcing,
            inputs=inputs,
            outputs=outputs,
            size=size,
            increments=increments,
            mask=mask,
            passive=passive,
        )
        periodic = _common_periodicity(self._grids)
        if not self.sizes[0]:
            raise ValueError("a Convolution needs at least one of inputs= and forcing=")
        choice("channels", channels, ("first", "last"))
        if network is None:
            self.network = Layers(self.sizes, key, width, depth, activation, radius, periodic)
            self.first, self.channels = None, "first"
            return
        is_first = channels == "first"
        given, wanted = ((n, *self._points) if is_first else (*self._points, n) for n in self.sizes)
        other = "last" if is_first else "first"
        advice = f' (if it has its channels {other}, give channels="{other}")'
        self.network, self.first = adopted(network, given, wanted, from_zero, advice)
        self.channels = channels

    def _output(self, channels: list[Array], k: ArrayLike, dtype: Any) -> Array:
        x = jnp.concatenate(channels)
        if self.channels == "first":
            return applied(self.network, self.first, x)
        return jnp.moveaxis(applied(self.network, self.first, jnp.moveaxis(x, 0, -1)), -1, 0)


def _common_periodicity(grids: Sequence[Grid]) -> tuple[bool, ...]:
    """Of boxes whose points of one index are neighbors, as on a staggered grid."""
    boxes = [grid for grid in grids if isinstance(grid, Box)]
    if len(boxes) < len(grids):
        raise TypeError(
            f"a Convolution needs a Box or a Ring, not {grids}: on the sphere, use ColumnNetwork"
        )
    first = boxes[0]
    for box in boxes[1:]:
        if not (
            box.periodic == first.periodic
            and np.allclose(box.spacing, first.spacing, 1e-4, 0)
            and (np.abs(np.subtract(box.shape, first.shape)) <= 2 * ~np.array(box.periodic)).all()
            and (
                np.abs(np.subtract(box.origin, first.origin)) < 1.001 * np.array(box.spacing)
            ).all()
        ):
            raise ValueError(
                f"one Convolution cannot take fields on both {first} and {box}: they may only be "
                "staggered, by up to one spacing. Choose some with inputs= and outputs="
            )
    return first.periodic
