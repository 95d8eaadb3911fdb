"""The network inside a correction: the built-in one, or a user's, made to start at zero."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.arguments.picks import Fixed
from jaxda.arguments.settings import count, is_concrete
from jaxda.grids.fields import Shape
from jaxda.linalg.trees import PyTree, cast, matmul, stop_gradient
from jaxda.models.networks import as_pytree

Network = Callable[[Array], Array]


class Layers(eqx.Module):
    """(inputs, *points) -> (outputs, *points). The last layer starts at zero.

    Each layer is a cross-correlation over `radius` points either way along the axes in `periodic`,
    with weights (outputs, inputs, *offsets), and zeros beyond a closed end. With no such axes it is
    a dense layer at each point.
    """

    weights: tuple[Array, ...]
    biases: tuple[Array, ...]
    activation: Callable[[Array], Array] = eqx.field(static=True)
    periodic: tuple[bool, ...] = eqx.field(static=True)

    def __init__(
        self,
        sizes: tuple[int, int],
        key: Array | None,
        width: int,
        depth: int,
        activation: Callable[[Array], Array],
        radius: int = 0,
        periodic: tuple[bool, ...] = (),
    ) -> None:
        widths = [sizes[0], *[count("width", width)] * count("depth", depth, least=0), sizes[1]]
        if depth and key is None:
            raise TypeError("give key= for the network's first weights, or your own network=")
        if not callable(activation):
            raise TypeError(f"activation must be a function such as jnp.tanh, not {activation!r}")
        kernel = (2 * count("radius", radius, least=0) + 1,) * len(periodic)
        *hidden, last = [(after, before, *kernel) for before, after in itertools.pairwise(widths)]
        drawn = (
            jax.random.normal(jax.random.fold_in(key, i), shape)  # type: ignore[arg-type]
            / max(math.prod(shape[1:]), 1) ** 0.5
            for i, shape in enumerate(hidden)
        )
        self.weights = (*drawn, jnp.zeros(last))
        self.biases = tuple(jnp.zeros(size) for size in widths[1:])
        self.activation, self.periodic = activation, periodic

    def __call__(self, x: Array) -> Array:
        for i, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            x = self._layer(self.activation(x) if i else x, weight, bias)
        return x

    def _layer(self, x: Array, weight: Array, bias: Array) -> Array:
        """By shifts and one product: on a CPU, the gradient of XLA's convolution is far slower.

        The shifts are made on whichever side of the product has fewer channels.
        """
        points, (outputs, inputs), offsets = x.shape[1:], weight.shape[:2], range(weight.shape[-1])

        def mixed(matrix: Array, x: Array) -> Array:
            return matmul(matrix, x.reshape(len(x), math.prod(points))).reshape(-1, *points)

        if inputs <= outputs:
            for axis in range(len(self.periodic)):
                shifts = [self._shifted(x, axis, i - len(offsets) // 2) for i in offsets]
                x = jnp.stack(shifts, axis=1).reshape(-1, *points)
            x = mixed(weight.reshape(outputs, -1), x)
        else:
            x = mixed(jnp.moveaxis(weight, 1, -1).reshape(-1, inputs), x)
            for axis in reversed(range(len(self.periodic))):
                x = x.reshape(-1, len(offsets), *points)
                shifts = [self._shifted(x[:, i], axis, i - len(offsets) // 2) for i in offsets]
                x = sum(shifts[1:], shifts[0])
        return x + bias.reshape(-1, *[1] * len(points))

    def _shifted(self, x: Array, axis: int, offset: int) -> Array:
        """At each point, the value `offset` points further along an axis of the grid."""
        if self.periodic[axis] or not offset:
            return jnp.roll(x, -offset, axis + 1) if offset else x
        halo = [(abs(offset),) * 2 if i == axis + 1 else (0, 0) for i in range(x.ndim)]
        start = abs(offset) + offset
        return jax.lax.slice_in_dim(jnp.pad(x, halo), start, start + x.shape[axis + 1], 1, axis + 1)


class First(Fixed):
    """A network as it was given, whose output is subtracted from that of the trained one."""

    network: Network


def adopted(
    network: Any, given: Shape, wanted: Shape, from_zero: bool, advice: str = ""
) -> tuple[Network, First | None]:
    """A user's network, checked to map these shapes, and what makes it start at zero."""
    if not callable(network):
        raise TypeError(f"network must be an equinox or Flax module, not {network!r:.80}")
    network = as_pytree(network)
    needs = f"the network must map an array of shape {given} to one of shape {wanted}"
    probe = jnp.asarray(np.random.default_rng(0).normal(size=given))
    try:
        output = cast(network, probe.dtype)(probe)
    except Exception as error:
        raise ValueError(f"{needs}, but it fails on that input{advice}: {error}") from error
    if getattr(output, "shape", None) != wanted:
        raise ValueError(f"{needs}, but it gives {jax.tree.map(np.shape, output)}{advice}")
    if not (from_zero and any(map(eqx.is_inexact_array, jax.tree.leaves(network)))):
        return network, None
    if not is_concrete(network):
        raise TypeError(
            "a correction starts at zero for the weights that it is built with, so they cannot be "
            "traced: build it once and train it in place, or give from_zero=False"
        )
    if is_concrete(output) and not np.asarray(output).any():
        return network, None
    # Copies, since training may donate the network's own buffers.
    copy = jax.tree.map(lambda x: jnp.copy(x) if eqx.is_inexact_array(x) else x, network)
    return network, First(copy)


def applied(network: Network, first: First | None, x: Array) -> PyTree:
    if first is None:
        return network(x)
    return network(x) - stop_gradient(first.network)(x)
