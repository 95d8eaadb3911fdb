"""A closure for two-dimensional turbulence, learned from sparse, noisy winds alone.

    python -m benchmarks.turbulence

One model of Kolmogorov flow runs on 128 x 128 points as the truth, and on 32 x 32 to forecast.
Tuning and training see only simulated observations of a first period. Each model then assimilates
those of a later period, and its forecasts from its own analyses are scored against the true wind.
"""

import itertools
from time import process_time
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import scipy.signal
from jax import Array

import jaxda
from jaxda import learning, models
from jaxda.covariances import Diagonal
from jaxda.cycling import Info, Method

FINE, COARSE, VISCOSITY = 128, 32, 0.004
DT, EVERY, LEAD, LONGEST = 0.05, 4, 20, 40  # the last three in coarse steps
STATIONS, ERROR, UPDATES, SEED = 128, 0.1, 3000, 1
SPIN_UP, TRAINING, GAP, TEST, BURN_IN = 100, 900, 100, 500, 25  # in observation times


def wavenumbers(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """kx, ky and 1 / |k|^2, for a real FFT on a square of side 2 pi."""
    kx, ky = np.meshgrid(np.fft.fftfreq(n, 1 / n), np.arange(n // 2 + 1), indexing="ij")
    squared = kx**2 + ky**2
    return kx, ky, np.divide(1, squared, out=np.zeros_like(squared), where=squared > 0)


def wind(vorticity: Array) -> Array:
    """(..., n, n) -> (..., 2, n, n)."""
    kx, ky, inverse = wavenumbers(vorticity.shape[-1])
    factors = 1j * np.stack([ky, -kx]) * inverse * (np.maximum(abs(kx), ky) < ky.max())
    return jnp.fft.irfft2(factors * jnp.fft.rfft2(vorticity)[..., None, :, :])


class Flow(models.Continuous):
    """dw/dt = -J(psi, w) - 4 cos 4y - 0.1 w + viscosity L w - hyperviscosity L L w, with w = L psi.

    J is Arakawa's Jacobian, which conserves energy and enstrophy, and L is the Laplacian.
    """

    viscosity: Array = eqx.field(converter=jnp.float32)
    hyperviscosity: Array = eqx.field(converter=jnp.float32, default=0.0)

    def tendency(self, w: Array, time: Array) -> Array:
        h = 2 * np.pi / len(w)

        def across(x: Array, axis: int) -> Array:
            return (jnp.roll(x, -1, axis) - jnp.roll(x, 1, axis)) / (2 * h)

        def laplacian(x: Array) -> Array:
            return (sum(jnp.roll(x, i, axis) for i in (-1, 1) for axis in (0, 1)) - 4 * x) / h**2

        psi = jnp.fft.irfft2(-wavenumbers(len(w))[2] * jnp.fft.rfft2(w))
        u, v, wx, wy = -across(psi, 1), across(psi, 0), across(w, 0), across(w, 1)
        fluxes = across(u * w + psi * wy, 0) + across(v * w - psi * wx, 1)
        mixing = laplacian(self.viscosity * w - self.hyperviscosity * laplacian(w))
        forcing = -4 * np.cos(4 * h * np.arange(len(w)))
        return -(u * wx + v * wy + fluxes) / 3 + forcing - 0.1 * w + mixing


class Stations(eqx.Module):
    """The wind at the stations, summed from the Fourier series of the coarse vorticity."""

    matrix: Array

    def __init__(self, places: np.ndarray) -> None:
        response = np.asarray(wind(jnp.zeros((COARSE, COARSE)).at[0, 0].set(1)))
        finer = scipy.signal.resample(scipy.signal.resample(response, FINE, axis=1), FINE, axis=2)
        i, j = (places[:, :, None] - FINE // COARSE * np.arange(COARSE)) % FINE
        self.matrix = jnp.asarray(finer[:, i[:, :, None], j[:, None]].reshape(-1, COARSE**2))

    def __call__(self, vorticity: Array) -> Array:
        return self.matrix @ vorticity.ravel()


class FixedGain(Method):
    """Optimal interpolation, with its gain worked out once, since the stations never change.

    The background's wind has errors of size `std`, and their vorticity the spectrum
    k^2 / (1 + (k / `knee`)^2)^2 by mode.
    """

    gain: Array

    def __init__(self, stations: Stations, std: float, knee: float) -> None:
        kx, ky, _ = wavenumbers(COARSE)
        spectrum = (kx**2 + ky**2) / (1 + (kx**2 + ky**2) / knee**2) ** 2
        H = np.asarray(stations.matrix, float)
        HB = np.fft.irfft2(spectrum * np.fft.rfft2(H.reshape(-1, COARSE, COARSE))).reshape(H.shape)
        HB *= std**2 / np.mean(np.sum(HB * H, axis=1))
        self.gain = jnp.asarray(np.linalg.solve(HB @ H.T + ERROR**2 * np.eye(len(H)), HB).T)

    def initialize(self, problem: Any) -> Array:
        return problem.mean

    def cycle(self, state: Array, cycle: Any, problem: Any) -> tuple[Array, Info]:
        forecast = cycle.advance(problem.step, state)
        batch = cycle.observations.screened(forecast)
        analysis = forecast + self.gain @ (batch.values - batch.predict(forecast))
        return analysis, Info(analysis, forecast, batch)


class Closure(eqx.Module):
    """A change of vorticity with no mean, from the vorticity and the wind around each point."""

    network: models.Conserving

    def __init__(self, analyses: Array) -> None:
        data, box = self.fields(analyses), jaxda.grids.Box((COARSE, COARSE))
        state = jax.tree.map(lambda x: x[0], data)
        options = {"radius": 2, "width": 24, "depth": 1, "activation": jax.nn.silu}
        network = models.Convolution(
            box, state, data, key=jax.random.key(SEED), outputs="vorticity", **options
        )
        self.network = models.Conserving(network)

    @staticmethod
    def fields(vorticity: Array) -> dict[str, Array]:
        return {"vorticity": vorticity, "wind": wind(vorticity)}

    def __call__(self, vorticity: Array) -> Array:
        return self.network(self.fields(vorticity))["vorticity"]


class Period(NamedTuple):
    """At each observation time: the reports, and the true wind at the coarse points."""

    reports: np.ndarray
    truth: np.ndarray


def nature(places: np.ndarray, times: int, rng: np.random.Generator) -> Period:
    ratio = FINE // COARSE
    model = Flow(VISCOSITY, dt=DT / ratio)

    def interval(w: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        w = models.advance(model, w, ratio * EVERY)
        return w, (wind(w)[:, *places].ravel(), wind(w)[:, ::ratio, ::ratio])

    start = rng.normal(size=(FINE, FINE))
    _, found = jax.lax.scan(interval, jnp.asarray(start - start.mean()), length=SPIN_UP + times)
    exact, truth = (np.asarray(x[SPIN_UP:]) for x in found)
    return Period(np.float32(exact + ERROR * rng.normal(size=exact.shape)), truth)


def system(model: Any, method: Method, stations: Stations, reports: np.ndarray) -> learning.System:
    steps = EVERY * np.arange(len(reports))
    observations = jaxda.Observations(reports, steps, stations, error=Diagonal(std=ERROR))
    prior = jaxda.Gaussian(jnp.zeros((COARSE, COARSE)), Diagonal(std=1.0))  # the gain has its own B
    return learning.System(method, model, observations, prior)


@eqx.filter_jit
def forecasts(system: learning.System, steps: int) -> Array:
    """From every fifth analysis after the burn-in: (starts, steps / EVERY + 1, n, n)."""
    starts = system.assimilate().analysis[BURN_IN : -steps // EVERY : 5]
    return jax.lax.map(lambda x: jaxda.rollout(system.model, x, steps, every=EVERY), starts)


def misfit(system: learning.System) -> float:
    """The RMS of observation minus forecast at the scored lead."""
    ends = forecasts(system, LEAD)[:, -1]
    later = system.observations.values[BURN_IN + LEAD // EVERY :: 5]
    error = np.sqrt(np.mean((jax.vmap(system.observations.operator)(ends) - later) ** 2))
    return float(np.nan_to_num(error, nan=np.inf))


def errors(system: learning.System, truth: np.ndarray, steps: int) -> np.ndarray:
    """The RMS error of the wind's components, by lead."""
    winds = np.asarray(wind(forecasts(system, steps)))
    rows = BURN_IN + 5 * np.arange(len(winds))[:, None] + np.arange(winds.shape[1])
    return np.sqrt(np.mean((winds - truth[rows]) ** 2, axis=(0, 2, 3, 4)))


def tuned(stations: Stations, reports: np.ndarray) -> tuple[Flow, FixedGain]:
    """The two viscosities and the gain whose forecasts best fit the reports."""

    def parts(logs: np.ndarray) -> tuple[Flow, FixedGain]:
        viscosity, hyperviscosity, std, knee = np.exp(logs)
        return Flow(viscosity, hyperviscosity, dt=DT), FixedGain(stations, std, knee)

    first = np.log([VISCOSITY, 1e-4, 0.2, 4.0])
    found = scipy.optimize.minimize(
        lambda logs: misfit(system(*parts(logs), stations, reports)),
        first,
        method="Nelder-Mead",
        options={"initial_simplex": first + np.eye(5, 4), "maxfev": 80},
    )
    names = "viscosity {:.2g}, hyperviscosity {:.2g}, std {:.2g}, knee {:.2g}"
    print(f"tuned in {found.nfev} runs: {names.format(*np.exp(found.x))}", flush=True)
    return parts(found.x)


def learned(physics: Flow, gain: FixedGain, stations: Stations, reports: np.ndarray) -> Any:
    """Forecasts from analyses are fitted to the next reports. The analyses are renewed, too."""
    analyses = system(physics, gain, stations, reports).assimilate().analysis[BURN_IN:]
    hybrid = models.Hybrid(physics, Closure(analyses), corrects="step")
    return learning.train(
        system(hybrid, gain, stations, reports),
        trainable=lambda s: s.model.network,
        loss=learning.simulation_loss,
        optimizer=optax.adam(optax.cosine_decay_schedule(0.01, UPDATES)),
        clip=1.0,
        updates=UPDATES,
        window=4 * EVERY,
        batch_size=1,
        every=UPDATES // 4,
        progress=print,
    ).system.model


def main() -> None:
    rng = np.random.default_rng(SEED)
    places = np.array(np.unravel_index(rng.choice(FINE**2, STATIONS, False), (FINE, FINE)))
    stations, (reports, truth) = Stations(places), nature(places, TRAINING + GAP + TEST, rng)
    past, later, truth = reports[:TRAINING], reports[-TEST:], truth[-TEST:]
    print(f"true wind {truth.std():.2f} RMS; {process_time():.0f} s of CPU so far", flush=True)
    physics, gain = tuned(stations, past[-TRAINING // 3 :])
    hybrid = learned(physics, gain, stations, past)

    def score(model: Any, steps: int = LONGEST) -> np.ndarray:
        return errors(system(model, gain, stations, later), truth, steps)

    print("lead  tuned  closure   cut")
    for i, (before, after) in enumerate(zip(score(physics), score(hybrid), strict=True)):
        mark = "  <- the score" if i * EVERY == LEAD else ""
        print(f"{i * EVERY * DT:4.1f}  {before:.3f}  {after:7.3f}  {1 - after / before:4.0%}{mark}")
    pairs = itertools.product([0, 0.002, 0.004, 0.008], [5e-5, 1e-4, 2e-4, 4e-4])
    best = np.nanmin([score(Flow(*pair, dt=DT), LEAD)[-1] for pair in pairs])
    print(f"the best of 16 pairs of viscosities, chosen in hindsight by the score: {best:.3f}")
    print(f"{process_time():.0f} s of CPU in all, compilation included")


if __name__ == "__main__":
    main()
