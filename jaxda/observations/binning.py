"""Where scattered reports go in the table of times and slots."""

import numpy as np


def nearest_steps(elapsed: np.ndarray, steps: np.ndarray | None = None) -> np.ndarray:
    """Of all steps, or of the given ones, as floats. A time half way goes to the later step."""
    if steps is None:
        return np.floor(elapsed + 0.5)
    return steps[np.searchsorted((steps[1:] + steps[:-1]) / 2, elapsed, "right")].astype(float)


def assign_slots(
    steps: np.ndarray, keys: np.ndarray, must_stay: bool = False
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Each report's slot, a report that stands for each slot, and whether the network moves.

    Reports with the same row of `keys` are of one site. A site keeps its slot throughout, unless
    that would leave most slots empty at every time.
    """
    site = _labels(keys)
    slots = _labels(np.column_stack([site, _turns(np.column_stack([site, steps]))]))
    in_turn = _turns(steps)
    moves = bool(slots.max() + 1 > 2 * (in_turn.max() + 1) and not must_stay)
    slots = in_turn if moves else slots
    return slots, np.unique(slots, return_index=True)[1], moves


def _labels(rows: np.ndarray) -> np.ndarray:
    """Equal rows share a number, counted in the order of their first appearance. NaN equals NaN."""
    labels = np.zeros(len(rows), int)
    for column in rows.reshape(len(rows), -1).T:
        distinct, codes = np.unique(column, return_inverse=True)
        _, first, labels = np.unique(
            labels * len(distinct) + codes, return_index=True, return_inverse=True
        )
    return np.argsort(np.argsort(first))[labels]


def _turns(rows: np.ndarray) -> np.ndarray:
    """How many earlier rows equal each."""
    labels = _labels(rows)
    order = np.argsort(labels, kind="stable")
    turns = np.empty(len(labels), int)
    turns[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return turns
