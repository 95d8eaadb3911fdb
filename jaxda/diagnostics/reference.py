"""A tangent or an adjoint against finite differences of the function itself.

A tangent is compared value by value. An adjoint is compared through <F dx, dy> = <dx, F^T dy>, with
F dx from differences, and a wrong component is found by halving dx: log n directions, not n.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxda.diagnostics.differences import Slope, slopes
from jaxda.diagnostics.vectors import by_field, component, epsilon, magnitude, shaped, vector
from jaxda.linalg.trees import PyTree

Function = Callable[[PyTree], PyTree]
Pair = tuple[np.ndarray, np.ndarray]  # dy, and what is claimed for F^T dy

_MARGIN = 5  # times the estimated error of the differences
_USELESS = 0.1  # an accuracy that confirms nothing


@dataclasses.dataclass(frozen=True)
class Verdict:
    """`error` is what was found, and `accuracy` the most that is allowed; both relative."""

    error: float
    accuracy: float
    component: str | None = None
    values: str = ""
    is_flat: bool = False  # the derivative is 0, so `accuracy` is relative to the function

    @property
    def refuted(self) -> bool:
        return not self.error <= self.accuracy

    @property
    def confirmed(self) -> bool:
        return not self.refuted and self.accuracy < _USELESS

    def __str__(self) -> str:
        if self.refuted:
            where = f" at component {self.component}: {self.values}" if self.component else ""
            return f"differs from finite differences{where} (relative error {self.error:.1e})"
        if self.confirmed:
            resolved = f"they resolve {self.accuracy:.0e}"
            return f"agrees with finite differences to {self.error:.1e} ({resolved})"
        return (
            "cannot be confirmed by finite differences, which do not settle here: use float64, "
            "fewer steps, or a state away from the model's switches"
        )


class _Probe(NamedTuple):
    verdict: Verdict
    dx: np.ndarray
    pair: Pair
    slope: Slope


class Differences:
    """A function near one point. `tolerance` is a relative error that is always allowed.

    With `locate`, the wrong component of a refuted adjoint is searched for.
    """

    def __init__(
        self,
        function: Function,
        point: PyTree,
        rng: np.random.Generator,
        tolerance: float | None = None,
        locate: bool = True,
    ) -> None:
        self.function, self.point, self.rng, self.locate = function, point, rng, locate
        self.x = vector(point)
        self.value = function(shaped(self.x, point))
        self.y = vector(self.value)
        if not np.isfinite(self.y).all():
            raise FloatingPointError("the function is not finite at this point")
        self.epsilon = epsilon((point, self.value))
        default = 1e-8 if self.epsilon < 1e-10 else 250 * self.epsilon
        self.tolerance = default if tolerance is None else tolerance
        self.spread = by_field(lambda leaf: np.ptp(leaf) or 1e-3 * np.abs(leaf).max(), self.value)

    def judge_tangent(self, tangent: Function) -> Verdict:
        """Of dx -> F dx. The component is one of the result."""
        own, field = np.abs(self.x), by_field(magnitude, self.point)
        # A value far below its field is either nearly 0, or a quantity in other units.
        reach = np.where(own > 1e-12 * field, np.minimum(field, own / self.epsilon**0.5), field)
        verdicts = []
        for scale in (own, reach) if own.any() else (reach,):
            dx = shaped(self._noise(scale), self.point)
            readings, claimed = self._slopes(vector(dx)), vector(tangent(dx))
            if len(claimed) != len(self.y):
                raise ValueError(
                    f"the function gives {len(self.y)} values, but its tangent {len(claimed)}"
                )
            verdicts.append(_kindest([self._compare_values(claimed, each) for each in readings]))
        return verdicts[_decisive(verdicts)]

    def judge_adjoint(self, adjoint: Function) -> Verdict:
        """Of dy -> F^T dy. The component is one of the point."""

        def pair(dy: np.ndarray) -> Pair:
            dy = vector(shaped(dy, self.value))  # as rounded
            return dy, vector(adjoint(shaped(dy, self.value)), like=self.point)

        def tailored(slope: Slope) -> Iterator[Pair]:
            # Each value weighs as well as it is known, so that a kink in one spoils no other.
            # With the signs of F dx, small errors of one sign add up instead of cancelling.
            doubt = slope.errors + self.tolerance * np.abs(slope.values) + self.epsilon * self._size
            weights = self.epsilon**0.5 / doubt
            yield from (pair(self._noise(weights)) for _ in range(2))
            yield pair(weights * np.sign(slope.values))

        return self.judge_pairs([pair(dy) for dy in self.sensitivities()], tailored)

    def sensitivities(self) -> list[np.ndarray]:
        """Random dy, inverse to each value and to each field, so that none hides behind another."""
        scales = self._size, by_field(magnitude, self.value)
        return [self._noise(1 / scale) for scale in scales for _ in range(2)]

    def judge_pairs(
        self, pairs: Sequence[Pair], tailored: Callable[[Slope], Iterator[Pair]] | None = None
    ) -> Verdict:
        """Of an adjoint's answers to `sensitivities`, or to what they became over later steps."""
        own, claimed = np.abs(self.x), np.array([answer for _, answer in pairs])
        if not np.isfinite(claimed).all():
            first = int(np.argmin(np.isfinite(claimed).all(axis=0)))
            return Verdict(np.inf, 0.0, component(self.point, first), "not finite")
        # The second direction moves each value, zeros too, until it is claimed to matter.
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            reach = np.abs(pairs[0][0] * self._size).mean() / np.abs(claimed[:2]).max(axis=0)
        field = by_field(magnitude, self.point)
        if field.shape == self.y.shape:  # a model's field may be about to grow from nearly nothing
            field = np.maximum(field, by_field(lambda leaf: np.abs(leaf).mean(), self.value))
        reach = np.maximum(own, np.fmin(reach, field))
        directions = [np.copysign(self._noise(reach), claimed[-1])]
        directions += [self._noise(own)] * bool(own.any())
        probe = functools.partial(self._probe, pairs=pairs, tailored=tailored)
        probes = [probe(dx) for dx in directions]
        found = probes[_decisive([each.verdict for each in probes])]
        return (
            self._locate(found, probe) if self.locate and found.verdict.refuted else found.verdict
        )

    @functools.cached_property
    def _size(self) -> np.ndarray:
        """Of each value of the result; never 0."""
        field = by_field(magnitude, self.value)
        return np.where(self.y == 0, field, np.maximum(np.abs(self.y), 1e-12 * field))

    def _noise(self, scale: np.ndarray) -> np.ndarray:
        """Never near 0, which would leave a component out."""
        return scale * self.rng.uniform(0.5, 1.5, len(scale)) * self.rng.choice([-1, 1], len(scale))

    def _slopes(self, dx: np.ndarray) -> list[Slope]:
        def along(h: float) -> np.ndarray:
            return vector(self.function(shaped(self.x + h * dx, self.point)))

        # Single precision behind a double interface shows in the last bits of a result.
        unit, single = self.epsilon, float(np.finfo(np.float32).eps)
        with np.errstate(over="ignore"):
            nearby = along(1e-9)
            if nearby.any() and (nearby.astype(np.float32) == nearby).all():
                unit = max(unit, single)
        return slopes(along, self.y, self.spread, unit)

    def _compare_values(self, claimed: np.ndarray, slope: Slope) -> Verdict:
        size = np.maximum(np.abs(slope.values), np.nan_to_num(np.abs(claimed), posinf=0))
        gap = np.nan_to_num(np.abs(claimed - slope.values), nan=np.inf, posinf=np.inf)
        # Among many values, a few estimates of error are too low by chance.
        allowed = 2 * _MARGIN * slope.errors + self.tolerance * size + self.epsilon * self._size
        with np.errstate(invalid="ignore"):
            excess = np.where(np.isinf(gap), np.inf, gap / allowed)
        if (excess > 1).any():
            i = int(np.argmax(excess))
            values = f"{claimed[i]:.9g}, not {slope.values[i]:.9g}"
            where, scale = component(self.value, i, "result"), size[i] or 1
            return Verdict(gap[i] / scale, min(allowed[i], 1e300) / scale, where, values)
        # Errors of one sign, each too small to count, add up.
        dy = np.sign(slope.values) / allowed
        return self._compare_products(slope, dy, dy * claimed)

    def _compare_products(self, slope: Slope, dy: np.ndarray, claimed: np.ndarray) -> Verdict:
        """<F dx, dy> against the sum of the terms `claimed`."""
        terms, errors = dy * slope.values, np.abs(dy) * np.where(dy == 0, 0, slope.errors)
        if not (dy.any() and np.isfinite(errors).all()):
            return Verdict(0.0, np.inf)
        # Errors add in quadrature, unless dy follows the signs of F dx.
        doubt = _MARGIN * np.linalg.norm(errors) + abs(np.sign(terms) @ errors)
        size = max(np.linalg.norm(terms), np.linalg.norm(claimed), abs(terms.sum()))
        if not size:  # both say that nothing changes
            return Verdict(0.0, float(doubt / np.linalg.norm(dy * self._size)), is_flat=True)
        error = abs(terms.sum() - claimed.sum()) / size
        return Verdict(float(error), float(doubt / size + self.tolerance))

    def _probe(
        self,
        dx: np.ndarray,
        pairs: Sequence[Pair],
        tailored: Callable[[Slope], Iterator[Pair]] | None = None,
    ) -> _Probe:
        probes = []
        for slope in self._slopes(dx):
            tried = [*pairs, *(tailored(slope) if tailored else ())]
            verdicts = [self._compare_products(slope, dy, dx * answer) for dy, answer in tried]
            probes.append(_Probe(verdicts[i := _decisive(verdicts)], dx, tried[i], slope))
        kindest = _kindest([probe.verdict for probe in probes])
        return next(probe for probe in probes if probe.verdict is kindest)

    def _locate(self, found: _Probe, probe: Callable[[np.ndarray], _Probe]) -> Verdict:
        """Halve the direction down to the first component that is refuted by itself, if one is."""
        whole, suspects = found, np.flatnonzero(found.dx)
        while len(suspects) > 1:
            for half in np.array_split(suspects, 2):
                dx = np.zeros_like(whole.dx)
                dx[half] = whole.dx[half]
                if (found := probe(dx)).verdict.refuted:
                    suspects = half
                    break
            else:
                return whole.verdict
        (i,), (dy, answer) = suspects, found.pair
        expected = dy @ found.slope.values / found.dx[i]
        values = f"{answer[i]:.9g}, not {expected:.9g}"
        return dataclasses.replace(
            found.verdict, component=component(self.point, int(i)), values=values
        )


def _decisive(verdicts: Sequence[Verdict]) -> int:
    """Of several tests that must all pass: the clearest failure, or else the sharpest."""
    ranks = [
        (0, each.accuracy / each.error) if each.refuted else (1, each.accuracy) for each in verdicts
    ]
    return ranks.index(min(ranks))


def _kindest(verdicts: Sequence[Verdict]) -> Verdict:
    """Of the readings of one set of differences, of which only one can be right."""
    return min(verdicts, key=lambda each: (not each.confirmed, not each.refuted))
