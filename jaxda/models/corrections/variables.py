"""The leaves that a correction reads and changes: their names, and where they lie."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxda.arguments.layout import Layout
from jaxda.arguments.picks import Selector, selected, within
from jaxda.arguments.settings import is_concrete, is_list_of_numbers
from jaxda.arguments.states import picked
from jaxda.grids.base import Grid
from jaxda.grids.fields import Shape, leading_axes, looks_like_field
from jaxda.linalg.trees import PyTree, is_key, named
from jaxda.models.forced import as_series
from jaxda.models.integrators import with_floats

Names = str | Sequence[str] | Selector | None


class Variable(NamedTuple):
    """A leaf. Each of its slices on the grid is a channel, or each value if it has no grid."""

    name: str
    shape: Shape
    grid: Grid | None = None

    @property
    def points(self) -> Shape:
        return () if self.grid is None else self.grid.shape

    @property
    def levels(self) -> Shape:
        return self.shape if self.grid is None else leading_axes(self.shape, self.grid) or ()

    @property
    def channels(self) -> int:
        return math.prod(self.levels)


class Described(NamedTuple):
    """A state, its leaves on the host without the random keys, and which of them are passive."""

    tree: PyTree
    leaves: dict[str, np.ndarray]
    passive: Collection[str]


def described(state: Any, passive: Selector | None) -> Described:
    """From a state, or from a prior, which knows its own passive leaves."""
    known: tuple[str, ...] = ()
    if isinstance(getattr(state, "layout", None), Layout):
        state, known = state.mean, state.layout.passive_names
    tree = with_floats(as_arrays("state", state))
    names = Layout(tree, known + picked(tree, passive)).passive_names
    return Described(tree, on_host("state", tree), names)


def as_arrays(what: str, tree: PyTree) -> PyTree:
    if not is_concrete(tree):
        raise TypeError(
            f"{what} fixes a correction's scaling, so it cannot be traced: build the correction "
            "once, outside jax.jit and jax.grad, and pass it in"
        )
    return jax.tree.map(
        lambda x: np.asarray(x) if isinstance(x, list) else x,
        as_series(tree),
        is_leaf=is_list_of_numbers,
    )


def on_host(what: str, tree: PyTree) -> dict[str, np.ndarray]:
    """The leaves by name, with NaN where they are masked."""
    return {n: np.asarray(x) for n, x in named(as_arrays(what, tree)).items() if not is_key(x)}


def label(name: str, what: str) -> str:
    return f"{name!r} of the {what}" if name else f"the {what}"


def chosen(argument: str, choice: Names, tree: PyTree, names: Collection[str]) -> list[str]:
    """The leaves within the parts that are named, or picked by a function."""
    if callable(choice):
        parts = selected(tree, choice, argument)
    else:
        parts = [choice] if isinstance(choice, str) else [str(part) for part in choice or ()]
    _require_known(argument, parts, names)
    return [name for name in names if within(name, parts)]


def by_name(
    argument: str,
    entries: PyTree,
    names: Collection[str],
    is_entry: Callable[[Any], bool] = is_list_of_numbers,
) -> dict[str, Any]:
    """For each name, the entry at its path or above it, if there is one."""
    given = named(entries, is_entry)
    _require_known(argument, given, names)
    return {name: x for part, x in given.items() for name in names if within(name, [part])}


def _require_known(argument: str, parts: Collection[str], names: Collection[str]) -> None:
    for part in parts:
        if not any(within(name, [part]) for name in names):
            raise ValueError(f"{argument} names {part!r}, but there are only {list(names)}")


def placed(
    grids: PyTree, shapes: dict[str, Shape], passive: Collection[str] = ()
) -> list[Variable]:
    """The leaves of a state, each with its grid, or None if it is no field."""
    if isinstance(grids, Grid):
        return [
            on_any([grids], name, shape, "state", is_strict=name not in passive)
            for name, shape in shapes.items()
        ]
    given = by_name("the grid", grids, shapes, lambda node: node is None or isinstance(node, Grid))
    if not any(given.values()) or not all(isinstance(x, Grid | None) for x in given.values()):
        raise TypeError(
            "give a grid, such as jaxda.grids.Box((32, 32)), or a pytree like the state of grids "
            f"and None, not {grids!r:.200}"
        )
    found = []
    for name, shape in shapes.items():
        if name not in given and name not in passive:
            raise ValueError(f"{label(name, 'state')} needs a grid, or None if it is a parameter")
        if name not in given:
            found.append(on_any(list(filter(None, given.values())), name, shape, "state", False))
        elif given[name] is None or leading_axes(shape, given[name]) is not None:
            found.append(Variable(name, shape, given[name]))
        else:
            raise ValueError(
                f"{label(name, 'state')}, of shape {shape}, is no field on {given[name]}: it needs "
                f"{given[name].shape} as its last axes"
            )
    return found


def on_any(
    grids: Sequence[Grid], name: str, shape: Shape, what: str, is_strict: bool = True
) -> Variable:
    """On the first grid that it fits, or else on none."""
    for grid in grids:
        if leading_axes(shape, grid) is not None:
            return Variable(name, shape, grid)
    is_field = grids and len(shape) >= len(grids[0].shape) and looks_like_field(shape, grids[0])
    if is_strict and is_field and not within(name, ["parameters"]):
        remedy = (
            "give a pytree like the state, with a grid for each field, such as Box(shape, "
            "origin=...) for a staggered one, and None for parameters"
        )
        raise ValueError(
            f"{label(name, what)}, of shape {shape}, looks like a field, but does not have "
            f"{grids[0].shape} as its last axes: transpose it, or "
            + (remedy if what == "state" else "interpolate it to the grid")
        )
    return Variable(name, shape)
