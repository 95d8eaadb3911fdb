"""Finding observations that both train and validate, by their values.

Steps do not show it: two rivers share their steps, and a part cut from one may be counted anew.
"""

import contextlib
import contextvars
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxda.arguments.settings import is_concrete
from jaxda.observations.container import Observations

# So many values in a row do not repeat by chance: the first number if nearly all values differ, and
# the others if they are coarsely rounded. Those must also turn often, since a river's fall repeats.
_FINE, _COARSE, _TURNS = (6,), (24, 96, 384), 8
_FACTOR = np.array([0x9E3779B97F4A7C15], np.uint64)

_scored: contextvars.ContextVar[list[np.ndarray]] = contextvars.ContextVar("scored")


def overlap(training: Iterable[Any], held_out: Iterable[Any]) -> bool:
    """Whether any of the held-out arrays repeats a stretch of the training ones."""
    marks: dict[int, list[np.ndarray]] = {}
    for values in _series(held_out):
        is_fine = len(np.unique(values)) > 0.9 * len(values)
        for length in (n for n in (_FINE if is_fine else _COARSE) if n <= len(values)):
            starts = np.r_[0 : len(values) - length : length, len(values) - length]
            runs = values[starts[:, None] + np.arange(length)].astype(np.int64)
            distinct = 1 + np.count_nonzero(np.diff(np.sort(runs)), axis=1)
            turns = np.count_nonzero(np.diff(np.diff(runs) > 0), axis=1)
            is_telling = (distinct >= min(length, 12)) & (is_fine | (turns >= _TURNS))
            marks.setdefault(length, []).append(_hashes(values, length)[starts[is_telling]])
    known = {length: np.concatenate(each) for length, each in marks.items()}
    return any(
        np.isin(each, _hashes(values, length)).any()
        for values in _series(training if known else ())
        for length, each in known.items()
    )


@contextlib.contextmanager
def scored_values() -> Iterator[list[np.ndarray]]:
    """Those that the losses count meanwhile, as a user's function of validation calls them."""
    found: list[np.ndarray] = []
    token = _scored.set(found)
    try:
        yield found
    finally:
        _scored.reset(token)


def note_scored(observations: Observations, rows: np.ndarray) -> None:
    if (found := _scored.get(None)) is not None and is_concrete(observations.values):
        found.append(np.asarray(observations.values)[rows])


def _series(arrays: Iterable[Any]) -> Iterator[np.ndarray]:
    """The observed values of each, time by time and then slot by slot.

    They are their bits in float32, so that a copy in another precision is known too.
    """
    for array in arrays:
        with np.errstate(over="ignore"):
            array = np.asarray(array, np.float32)
        for values in (array, array.T)[: 1 + (min(array.shape) > 1)]:
            yield values[~np.isnan(values)].view(np.uint32).astype(np.uint64)


def _hashes(values: np.ndarray, length: int) -> np.ndarray:
    """Of the run that begins at each value: its polynomial at `_FACTOR`, modulo 2^64."""
    if len(values) < length:
        return values[:0]
    if length == 1:
        return values
    if length % 2:
        return _hashes(values[:-1], length - 1) * _FACTOR + values[length - 1 :]
    half = _hashes(values, length // 2)
    return (
        half[: -length // 2] * _FACTOR ** np.array([length // 2], np.uint64) + half[length // 2 :]
    )
