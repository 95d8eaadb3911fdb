"""Small problems that several tests share, and their dense solutions in NumPy."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import jaxda
from jaxda.covariances import Dense, Diagonal


def random_covariance(rng, size, scale=1.0):
    root = rng.normal(size=(size, size)) / np.sqrt(size)
    return scale * (root @ root.T + 0.3 * np.eye(size))


class LinearSystem(NamedTuple):
    """x_(k+1) = A x_k + 0.1 sin(k) + noise, seen through H with correlated errors and gaps."""

    A: np.ndarray
    H: np.ndarray
    B: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    mean: np.ndarray
    values: np.ndarray
    steps: np.ndarray

    @classmethod
    def random(cls, steps=(0, 1, 3, 4, 6), size=4, slots=3, seed=0):
        rng = np.random.default_rng(seed)
        A = 0.95 * np.linalg.qr(rng.normal(size=(size, size)))[0]
        B, Q = random_covariance(rng, size), random_covariance(rng, size, 0.1)
        values = rng.normal(size=(len(steps), slots))
        if len(steps) > 2:
            values[1, 0], values[2] = np.nan, np.nan
        H, R = rng.normal(size=(slots, size)), random_covariance(rng, slots, 0.5)
        return cls(A, H, B, Q, R, rng.normal(size=size), values, np.array(steps))

    def arguments(self, **options):
        """The model, observations and prior."""
        observations = jaxda.Observations(
            self.values, self.steps, lambda x: self.H @ x, error=Dense(self.R), **options
        )

        def model(x, k):
            return self.A @ x + 0.1 * jax.numpy.sin(k.astype(x.dtype))

        return model, observations, jaxda.Gaussian(self.mean, Dense(self.B))

    def posterior(self, until=None, model_error=True):
        """Means (K + 1, n) and covariances of all steps given the values up to step `until`, and
        the log-density of those values, all from the one joint Gaussian."""
        n, last = len(self.mean), self.steps[-1]
        means = [self.mean]
        for k in range(last):
            means.append(self.A @ means[-1] + 0.1 * np.sin(k))
        span = range(last + 1)
        F = np.block(
            [[np.linalg.matrix_power(self.A, i - j) * (i >= j) for j in span] for i in span]
        )
        P = F @ block_diag(self.B, *[self.Q * model_error] * last) @ F.T
        used = (
            np.isfinite(self.values) & (self.steps <= (last if until is None else until))[:, None]
        )
        used = used.ravel()
        G = np.kron(np.eye(last + 1)[self.steps], self.H)[used]
        S = G @ P @ G.T + np.kron(np.eye(len(self.steps)), self.R)[np.ix_(used, used)]
        d = self.values.ravel()[used] - G @ np.concatenate(means)
        K = np.linalg.solve(S, G @ P).T
        P = (P - K @ G @ P).reshape(last + 1, n, last + 1, n)
        covariances = np.array([P[k, :, k] for k in span])
        likelihood = multivariate_normal(cov=S).logpdf(d) if used.any() else 0.0
        return np.array(means) + (K @ d).reshape(-1, n), covariances, likelihood


def lorenz96_twin(steps, every=1, size=40, seed=0):
    """The model, the truth at every step, and noisy observations of all points, with R = I."""
    model = jaxda.models.Lorenz96(size=size)
    start = jaxda.models.advance(model, np.random.default_rng(seed).normal(size=size), 500)
    truth = jaxda.rollout(model, start, steps)
    observations = jaxda.observations.simulate(
        truth,
        np.arange(every, steps + 1, every),
        error=Diagonal(std=1.0),
        locations=np.arange(size),
        key=jax.random.key(seed),
    )
    return model, truth, observations


def score(estimates, truth, burn_in=0):
    """The time mean of the spatial RMS error."""
    return float(np.sqrt(np.mean((np.asarray(estimates) - truth) ** 2, axis=-1))[burn_in:].mean())


def taper(r):
    """Gaspari and Cohn (1999), equation 4.10."""
    r = np.maximum(np.nan_to_num(np.abs(r)), 1e-30)
    inner = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    outer = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * r)
    return np.where(r <= 1, inner, np.where(r < 2, outer, 0))
