"""One record among several, cut on the host into pieces whose shapes do not depend on the place."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxda.arguments.picks import with_values
from jaxda.arguments.settings import unmasked
from jaxda.covariances.varying import length_of, taken
from jaxda.learning.records import Record, stretch
from jaxda.learning.system import System, spacing
from jaxda.linalg.trees import PyTree, named, replace
from jaxda.models.forced import Forced, require_steps


class Reader:
    """It goes through the record once, to find its steps.

    first:  the first stretch.
    steps:  those at which something is observed.
    stride: divides every step. A piece has a row at each multiple.
    period: divides every step at which a piece may start: a cycle ends there.
    limit:  the last step that trains; the share after it is held out.
    as_arrays: the names of the Python floats that it gives as arrays.
    """

    def __init__(self, record: System | Record, name: str, held_out: float) -> None:
        self.record, self.name = unmasked(record) if isinstance(record, System) else record, name
        self.as_arrays: set[str] = set()
        rows, observed = [], []
        for first, last, system in self.blocks():
            if not first:
                self.first = system
            steps, values = within(system, first, last)
            if not steps.size:
                raise ValueError(
                    f"{name}: read({first}, {last}) gives observations at steps "
                    f"{system.observations.steps[0]} to {system.observations.steps[-1]}, none of "
                    "them in that stretch: count steps from the start of the whole record. Where "
                    "nothing is observed, give one row of NaN"
                )
            is_observed = ~np.isnan(values).all(axis=1)
            observed.append(steps[is_observed])
            rows.append(steps[is_observed] if isinstance(record, Record) else steps)
        self.steps = np.concatenate(observed)
        if not self.steps.size:
            raise ValueError(f"{name} has no observed values: leave it out")
        if isinstance(record, System):
            self.first._require_run()
        self.stride, self.last = spacing(np.concatenate(rows)), int(self.steps[-1])
        cycle = int(self.first.method.plan(np.array([self.stride]), 0).end[0])
        self.period = math.lcm(self.stride, cycle)
        self.limit = self.last
        if held_out:
            self.limit = int(self.last - held_out * (self.last - self.steps[0]))
            self.limit -= self.limit % self.period
            if self.limit < max(self.steps[0], 1) or self.limit >= self.last:
                raise ValueError(
                    f"validation={held_out} leaves {name} no whole cycle to train or to validate "
                    "on: change the share, or hold out whole records"
                )

    @property
    def is_long(self) -> bool:
        return isinstance(self.record, Record)

    def blocks(self) -> Iterator[tuple[int, int, System]]:
        """The stretches of the whole record, each with its bounds."""
        if isinstance(record := self.record, System):
            yield 0, int(record.observations.steps[-1]), record
            return
        for first in range(0, record.length, record.block):
            last = min(first + record.block, record.length)
            yield first, last, stretch(record, first, last)

    def values(self, after: float, until: float) -> Iterator[np.ndarray]:
        """The observed values of those steps, in parts."""
        for first, last, system in self.blocks():
            steps, values = within(system, first, last)
            yield values[(steps > after) & (steps <= until)]

    def starts(self, window: int) -> np.ndarray:
        """Where a training window may start: after a cycle, and before an observation."""
        starts = np.arange(self.period, self.limit - window + 1, self.period)
        before, after = (np.searchsorted(self.steps, starts + x, "right") for x in (0, window))
        return starts[after > before]

    def run_length(self, shared: int) -> int:
        """The steps of the pieces of a run: its own block, or the length that systems share."""
        if isinstance(self.record, Record):
            return max(self.record.block // self.period, 1) * self.period
        return -(-shared // self.period) * self.period

    def piece(self, first: int, length: int, until: int) -> System:
        """`System.window` without its first state, with nothing observed after step `until`.

        The forcing is cut too, so that pieces of records of any length share a compiled program.
        """
        last, record = min(first + length, until), self.record
        system = record if isinstance(record, System) else stretch(record, first, last)
        return self._with_arrays(self._cut(system, first, length, last))

    def whole(self) -> System:
        """All that trains, of a record in memory."""
        observations = self.first.observations
        part = observations[observations.steps <= self.limit]
        return self._with_arrays(replace(self.first, observations=part))

    def leaves_by_time(self) -> set[str]:
        """The names of those that depend on the place of a piece."""
        whole, piece = named(self.first), named(self._cut(self.first, 0, self.period, 0))
        return {name for name, leaf in piece.items() if leaf is not whole.get(name)}

    def _with_arrays(self, system: System) -> System:
        leaves = named(system) if self.as_arrays else {}
        found = {name: np.asarray(leaves[name]) for name in self.as_arrays & leaves.keys()}
        return with_values(system, found) if found else system

    def _cut(self, system: System, first: int, length: int, last: int) -> System:
        if getattr(system.method, "trajectory", None) is not None:
            raise ValueError("a filter that follows a fixed trajectory cannot be cut into windows")
        try:
            require_steps(system.dynamics, system.prior.mean, first, last)
            if last > (length_of(system.model_error) or last):
                raise ValueError(f"model_error ends before step {last}")
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from None
        offsets = self.stride * np.arange(1, length // self.stride + 1)
        observations, wanted = system.observations, first + offsets
        rows = np.minimum(np.searchsorted(observations.steps, wanted), len(observations) - 1)
        is_there = (observations.steps[rows] == wanted) & (wanted <= last)
        part = replace(observations, values=np.asarray(observations.values)).take(rows, offsets)
        part = replace(part, values=np.where(is_there[:, None], part.values, np.nan))
        if part.locations is not None and part.locations.ndim == 3:  # else compiled for each
            part = replace(part, _locations=None)
        covered = np.arange(int(system.method.plan(offsets, 0).end[-1]), dtype=np.int32)
        origin = np.asarray(first + int(0 if system.origin is None else system.origin), np.int32)
        Q: Any = system.model_error
        return replace(
            _with_forcing_cut(system, origin, covered),
            observations=part,
            prior=replace(self.first.prior, first=None) if first else self.first.prior,
            model_error=taken(Q, np.int32(first) + covered),
            origin=origin,
        )


def within(system: System, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
    """The steps and values of (first, last], and of step 0 in the first stretch."""
    steps = system.observations.steps
    rows = slice(*np.searchsorted(steps, [first or -1, last], "right"))
    return steps[rows], np.asarray(system.observations.values)[rows]


def _with_forcing_cut(tree: PyTree, origin: np.ndarray, offsets: np.ndarray) -> PyTree:
    """Past the end of a record nothing counts, and its forcing repeats."""

    def cut(node: Any) -> Any:
        if not isinstance(node, Forced):
            return node
        rows = origin - int(node.start) + offsets
        forcing = jax.tree.map(lambda x: np.asarray(x).take(rows, 0, mode="wrap"), node.forcing)
        step = _with_forcing_cut(node.step, origin, offsets)
        return replace(node, step=step, forcing=forcing, start=origin)

    return jax.tree.map(cut, tree, is_leaf=lambda node: isinstance(node, Forced))
