"""The Lorenz models under RK4 with hand-written tangents and adjoints, in plain NumPy.

They are rivals in the benchmarks, and oracles in the tests.
"""

import numpy as np

Vector = np.ndarray


class RK4:
    """A subclass gives the tendency f(x), f'(x) dx and f'(x)^T a."""

    def __init__(self, dt: float) -> None:
        self.dt = dt

    def f(self, x: Vector) -> Vector:
        raise NotImplementedError

    def f_tangent(self, x: Vector, dx: Vector) -> Vector:
        raise NotImplementedError

    def f_adjoint(self, x: Vector, a: Vector) -> Vector:
        raise NotImplementedError

    def stages(self, x: Vector) -> tuple[Vector, list[Vector]]:
        """The next state, and the four states at which the tendency was taken."""
        dt = self.dt
        k1 = self.f(x)
        k2 = self.f(x2 := x + dt / 2 * k1)
        k3 = self.f(x3 := x + dt / 2 * k2)
        k4 = self.f(x4 := x + dt * k3)
        return x + dt / 6 * (k1 + 2 * (k2 + k3) + k4), [x, x2, x3, x4]

    def step(self, x: Vector, k: int) -> Vector:
        return self.stages(x)[0]

    def tangent(self, x: Vector, k: int, dx: Vector) -> Vector:
        dt, (x1, x2, x3, x4) = self.dt, self.stages(x)[1]
        d1 = self.f_tangent(x1, dx)
        d2 = self.f_tangent(x2, dx + dt / 2 * d1)
        d3 = self.f_tangent(x3, dx + dt / 2 * d2)
        d4 = self.f_tangent(x4, dx + dt * d3)
        return dx + dt / 6 * (d1 + 2 * (d2 + d3) + d4)

    def adjoint(self, x: Vector, k: int, a: Vector) -> Vector:
        return self.pull_back(self.stages(x)[1], a)

    def pull_back(self, stages: list[Vector], a: Vector) -> Vector:
        dt, (x1, x2, x3, x4) = self.dt, stages
        sixth, third = dt / 6 * a, dt / 3 * a
        g4 = self.f_adjoint(x4, sixth)
        g3 = self.f_adjoint(x3, third + dt * g4)
        g2 = self.f_adjoint(x2, third + dt / 2 * g3)
        g1 = self.f_adjoint(x1, sixth + dt / 2 * g2)
        return a + g1 + g2 + g3 + g4

    def misfit(self, x: Vector, values: Vector, every: int) -> tuple[float, Vector]:
        """Jo = sum |x_k - y_k|^2 / 2 over every `every`-th step, and its gradient in x_0, by the
        recursion lambda_k = M_k^T lambda_(k+1) + f_k."""
        stored, forcings = [], {}
        for k in range(1, every * len(values) + 1):
            x, stages = self.stages(x)
            stored.append(stages)
            if k % every == 0:
                forcings[k] = x - values[k // every - 1]
        sensitivity = np.zeros_like(x)
        for k in range(len(stored), 0, -1):
            if k in forcings:
                sensitivity = sensitivity + forcings[k]
            sensitivity = self.pull_back(stored[k - 1], sensitivity)
        return sum(float(f @ f) for f in forcings.values()) / 2, sensitivity


class Lorenz63(RK4):
    def f(self, x: Vector) -> Vector:
        return np.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])

    def f_tangent(self, x: Vector, dx: Vector) -> Vector:
        return self._jacobian(x) @ dx

    def f_adjoint(self, x: Vector, a: Vector) -> Vector:
        return self._jacobian(x).T @ a

    def _jacobian(self, x: Vector) -> Vector:
        return np.array([[-10, 10, 0], [28 - x[2], -1, -x[0]], [x[1], x[0], -8 / 3]])


class Lorenz96(RK4):
    """With F = 8."""

    def f(self, x: Vector) -> Vector:
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    def f_tangent(self, x: Vector, dx: Vector) -> Vector:
        advected = (np.roll(dx, -1) - np.roll(dx, 2)) * np.roll(x, 1)
        return advected + (np.roll(x, -1) - np.roll(x, 2)) * np.roll(dx, 1) - dx

    def f_adjoint(self, x: Vector, a: Vector) -> Vector:
        carried = a * np.roll(x, 1)
        gradient = a * (np.roll(x, -1) - np.roll(x, 2))
        return np.roll(carried, 1) - np.roll(carried, -2) + np.roll(gradient, -1) - a
