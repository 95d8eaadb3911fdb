"""Parameters and error statistics, tuned by gradients from observations alone.

    python -m benchmarks.tuning [nile] [lynx] [letkf] [europe]

All but letkf read real data from $JAXDA_DATA, by default ../shared.
"""

import functools
import os
import sys
import time
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxda
from jaxda import io, learning, models
from jaxda.covariances import SOAR, Diagonal, Homogeneous
from jaxda.observations import Interpolation, simulate

DATA = Path(os.environ.get("JAXDA_DATA", Path(__file__).parents[2] / "shared"))


def nile(data: Path = DATA) -> dict[str, float]:
    """The local-level model. Maximum likelihood, with a diffuse start, is 15098.5 and 1469.2."""
    flow = io.read_table(data / "data/series/nile.csv")["volume"].to_numpy(float)
    system = learning.System(
        jaxda.KalmanFilter(),
        lambda level, k: level,
        jaxda.Observations(flow, np.arange(len(flow)), error=Diagonal(std=50.0)),
        jaxda.Gaussian(np.zeros(1), Diagonal(std=1e6)),
        model_error=Diagonal(std=100.0),
    )
    fit = learning.train(
        system,
        trainable=lambda s: (s.observations.error, s.model_error),
        loss=functools.partial(learning.likelihood_loss, burn_in=1),
        optimizer=optax.adam(0.1, b1=0.7),
        updates=300,
    ).system
    return {
        "observation variance": float(fit.observations.error.std**2),
        "level variance": float(fit.model_error.std**2),
    }


class InLogarithms(eqx.Module):
    """Populations that no analysis can make negative."""

    rates: models.LotkaVolterra

    def __call__(self, state: jax.Array, k: jax.Array) -> jax.Array:
        return jnp.log(self.rates(jnp.exp(state), k))


def lynx(data: Path = DATA) -> dict[str, float]:
    """Pelts, with errors in the logarithm. The Stan case study has 0.55, 0.028, 0.80 and 0.024."""
    table = io.read_table(data / "data/series/hudson-bay-lynx-hare.csv")
    pelts = table[["Hare", "Lynx"]].to_numpy(float)
    steps, error = 10 * np.arange(len(pelts)), Diagonal(std=[0.5, 0.5])
    model = InLogarithms(models.LotkaVolterra(dt=0.1, alpha=1.0, beta=0.05, gamma=1.0, delta=0.05))
    names, optimizer = ("alpha", "beta", "gamma", "delta"), optax.adam(0.03)
    # A perfect model has minima at other periods too, so Q holds it to the data at first.
    for noise in (0.1, 1e-6):
        system = learning.System(
            jaxda.KalmanFilter(),
            model,
            jaxda.Observations(np.log(pelts), steps, error=error),
            jaxda.Gaussian(np.log(pelts[0]), Diagonal(std=1.0)),
            model_error=Diagonal(std=noise),
        )
        model = learning.train(
            system,
            trainable=lambda s: (*(getattr(s.model.rates, x) for x in names), s.observations.error),
            optimizer=optimizer,
        ).system.model
    return {name: float(getattr(model.rates, name)) for name in names}


