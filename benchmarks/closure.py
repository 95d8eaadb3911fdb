"""A closure of the two-scale Lorenz-96 model, learned from noisy slow variables alone.

    python -m benchmarks.closure [kalman] [etkf] [4dvar]

3,000 observation times train, and the next 3,000 test: the score is the RMS error of forecasts of
0.5 time units from true states. The rival is a quartic regressed on the true subgrid tendency.
"""

import functools
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxda
from jaxda import learning, models
from jaxda.covariances import Diagonal

INTERVAL, LEAD, ERROR = 0.05, 0.5, 0.1**0.5


class Twin:
    """The truth every 0.05, and simulated observations of its first half."""

    def __init__(self, times: int = 3000) -> None:
        rng, model = np.random.default_rng(0), models.TwoScaleLorenz96()
        start = {"slow": rng.normal(size=8), "fast": 0.1 * rng.normal(size=256)}
        truth = jaxda.rollout(model, start, 10 * (2 * times + 200), every=10)
        slow, subgrid = np.asarray(truth["slow"])[200:], model.subgrid_tendency(truth)[200:]
        self.test = slow[times:]
        self.values = slow[:times] + ERROR * rng.normal(size=(times, 8))
        self.quartic = np.polyfit(slow[:times].ravel(), np.ravel(subgrid[:times]), 4)

    def score(self, model: models.Hybrid | models.Lorenz96) -> float:
        steps, rows = round(LEAD / float(model.dt)), round(LEAD / INTERVAL)
        forecasts = jax.vmap(lambda x: models.advance(model, x, steps))(self.test[:-rows])
        return float(np.sqrt(np.mean((forecasts - self.test[rows:]) ** 2)))

    def quartic_score(self, dt: float = 0.005) -> float:
        closure = functools.partial(jnp.polyval, self.quartic)
        return self.score(models.Hybrid(models.Lorenz96(8, dt=dt, forcing=20.0), closure))

    def learn(self, name: str, updates: int = 400, **options: object) -> learning.Training:
        network = models.LocalMLP(key=jax.random.key(0), center=3.5, scale=5.0, output_scale=4.0)
        model = models.Hybrid(models.Lorenz96(8, dt=INTERVAL, forcing=20.0), network)
        observations = jaxda.Observations(
            self.values, np.arange(len(self.values)), error=Diagonal(std=ERROR)
        )
        prior, Q = jaxda.Gaussian(self.values[0], Diagonal(std=ERROR)), Diagonal(std=0.3)
        if name == "4dvar":
            method = jaxda.FourDVar(window=3, minimizer=jaxda.LBFGS(rtol=1e-3, max_iterations=30))
            system = learning.System(method, model, observations, prior)
            loss = functools.partial(learning.forecast_loss, burn_in=1)
        else:
            method = jaxda.KalmanFilter() if name == "kalman" else jaxda.ETKF(members=20)
            system = learning.System(method, model, observations, prior, model_error=Q)
            loss = functools.partial(learning.likelihood_loss, burn_in=3)
        return learning.train(
            system,
            trainable=lambda s: (
                s.model.network,
                s.prior.covariance if name == "4dvar" else s.model_error,
            ),
            loss=loss,
            optimizer=optax.adam(optax.cosine_decay_schedule(0.02, updates)),
            updates=updates,
            window=24,
            every=100,
            **options,
        )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    twin = Twin()
    quartic = min(twin.quartic_score(), twin.quartic_score(INTERVAL))
    print(f"no closure {twin.score(models.Lorenz96(8, dt=0.005, forcing=20.0)):.3f}")
    print(f"quartic    {quartic:.3f}", flush=True)
    for name in sys.argv[1:] or ("kalman", "etkf", "4dvar"):
        wall, cpu = time.perf_counter(), time.process_time()
        effort = {} if name == "kalman" else {"updates": 200, "batch_size": 2}
        model = twin.learn(name, progress=print, **effort).system.model
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        error = twin.score(model)
        print(
            f"{name:10} {error:.3f}, {error / quartic:.2f} of the quartic's; trained in "
            f"{wall:.0f} s, {cpu:.0f} s of CPU, compilation included",
            flush=True,
        )


if __name__ == "__main__":
    main()
