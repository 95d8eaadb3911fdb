"""From variables to a network's channels and back, in units that a sample of data sets."""

from collections.abc import Collection, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.arguments.picks import Fixed
from jaxda.arguments.settings import positive
from jaxda.grids.fields import Shape
from jaxda.linalg.trees import PyTree, named, replace
from jaxda.models.corrections.variables import Variable, label

SHARE = 0.01  # of a variable's spread: what an output of 1 changes it by in a step, by default

Samples = dict[str, np.ndarray]


class Inputs(Fixed):
    """(value - center) / scale for each channel, and 0 where a value is missing or masked."""

    what: str = eqx.field(static=True)
    variables: tuple[Variable, ...] = eqx.field(static=True)
    centers: tuple[Array, ...]
    scales: tuple[Array, ...]
    masks: tuple[Array | None, ...]

    def __init__(
        self,
        what: str,
        variables: Sequence[Variable],
        samples: Samples,
        may_vanish: Collection[str] = (),
    ) -> None:
        self.what, self.variables = what, tuple(variables)
        found = [_moments(x, samples[x.name], what, x.name in may_vanish) for x in variables]
        self.centers = tuple(jnp.asarray(center) for center, _ in found)
        self.scales = tuple(jnp.asarray(scale) for _, scale in found)
        self.masks = tuple(_mask(samples[x.name]) for x in variables)

    @property
    def channels(self) -> int:
        return sum(x.channels for x in self.variables)

    def __call__(self, tree: PyTree, points: Shape, dtype: Any) -> list[Array]:
        """Each variable as (channels, *points). A field on fewer points is padded at its end."""
        leaves, found = leaves_of(tree, self.variables, self.what), []
        numbers = jax.lax.stop_gradient((self.centers, self.scales, self.masks))
        for variable, leaf, center, scale, mask in zip(
            self.variables, leaves, *numbers, strict=True
        ):
            x = jnp.asarray(leaf, dtype).reshape(variable.channels, *variable.points)
            known = jnp.isfinite(x) if mask is None else jnp.isfinite(x) & (mask > 0)
            x = jnp.where(known, x - _by_channel(center, x), 0) / _by_channel(scale, x)
            if variable.grid is None:
                x = jnp.broadcast_to(x.reshape(-1, *[1] * len(points)), (len(x), *points))
            elif variable.points != points:
                x = jnp.pad(x, [(0, 0), *((0, n) for n in np.subtract(points, variable.points))])
            found.append(x)
        return found


class Outputs(Fixed):
    """size * output for each channel, and 0 where masked.

    A size that nobody gave is a change in one step, and is marked in `per_step` until a `Hybrid`
    makes it a rate.
    """

    variables: tuple[Variable, ...] = eqx.field(static=True)
    sizes: tuple[Array, ...]
    per_step: Array
    masks: tuple[Array | None, ...]

    def __init__(
        self,
        variables: Sequence[Variable],
        samples: Samples,
        sizes: dict[str, Any],
        increments: Samples,
    ) -> None:
        def size(x: Variable) -> np.ndarray:
            if x.name in sizes:
                return given_size(x, sizes[x.name])
            if x.name in increments:
                return _root_mean_square(x, increments[x.name], samples[x.name])
            return SHARE * _moments(x, samples[x.name], "state")[1]

        self.variables = tuple(variables)
        self.sizes = tuple(jnp.asarray(size(x)) for x in variables)
        is_default = [x.name not in sizes and x.name not in increments for x in variables]
        self.per_step = jnp.asarray(np.array(is_default, float))
        self.masks = tuple(_mask(samples[x.name]) for x in variables)

    @property
    def channels(self) -> int:
        return sum(x.channels for x in self.variables)

    def per_time(self, dt: Array) -> Self:
        divisors = jnp.where(self.per_step > 0, dt, 1)
        sizes = tuple((x / divisors[i]).astype(x.dtype) for i, x in enumerate(self.sizes))
        return replace(self, sizes=sizes, per_step=jnp.zeros_like(self.per_step))

    def __call__(self, output: Array, state: PyTree) -> PyTree:
        """From (channels, *points) to a pytree like the state, with None for its other leaves."""
        leaves_of(state, self.variables, "state")
        changes, start = {}, 0
        numbers = jax.lax.stop_gradient((self.sizes, self.masks))
        for variable, size, mask in zip(self.variables, *numbers, strict=True):
            x = output[(slice(start, start + variable.channels), *map(slice, variable.points))]
            x, start = x * _by_channel(size, x), start + variable.channels
            x = x if mask is None else jnp.where(mask > 0, x, 0)
            changes[variable.name] = x.reshape(variable.shape)
        return jax.tree.unflatten(jax.tree.structure(state), map(changes.get, named(state)))


