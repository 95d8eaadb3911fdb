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

# So many values in a row, of which so many differ, do not repeat by chance, even when rounded.
_RUN, _DISTINCT = 24, 12

_scored: contextvars.ContextVar[list[np.ndarray]] = contextvars.ContextVar("scored")


def overlap(training: Iterable[Any], held_out: Iterable[Any]) -> bool:
    """Whether any of the held-out arrays repeats a stretch of the training ones."""
    marks: dict[int, list[np.ndarray]] = {}
    for values in _series(held_out):
        if (length := min(_RUN, len(values))) < _RUN // 4:
            continue
        starts = np.r_[0 : len(values) - length : length, len(values) - length]
        runs = np.sort(values[starts[:, None] + np.arange(length)], axis=1)
        is_telling = 1 + np.count_nonzero(np.diff(runs), axis=1) >= min(_DISTINCT, length)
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
    token = _scored.set(found := [])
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
    """Of the run that begins at each value."""
    hashes = np.zeros(max(len(values) - length + 1, 0), np.uint64)
    for offset in range(length):
        hashes = hashes * np.uint64(0x9E3779B97F4A7C15) + values[offset : offset + len(hashes)]
    return hashes
