"""What each family of methods must give on a linear-Gaussian problem, in 70-digit arithmetic.

There is no gain, cost or factor here. States, model errors and reports are entries of one dense
joint Gaussian, and a report is used by eliminating its row. Arrays are NumPy's, of `Decimal`s.
"""

import decimal
import math
from typing import NamedTuple

import numpy as np

decimal.getcontext().prec = 70
exact = np.vectorize(lambda x: decimal.Decimal(float(x)), otypes=[object])


class System(NamedTuple):
    """x_(k+1) = A x_k + offsets[k] + N(0, Q[k]), and values[t] = H x + N(0, R[t]) at steps[t]."""

    mean: np.ndarray
    B: np.ndarray
    A: np.ndarray
    offsets: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    R: np.ndarray
    values: np.ndarray
    observed: np.ndarray
    steps: np.ndarray


class Joint:
    """Variables are slices of one Gaussian vector."""

    def __init__(self):
        self.mean, self.covariance = np.zeros(0, object), np.zeros((0, 0), object)
        self.log_density = decimal.Decimal(0)

    def add(self, offset, noise=0, *terms):
        """The new variable offset + N(0, noise) + the sum of matrix @ variable."""
        old, new = len(self.mean), len(offset)
        links = sum((M @ self.covariance[x] for M, x in terms), np.zeros((new, old), object))
        own = sum((links[:, x] @ M.T for M, x in terms), np.zeros((new, new), object) + noise)
        self.mean = np.append(self.mean, sum((M @ self.mean[x] for M, x in terms), offset))
        self.covariance = np.block([[self.covariance, links.T], [links, own]])
        return slice(old, old + new)

    def observe(self, system, time, state):
        seen = system.observed[time]
        if not seen.any():
            return
        values, R = system.values[time, seen], system.R[time][np.ix_(seen, seen)]
        y = self.add(0 * values, R, (system.H[seen], state))
        for i, value in zip(range(y.start, y.stop), values, strict=True):
            row, gap = self.covariance[i].copy(), value - self.mean[i]
            self.log_density -= (gap**2 / row[i] + (row[i] * exact(2 * math.pi)).ln()) / 2
            self.mean = self.mean + row * (gap / row[i])
            self.covariance = self.covariance - np.outer(row, row / row[i])
        self.mean, self.covariance = self.mean[: y.start], self.covariance[: y.start, : y.start]

    def moments(self, x):
        return self.mean[x].copy(), self.covariance[x, x].copy()


def filtered(system, inflation=1, horizon=lambda time: time, adds_noise=False, forecasts=None):
    """The estimate at each time, given the reports up to horizon(time).

    Inflation multiplies the anomalies, or `adds_noise` to the same variance. `forecasts` replace
    the moments before each analysis, for ensembles whose forecasts are random.
    """
    joint, step, identity = Joint(), 0, np.eye(len(system.mean), dtype=int)
    x = joint.add(system.mean, system.B)
    kept, out = [], {"forecast": [], "analysis": [], "variance": [], "at_step": {}}
    for time, end in enumerate(system.steps):
        for k in range(step, end):
            x = joint.add(system.offsets[k], system.Q[k], (system.A, x))
            out["at_step"][k + 1] = joint.moments(x)[1]
        x, step = x if forecasts is None else joint.add(*forecasts[time]), end
        out["forecast"].append(joint.moments(x)[0])
        joint.observe(system, time, x)
        (mean, P), before, factor = (
            joint.moments(x),
            x,
            inflation if system.observed[time].any() else 1,
        )
        if adds_noise:
            x = joint.add(0 * mean, (factor**2 - 1) * P, (identity, x))
        else:
            x = joint.add((1 - factor) * mean, 0, (factor * identity, x))
        kept.append(before if adds_noise else x)
        out["at_step"][end] = joint.moments(x)[1]
        for earlier in range(len(out["analysis"]), time + 1):
            if horizon(earlier) == time:
                mean, P = joint.moments(kept[earlier])
                out["analysis"].append(mean)
                out["variance"].append(np.diag(P))
    return out | {"spread": out["variance"], "log_likelihood": joint.log_density}


def filtered_by_window(system, window, inflation):
    """Each time's estimate is given the reports up to its window's end, where the variance is."""
    joint, identity = Joint(), np.eye(len(system.mean), dtype=int)
    x = {0: joint.add(system.mean, system.B)}
    out = {"forecast": [], "analysis": [], "variance": [], "spread": []}
    for end in range(window, max(system.steps[-1], 1) + window, window):
        for k in range(end - window, end):
            x[k + 1] = joint.add(system.offsets[k], system.Q[k], (system.A, x[k]))
        new = [(t, k) for t, k in enumerate(system.steps) if end - window < max(k, 1) <= end]
        out["forecast"] += [joint.moments(x[k])[0] for _, k in new]
        for time, k in new:
            joint.observe(system, time, x[k])
        out["analysis"] += [joint.moments(x[k])[0] for _, k in new]
        out["spread"] += [np.diag(joint.moments(x[k])[1]) for _, k in new]
        factor = inflation if any(system.observed[time].any() for time, _ in new) else 1
        mean = joint.moments(x[end])[0]
        x[end] = joint.add((1 - factor) * mean, 0, (factor * identity, x[end]))
        out["variance"].append(np.diag(joint.moments(x[end])[1]))
    return out | {"log_likelihood": joint.log_density}


def static(system):
    """The prior's covariance stands for the forecast's at every time."""
    x, step, out = system.mean, 0, {"forecast": [], "analysis": [], "variance": []}
    for time, end in enumerate(system.steps):
        for k in range(step, end):
            x = system.A @ x + system.offsets[k]
        joint, step = Joint(), end
        out["forecast"].append(x)
        joint.observe(system, time, state := joint.add(x, system.B))
        x, P = joint.moments(state)
        out["analysis"].append(x)
        out["variance"].append(np.diag(P))
    return out | {"spread": out["variance"]}


def windowed(system, window, shift, errors=None, B=None):
    """Windows that each begin with the covariance B(step), and take the reports that are new.

    `errors` are None, "each" step's own, or one "forcing". Every background is the estimate that
    the window before made of the same thing, or else 0. The variance is at each window's end.
    """
    n, identity = len(system.mean), np.eye(len(system.mean), dtype=int)
    states, known = {0: system.mean}, {}
    out = {"forecast": [], "analysis": [], "variance": [], "spread": []}
    for end in range(shift, max(system.steps[-1], 1) + shift, shift):
        joint, start, etas = Joint(), max(end - window, 0), {}
        x = {start: joint.add(states[start], system.B if B is None else B(start))}
        for k in range(start, end):
            name = k if errors == "each" else errors
            if name not in etas:
                noise = 0 if errors is None else system.Q[k]
                etas[name] = joint.add(known.get(name, np.zeros(n, object)), noise)
            x[k + 1] = joint.add(system.offsets[k], 0, (system.A, x[k]), (identity, etas[name]))
        new = [(t, k) for t, k in enumerate(system.steps) if end - shift < max(k, 1) <= end]
        out["forecast"] += [joint.moments(x[k])[0] for _, k in new]
        for time, k in new:
            joint.observe(system, time, x[k])
        states, known = (
            {key: joint.moments(v)[0] for key, v in each.items()} for each in (x, etas)
        )
        out["analysis"] += [states[k] for _, k in new]
        out["spread"] += [np.diag(joint.moments(x[k])[1]) for _, k in new]
        out["variance"].append(np.diag(joint.moments(x[end])[1]))
    return out
