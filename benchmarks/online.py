"""Learning online: a network's weights as controls of weak-constraint 4D-Var.

    python -m benchmarks.online [lorenz] [atmosphere]

lorenz: one pass over the observations of `benchmarks.closure`, and its score.

atmosphere: a twin whose model lacks the truth's heating. The errors are those of the background at
the end of each window, over the second half of the run, weighted by mass. The bias is the RMS, over
levels and latitudes, of the temperature error's mean in time and longitude.

Every setting was chosen on other seeds than that of the scores, which is 0.
"""

import sys
import time
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxda
from benchmarks import closure
from jaxda import models
from jaxda.covariances import SOAR, Atmosphere, Diagonal, Homogeneous, Separable, Transformed
from jaxda.observations import AtmosphereOperator
from jaxda.variational import Weights

DAY, STEPS_A_DAY, WINDOW = 86400.0, 16, 8
EDGES, SONDES = np.linspace(0, 1, 5), 100
ERRORS = {"u": 2.0, "v": 2.0, "t": 1.0, "ps": 100.0}
MINIMIZER = jaxda.LBFGS(rtol=1e-2, max_iterations=50)


def learn_closure(values: np.ndarray) -> dict[str, models.Hybrid]:
    network = models.LocalMLP(key=jax.random.key(0), center=3.5, scale=5.0, output_scale=4.0)
    model = models.Hybrid(models.Lorenz96(8, dt=closure.INTERVAL, forcing=20.0), network)
    # The output is most sensitive to the last layer, so that takes the smallest steps.
    by_layer = {0: 0.3, 1: 0.15, 2: 0.05}
    P = Diagonal(std={"weights": by_layer, "biases": by_layer})
    method = jaxda.WeakFourDVar(
        window=6,
        weights=Weights(lambda model: model.network, P, halving=200),
        minimizer=jaxda.LBFGS(rtol=1e-3, max_iterations=30),
    )
    error = Diagonal(std=closure.ERROR)
    observations = jaxda.Observations(values, np.arange(len(values)), error=error)
    prior = jaxda.Gaussian(values[0], Diagonal(std=0.3))
    result = jaxda.assimilate(method, model, observations, prior, save="weights")
    quarter = len(result.cycle_steps) // 4
    return {
        "last window": method.learned(model, result),
        "last quarter": method.learned(model, result, average=quarter),
    }


def lorenz() -> None:
    twin, cpu = closure.Twin(), time.process_time()
    learned = learn_closure(twin.values)
    print(f"learned in {time.process_time() - cpu:.0f} s of CPU, compilation included")
    for name, model in learned.items():
        print(f"weights of the {name:12} {twin.score(model):.3f}", flush=True)


class Errors(NamedTuple):
    bias: float
    temperature: float
    wind: float


class Heating(eqx.Module):
    """A change of temperature alone, with its departure from the zonal mean scaled by `eddies`."""

    eddies: jax.Array
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, flat: jax.Array) -> dict[str, jax.Array]:
        t = flat.reshape(self.shape)
        mean, zero = t.mean(axis=-1, keepdims=True), jnp.zeros_like(t)
        return {"ps": zero[0], "t": mean + self.eddies * (t - mean), "u": zero, "v": zero}