def leaves_of(tree: PyTree, variables: Sequence[Variable], what: str) -> list[Any]:
    leaves = named(tree)
    for x in variables:
        if x.name not in leaves or np.shape(leaves[x.name]) != x.shape:
            shapes = {name: np.shape(leaf) for name, leaf in leaves.items()}
            raise ValueError(
                f"the correction was built for {label(x.name, what)} of shape {x.shape}, but gets "
                f"{shapes.get('', shapes or 'none')}: build it for the {what} that it is to take"
            )
    return [leaves[x.name] for x in variables]


def sampled(argument: str, variables: Sequence[Variable], leaves: Samples) -> Samples:
    """Each variable as (samples, channels, *points), from any number of leading axes."""
    found = {}
    for x in variables:
        leaf = leaves.get(x.name)
        if leaf is None or leaf.shape[max(leaf.ndim - len(x.shape), 0) :] != x.shape:
            shapes = {name: leaf.shape for name, leaf in leaves.items()}
            raise ValueError(
                f"{argument} must hold {repr(x.name) if x.name else 'an array'} with {x.shape} as "
                f"its last axes, and any samples before them, but holds {shapes.get('', shapes)}"
            )
        if leaf.dtype.kind not in "biuf" and not jnp.issubdtype(leaf.dtype, jnp.floating):
            raise TypeError(
                f"{label(x.name, argument)} is {leaf.dtype}, but a correction takes real numbers: "
                "leave it out with inputs= and outputs=, or keep the state on its grid"
            )
        found[x.name] = leaf.reshape(-1, x.channels, *x.points)
    return found


def given_size(variable: Variable, size: Any) -> np.ndarray:
    what = f"the size of {variable.name!r}" if variable.name else "size"
    size = np.asarray(positive(what, size, or_zero=True), float)
    if size.shape not in ((), variable.levels) or not size.any():
        raise ValueError(
            f"{what} must be one positive number, or an array of shape {variable.levels}, with one "
            f"for each level, not {size.tolist()!r:.80}"
        )
    return np.broadcast_to(size, variable.levels).ravel()


def _moments(
    variable: Variable, sample: np.ndarray, what: str, may_vanish: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the spread of each channel.

    A constant channel takes the spread of its field's other levels, or else its own magnitude, or
    else theirs, so that every scale is in the variable's units.
    """
    if not np.isfinite(sample).any():
        raise ValueError(f"{label(variable.name, what)} has no finite values in the sample")
    center = _mean(sample)
    spread = np.sqrt(_mean((sample - _by_channel(center, sample[0])) ** 2))
    round_off = jnp.finfo(sample.dtype if sample.dtype.kind in "fV" else float).eps
    spread = np.where(spread > 8 * float(round_off) * np.abs(center), spread, 0)
    others = spread.max() if variable.grid else 0
    for fallback in others, np.abs(center), spread.max(), np.abs(center).max(), float(may_vanish):
        spread = np.where(spread > 0, spread, fallback)
    if not spread.all():
        raise ValueError(
            f"{label(variable.name, what)} is zero throughout the sample, so its size is unknown: "
            f"give {'data' if what == 'state' else what}= in which it varies, or leave it out"
            + (" with inputs=, and with outputs= unless it has a size=" if what == "state" else "")
        )
    return center, spread


def _root_mean_square(variable: Variable, increments: np.ndarray, sample: np.ndarray) -> np.ndarray:
    size = np.sqrt(
        _mean(np.where(np.isfinite(sample).any(axis=0), increments, np.nan).astype(float) ** 2)
    )
    if not size.any():
        raise ValueError(
            f"{label(variable.name, 'increments')} is zero throughout, so it would never be "
            "corrected: give it a size=, or leave it out with outputs="
        )
    return size


def _mean(sample: np.ndarray) -> np.ndarray:
    """Of each channel's finite values, in float64; 0 if it has none."""
    axes, known = (0, *range(2, sample.ndim)), np.isfinite(sample)
    return np.sum(sample, axes, float, where=known) / np.maximum(known.sum(axes), 1)


def _mask(sample: np.ndarray) -> Array | None:
    """0 where no sample has a value. It is floating, so that `jax.grad` takes the whole model."""
    known = np.isfinite(sample).any(axis=0)
    return None if known.all() else jnp.asarray(known.astype(float))


def _by_channel(values: Any, like: Any) -> Any:
    return values.reshape(-1, *[1] * (like.ndim - 1))
