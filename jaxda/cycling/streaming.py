"""Letting calls of one cycle each share one compiled program.

A program is compiled for the shapes of its inputs and of its plan. So the plan of a lone cycle is
left open to any gap, and arrays that are seen to change size are padded with missing values. A
network that stays the same is never padded.
"""

import weakref
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from jaxda.arguments.settings import is_concrete
from jaxda.cycling.method import Method
from jaxda.cycling.problem import Problem
from jaxda.cycling.result import Restart
from jaxda.cycling.schedule import Cycle
from jaxda.cycling.window import Window
from jaxda.linalg.trees import PyTree, is_key
from jaxda.observations.container import Observations
from jaxda.observations.padding import as_moving, can_pad, with_slots, with_times

# Up to so many steps, and values in all, a window has a place for every step from the first call.
_SMALL_STEPS, _SMALL_VALUES = 128, 2**13
_HOST_BYTES = 2**22

_streams: dict[int, "Stream"] = {}  # by the id of a live `Restart`, which holds only what is stored


class Stream:
    """What one call is given, and the sizes that it is padded to.

    slots, room: for each type of observations, before and after padding.
    window: the static part of a lone window's own plan; `places` is 0 unless that plan is opened.
    """

    def __init__(
        self, method: Method, problem: Problem, observations: Observations, start: Restart | None
    ) -> None:
        self.is_concrete = is_concrete((method, problem, observations, start))
        self.may_pad = self.is_concrete and method._accepts_padding and problem.mesh is None
        self.pays_for_places = method._pays_for_places
        self.slots = self.room = tuple(kind.slots for kind in observations.types)
        self.times, self.locations = len(observations), observations.locations
        self.is_lone, self.moves, self.places = False, False, 0
        self.window: tuple[Any, ...] | None = None
        self.before = before = _streams.get(id(start)) if self.may_pad else None
        if before is not None and len(before.slots) == len(self.slots):
            self.room = tuple(
                _room(kind.slots, had, kind.slots == given) if can_pad(kind) else kind.slots
                for kind, given, had in zip(
                    observations.types, before.slots, before.room, strict=True
                )
            )
            has_moved = self.room != self.slots or not _same(self.locations, before.locations)
            self.moves = before.moves or has_moved

    def pad(self, observations: Observations) -> Observations:
        if self.room != self.slots:
            observations = with_slots(observations, self.room)
        return as_moving(observations) if self.moves else observations

    def open(
        self, cycles: Cycle | Window, observations: Observations, problem: Problem
    ) -> tuple[Cycle | Window, Observations]:
        """For a lone cycle, a plan of the same shape at any steps, and observations to fit."""
        self.is_lone = self.is_concrete and len(cycles.end) == 1
        if self.is_lone and isinstance(cycles, Cycle) and problem.model is not None:
            return cycles.opened(), observations
        if self.is_lone and isinstance(cycles, Window) and self.may_pad:
            self.window = (cycles.stride, cycles.is_regular, self.times)
            self.places = self._places(cycles.length, problem.layout.size)
            if self.places:
                return cycles.opened(self.places), with_times(observations, self.places)
        return cycles, observations

    def _places(self, length: int, size: int) -> int:
        """A large window keeps its own plan, which is faster, until that is seen to change."""
        is_small = (
            length <= _SMALL_STEPS and (length + 1) * (size + sum(self.room)) <= _SMALL_VALUES
        )
        if is_small and not self.pays_for_places:
            return length + 1
        before = self.before
        if before is None or (not before.places and before.window == self.window):
            return 0
        return min(length + 1, max(before.places, 1 << (self.times - 1).bit_length()))

    def trim(
        self, saved: dict[str, PyTree], states: Collection[str], by_slot: Collection[str]
    ) -> dict[str, PyTree]:
        """The outputs, without the times and slots that padding added."""
        if not self.places and self.room == self.slots:
            return saved
        firsts = np.cumsum((0, *self.room[:-1]))
        real = np.concatenate([i + np.arange(n) for i, n in zip(firsts, self.slots, strict=True)])

        def trimmed(name: str, output: PyTree) -> PyTree:
            if self.places and (name in states or name in by_slot):
                output = jax.tree.map(lambda x: _part(x, np.s_[: self.times]), output)
            if self.room != self.slots and name in by_slot:
                output = _part(output, np.s_[..., real])
            return output

        return {name: trimmed(name, output) for name, output in saved.items()}

    def continue_from(self, restart: Restart) -> None:
        """Let the call that starts from `restart` know these sizes."""
        if self.is_lone:
            self.before, _streams[id(restart)] = None, self
            weakref.finalize(restart, _streams.pop, id(restart), None)


def _room(slots: int, had: int, is_unchanged: bool) -> int:
    """The room that there was, if it is enough and not far too much, or else a little more."""
    if is_unchanged or slots <= had <= max(256, 2 * slots):
        return had
    # Large counts are rounded finely, since some analyses cost their cube.
    step = max(16, 1 << slots.bit_length()) if slots < 256 else 1 << (slots.bit_length() - 3)
    return (slots // step + 1) * step


def _same(a: Any, b: Any) -> bool:
    return a is b or (a is not None and b is not None and np.array_equal(a, b, equal_nan=True))


def _part(array: Any, index: Any) -> Any:
    """array[index], on the host if it is small, since JAX would compile for each shape."""
    if not is_concrete(array) or is_key(array) or array.nbytes > _HOST_BYTES:
        return array[index]
    return jax.device_put(np.asarray(array)[index])
