"""Directional derivatives by finite differences, each value with an estimate of its error.

No one step size suits every model, or every field of one model. So the function is run over a
ladder of steps, from a few units of round-off up to a quarter of the state, and each value of the
result takes the step that serves it best. That is about 50 runs, whatever the size of the state.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_WARM_UP = 3  # the smallest steps, which only measure the noise
_COLUMNS = 2**16  # values treated at a time, to bound the memory


class Slope(NamedTuple):
    """F dx, and the size of the error to expect in each value: infinite if nothing is known."""

    values: np.ndarray
    errors: np.ndarray


def slopes(
    along: Callable[[float], np.ndarray], value: np.ndarray, spread: np.ndarray, epsilon: float
) -> list[Slope]:
    """The derivative of `along` at 0, where it is `value`: one reading of it, or two.

    A tiny ripple on a function may be real, or may be noise: that of single precision or of an
    iterative solver inside. Where that matters, the first reading takes it for noise, and the
    second for real. Tiny is measured against `spread`, the range of each value's field.
    """
    is_double = epsilon < 1e-10
    ratio = 4 if is_double else 2
    steps = 0.25 / float(ratio) ** np.arange(int(np.log(1 / (16 * epsilon)) / np.log(ratio)))[::-1]
    runs = np.full((2, len(steps), len(value)), np.nan)
    with np.errstate(all="ignore"):
        for i, h in enumerate(steps.tolist()):
            # A large step may leave the range of states that the model accepts.
            with contextlib.suppress(Exception):
                runs[:, i] = along(h), along(-h)

        round_off = (1000 if is_double else 8) * epsilon * np.abs(value)
        ripples = np.stack(
            [np.maximum(round_off, (1e-4 if is_double else 1e-3) * spread), round_off]
        )
        parts = [slice(i, i + _COLUMNS) for i in range(0, len(value), _COLUMNS)]
        readings = [_read(steps, runs[..., i], value[i], ripples[:, i], epsilon) for i in parts]
        coarse, fine = (Slope(*each) for each in np.concatenate(readings, axis=-1))
        differ = (np.abs(coarse.values - fine.values) > 2 * fine.errors).any()
    return [coarse, fine] if differ else [coarse]


def _read(
    steps: np.ndarray, runs: np.ndarray, value: np.ndarray, ripples: np.ndarray, epsilon: float
) -> np.ndarray:
    """(values, errors) for each row of `ripples`, the amplitudes that count as noise."""
    (ahead, behind), h, square = runs, steps[:, None], (steps[1] / steps[0]) ** 2
    central, even = (ahead - behind) / (2 * h), (ahead + behind) / 2 - value
    estimates = (square * central[:-1] - central[1:]) / (square - 1)  # Richardson: error O(h^4)

    # What no cubic explains: noise at small steps, and higher orders at large ones. A kink at the
    # point itself shows in the even part, so that its error covers both of its slopes.
    h = h[:-2]
    residuals = np.maximum(
        h * np.abs(np.diff(estimates, axis=0)), np.abs(even[:-2] - even[1:-1] / square)
    )
    residuals = np.where(np.isfinite(residuals), residuals, np.inf)
    floor = epsilon * np.fmax(np.abs(runs[:, :-2]).max(axis=0), np.abs(value))
    noise = np.maximum.accumulate(np.maximum(residuals, floor), axis=0)
    errors = noise / h
    errors[:_WARM_UP] = np.inf

    # Over a long chaotic run, the smallest steps already change the result as much as any do.
    typical = np.sort(np.abs(ahead - value), axis=0)[len(steps) // 2]
    round_off = 1000 * epsilon * np.fmax(np.abs(value), typical)
    errors[:, noise[_WARM_UP + 1] > np.fmax(typical / 30, round_off)] = np.inf

    # Past the step at which the residual starts to grow, differences may agree by saturating.
    growth = np.minimum(residuals[1:-1], residuals[2:])
    is_abrupt = residuals[1:] > 10 * square**2.5 * noise[:-1]
    readings = []
    for ripple in ripples:
        grows = growth > np.maximum(4 * np.maximum(noise[:-2], floor[1:-1]), ripple)
        grows[: _WARM_UP - 1] = False
        barred = np.zeros(errors.shape, bool)
        barred[2:] = np.logical_or.accumulate(grows, axis=0)
        # Below a tiny jump, some term is too coarsely rounded to respond at all.
        jumps = is_abrupt & (residuals[1:] < ripple / 30)
        barred[:-1] |= np.logical_or.accumulate(jumps[::-1], axis=0)[::-1]
        allowed = np.where(barred, np.inf, errors)
        best = np.argmin(allowed, axis=0), np.arange(len(value))
        readings.append([np.where(np.isfinite(allowed[best]), estimates[best], 0), allowed[best]])
    return np.array(readings)
