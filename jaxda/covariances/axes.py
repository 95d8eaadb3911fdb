"""Which axes of a state each factor of a Kronecker product acts on."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxda.covariances.base import Covariance
from jaxda.grids import Grid
from jaxda.linalg.trees import PyTree, size_of

Shape = tuple[int, ...]


def grids_of(covariance: Covariance) -> list[Grid]:
    """The grids that the covariance or its parts know."""

    def has_grid(node: Any) -> bool:
        return isinstance(getattr(node, "grid", None), Grid)

    return [part.grid for part in jax.tree.leaves(covariance, has_grid) if has_grid(part)]


def factor_axes(factors: Sequence[Covariance], sizes: list[int], like: PyTree) -> list[Shape]:
    """The axes of each factor, outermost first. Factors that cannot be meant so are refused."""
    shape, first = _stacked_shape(like), np.shape(jax.tree.leaves(like)[0])
    ends, stops = _ends(sizes), _ends(first)
    # Only the last axis may be a flattened one, which several factors share.
    fits = math.prod(sizes) == size_of(like) and not any(
        first[-1] < end < max(stops) for end in ends - stops
    )
    cuts = sorted(ends | _ends(shape) | {1})
    fits = fits and all(outer % inner == 0 for inner, outer in itertools.pairwise(cuts))
    axes, inner = [], 1
    for factor, size in zip(factors[::-1], sizes[::-1], strict=True) if fits else ():
        outer = inner * size
        own = [cut for cut in cuts if inner <= cut <= outer]
        axes.append(tuple(b // a for a, b in itertools.pairwise(own))[::-1])
        if len(own) > 2 and not {inner, outer} <= _ends(shape) | {1}:
            # It takes a part of one axis and more of another: right only for fields by levels.
            is_on_grid = any(grid.size == size for grid in grids_of(factor))
            orders = itertools.permutations(sizes)
            if is_on_grid or any(_ends(order) <= _ends(shape) | {1} for order in orders):
                fits = False
        inner = outer
    if not fits:
        raise ValueError(
            f"Separable factors of sizes {sizes} do not fit a vector of shape "
            f"{jax.tree.map(np.shape, like)}: {IN_ORDER}"
        )
    return axes[::-1]


IN_ORDER = "give them in the order of its axes, outermost first, as Separable(vertical, horizontal)"


def _stacked_shape(like: PyTree) -> Shape:
    """The leaves as one array: the last axes that they share, after one for all the rest."""
    shapes = [np.shape(leaf)[::-1] for leaf in jax.tree.leaves(like)]
    shared = itertools.takewhile(lambda sizes: len(set(sizes)) == 1, zip(*shapes, strict=False))
    last = [sizes[0] for sizes in shared][::-1]
    return (size_of(like) // math.prod(last), *last)


def _ends(sizes: Sequence[int]) -> set[int]:
    """The numbers of values in the last axis, the last two, and so on."""
    return set(np.cumprod(sizes[::-1]).tolist())