def letkf(
    size: int = 40, cycles: int = 1000, updates: int = 100, window: int = 80, side: int = 5
) -> dict[str, float]:
    """Lorenz-96 with 7 members. Both the tuned and the grid's filters are scored on later data."""
    model, ring = models.Lorenz96(size), jaxda.grids.Ring(size)
    start = models.advance(model, np.random.default_rng(0).normal(size=size), 500)
    truth, steps = jaxda.rollout(model, start, 2 * cycles), np.arange(1, cycles + 1)

    def system(inflation: float, half_width: float, half: int) -> learning.System:
        states, key = truth[half * cycles :], jax.random.key(half)
        local = jaxda.Localization(ring, half_width=half_width, cutoff=24)
        return learning.System(
            jaxda.LETKF(members=7, inflation=inflation, localization=local),
            model,
            simulate(states, steps, error=Diagonal(std=1.0), key=key, locations=np.arange(size)),
            jaxda.Gaussian(states[0], Diagonal(std=0.3)),
        )

    def by_parameter(steps: Any, _: Any) -> Any:
        # A few percent of inflation matter as much as doubling the half-width.
        (inflation, half_width), structure = jax.tree.flatten(steps)
        return jax.tree.unflatten(structure, [inflation / 10, half_width])

    schedule = optax.cosine_decay_schedule(0.12, updates)
    tuned = learning.train(
        system(1.3, 1.5, 0),
        trainable=lambda s: (s.method.inflation, s.method.localization.half_width),
        loss=functools.partial(learning.forecast_loss, burn_in=window // 4),
        optimizer=optax.chain(
            optax.clip(0.3), optax.adam(schedule, b1=0.5, b2=0.9), optax.stateless(by_parameter)
        ),
        updates=updates,
        window=window,
        batch_size=2,
        every=20,
    ).system.method

    def score(inflation: jax.Array, half_width: jax.Array) -> jax.Array:
        analysis = system(inflation, half_width, 1).assimilate(key=jax.random.key(2)).analysis
        return jaxda.diagnostics.rmse(analysis, truth[cycles + 1 :])[cycles // 10 :].mean()

    grid = np.meshgrid(np.linspace(1.02, 1.10, side), np.linspace(4.5, 10.5, side))
    inflations = np.r_[1.3, tuned.inflation, grid[0].ravel()]
    widths = np.r_[1.5, tuned.localization.half_width, grid[1].ravel()]
    scores = np.asarray(jax.jit(jax.vmap(score))(inflations, widths))
    rows = {"first": 0, "tuned": 1, "grid": 2 + np.nanargmin(scores[2:])}
    columns = {"inflation": inflations, "half-width": widths, "error": scores}
    return {f"{a} {b}": float(x[i]) for a, i in rows.items() for b, x in columns.items()}


def europe(data: Path = DATA, thinning: int = 1, compare: bool = True) -> dict[str, float]:
    """B and R of the 2 m temperature, from the assimilated stations. The withheld ones score."""
    folder = data / "cases/europe-t2m"
    field = io.read_field(folder / "background.nc", "t2m")
    grid = jaxda.grids.LatLon(field.latitude, field.longitude)

    def stations(name: str) -> tuple[np.ndarray, np.ndarray]:
        reports = io.read_observations(folder / name, value="t2m_K")
        places = np.column_stack([reports.latitude, reports.longitude])
        kept = reports.usable & grid.contains(places)
        return reports.value[kept], places[kept]

    values, places = (x[::thinning] for x in stations("stations.csv"))
    withheld, elsewhere = stations("withheld.csv")
    first = learning.System(
        jaxda.ThreeDVar(minimizer=jaxda.LBFGS(rtol=1e-4, max_iterations=3000)),
        None,
        jaxda.Observations(values[None], [0], Interpolation(grid, places), error=Diagonal(std=0.5)),
        jaxda.Gaussian(
            field.values.reshape(grid.shape).astype(float), Homogeneous(grid, SOAR(600.0), std=3.0)
        ),
    )
    tuned = learning.train(
        first,
        trainable=lambda s: (s.prior.covariance, s.observations.error),
        loss=learning.static_loss,
        optimizer=optax.lbfgs(),
        updates=15,
    ).system
    figures = {"stations": len(values)}
    for name, system in [("first", first)] * compare + [("tuned", tuned)]:
        result, B = system.assimilate(), system.prior.covariance
        errors = grid.interpolate(result.analysis[0], elsewhere) - withheld
        # At the minimum, 2 J is d^T (H B H^T + R)^-1 d.
        cost = sum(result.diagnostics["terms"][term][0] for term in ("Jb", "Jo"))
        figures |= {
            f"{name} std": float(B.std),
            f"{name} length": float(B.correlation.length),
            f"{name} observation error": float(system.observations.error.std),
            f"{name} chi-square": float(2 * cost / len(values)),
            f"{name} error": float(np.sqrt(np.mean(errors**2))),
        }
    return figures


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    cases = {case.__name__: case for case in (nile, lynx, letkf, europe)}
    for name in sys.argv[1:] or cases:
        wall, cpu = time.perf_counter(), time.process_time()
        figures = cases[name]()
        print(
            f"{name}: {time.perf_counter() - wall:.0f} s, {time.process_time() - cpu:.0f} s of CPU"
        )
        for label, value in figures.items():
            print(f"  {label:26}{value:.6g}", flush=True)


if __name__ == "__main__":
    main()