class Globe:
    """A heated truth after 60 days of spin-up, and simulated sondes every 6 hours."""

    def __init__(self, seed: int, days: int = 30) -> None:
        settings = {"drag": 1 / DAY, "hyperdiffusion": 0.5 / DAY}
        self.model = models.PrimitiveEquations(12, EDGES, **settings)
        heated = models.PrimitiveEquations(12, EDGES, heating=2.0, **settings)
        weather, noise, guess = jax.random.split(jax.random.key(seed), 3)
        run = jaxda.rollout(
            heated, heated.random_state(weather), STEPS_A_DAY * (60 + days), every=4
        )
        self.truth = {name: np.asarray(x)[4 * 60 :] for name, x in run.items()}

        rng = np.random.default_rng(seed)
        latitudes = np.degrees(np.arcsin(rng.uniform(-1, 1, (SONDES, 1))))
        longitudes = rng.uniform(0, 360, (SONDES, 1))
        names = [*np.repeat(["u", "v", "t"], 4), "ps"]
        levels = [*[15_000, 40_000, 60_000, 85_000] * 3, 0]
        reports = AtmosphereOperator.describe(names, latitudes, longitudes, levels).reshape(-1, 4)
        operator = AtmosphereOperator(self.model, reports)
        error = Diagonal(std=np.tile([ERRORS[name] for name in names], SONDES))
        times = np.arange(1, 4 * days + 1)
        simulated = jaxda.observations.simulate(self.truth, times, operator, error=error, key=noise)
        self.observations = simulated.take(times - 1, 4 * times)

        start = {name: x[0] for name, x in self.truth.items()}
        drawn = jaxda.Gaussian(start, self.B(10, 0.016, 1000)).sample(guess, 1)
        self.start = {name: x[0] for name, x in drawn.items()}

    def B(self, std: float, temperature: float, length: float) -> Atmosphere:
        grid, sigma = self.model.grid, self.model.sigma
        return Atmosphere(grid, sigma, std=std, length=length, temperature=temperature)

    def strong(self, B: Atmosphere) -> Errors:
        return self.score(jaxda.FourDVar(window=WINDOW, minimizer=MINIMIZER), self.model, B)

    def forcing(self, B: Atmosphere, std: float, length: float, eddies: float) -> Errors:
        """`std` is in K a day."""
        level = Homogeneous(self.model.grid, SOAR(length), std=std / STEPS_A_DAY)
        heating = Heating(jnp.float32(eddies), self.start["t"].shape)
        Q = Transformed(Separable(Diagonal(std=np.ones(4)), level), heating)
        method = jaxda.WeakFourDVar(window=WINDOW, controls="forcing", minimizer=MINIMIZER)
        return self.score(method, self.model, B, model_error=Q)

    def online(self, B: Atmosphere, std: float, halving: float) -> Errors:
        """`halving` is in days. The network's output counts in K a day."""
        network = models.ColumnNetwork(
            self.model.grid,
            self.start,
            dt=None,
            key=jax.random.key(0),
            width=16,
            depth=1,
            inputs="t",
            outputs="t",
            size=1 / STEPS_A_DAY,
        )
        P, steps = Diagonal(std=std), halving * STEPS_A_DAY
        weights = Weights(lambda model: model.network, P, halving=steps)
        method = jaxda.WeakFourDVar(window=WINDOW, weights=weights, minimizer=MINIMIZER)
        return self.score(method, models.Hybrid(self.model, network, corrects="step"), B)

    def score(self, method: jaxda.cycling.Method, model: Any, B: Atmosphere, **Q: Any) -> Errors:
        prior = jaxda.Gaussian(self.start, B)
        result = jaxda.assimilate(method, model, self.observations, prior, save="end_forecast", **Q)
        later = slice(len(result.cycle_steps) // 2, None)
        background, rows = result.saved["end_forecast"], result.cycle_steps[later] // 4
        u, v, t = (np.asarray(background[x])[later] - self.truth[x][rows] for x in "uvt")

        def rms(x: np.ndarray) -> float:
            """The layers have equal masses."""
            return float(np.sqrt(np.sum(x**2 * self.model.grid.weights, axis=(-2, -1)).mean()))

        bias = t.mean(axis=(0, -1), keepdims=True)
        return Errors(rms(bias), rms(t), rms(np.hypot(u, v)))


def atmosphere() -> None:
    twin, bias = Globe(seed=0), None
    runs = {
        "strong 4D-Var": lambda: twin.strong(twin.B(25, 0.06, 1000)),
        "constant forcing": lambda: twin.forcing(twin.B(20, 0.05, 600), 0.5, 1500, eddies=0.5),
        "learning online": lambda: twin.online(twin.B(14, 0.03, 1000), 0.25, halving=5),
    }
    for name, run in runs.items():
        cpu, errors = time.process_time(), run()
        bias = bias or errors.bias
        print(
            f"{name:17} bias {errors.bias:.3f} K, {errors.bias / bias:.2f} of strong 4D-Var's; RMS "
            f"{errors.temperature:.3f} K and {errors.wind:.2f} m/s; "
            f"{time.process_time() - cpu:.0f} s of CPU, compilation included",
            flush=True,
        )


def main() -> None:
    cases = {"lorenz": lorenz, "atmosphere": atmosphere}
    if unknown := set(sys.argv[1:]) - cases.keys():
        raise SystemExit(f"there is no case {min(unknown)!r}: choose from {', '.join(cases)}")
    for name in sys.argv[1:] or cases:
        with jax.enable_x64(name == "lorenz"):
            cases[name]()


if __name__ == "__main__":
    main()
