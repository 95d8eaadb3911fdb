"""Local adaptive inflation against constant ones, and the bounded filter against clipping.

    python -m benchmarks.self_tuning [--seeds 5] [--cycles 3000]

Both are twins with simulated observations. The score is the median over seeds of the time mean of
the RMS analysis error. The rivals are tuned on the runs that score them, which favors them.
"""

import argparse
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxda
from jaxda.covariances import Diagonal

RING, BURN_IN = jaxda.grids.Ring(40), 200
# Dense on a third of the ring, and thinning to a gap of six points.
UNEVEN = np.array([*range(13), 15, 18, 22, 28, 34, 37])
FACTORS = (1.0, 1.01, 1.02, 1.03, 1.05, 1.07, 1.1, 1.15)


class Twin(NamedTuple):
    model: Any
    observations: jaxda.Observations
    prior: jaxda.Gaussian
    truth: Any

    def run(self, method: Any, **options: Any) -> jaxda.Result:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxda.AssimilationWarning)
            return jaxda.assimilate(method, *self[:3], key=jax.random.key(0), **options)


def error(estimates: Any, truth: Any) -> float:
    return float(jaxda.diagnostics.rmse(estimates, truth)[BURN_IN:].mean())


def uneven(seed: int, cycles: int, sites: np.ndarray = UNEVEN, every: int = 1) -> Twin:
    model, steps = jaxda.models.Lorenz96(), every * np.arange(1, cycles + BURN_IN + 1)
    start = jaxda.models.advance(model, np.random.default_rng(seed).normal(size=40), 500)
    truth = jaxda.rollout(model, start, steps[-1])
    observations = jaxda.observations.simulate(
        truth,
        steps,
        jaxda.observations.Interpolation(RING, sites),
        error=Diagonal(std=1.0),
        locations=sites,
        key=jax.random.key(seed),
    )
    return Twin(model, observations, jaxda.Gaussian(start, Diagonal(std=0.5)), truth[steps])


def inflated(twins: Iterable[Twin], inflation: Any, members: int = 10, width: float = 7) -> float:
    localization = jaxda.Localization(RING, half_width=width)
    method = jaxda.LETKF(members=members, inflation=inflation, localization=localization)

    def one(twin: Twin) -> float:
        try:
            return error(twin.run(method).analysis, twin.truth)
        except jaxda.NonFiniteError:
            return np.inf

    return float(np.median([one(twin) for twin in twins]))


_LORENZ = jaxda.models.Lorenz96()


def carry_tracer(state: dict[str, jax.Array], k: jax.Array) -> dict[str, jax.Array]:
    """Lorenz-96 is the wind. Upwind fluxes carry a tracer from one source, and it decays.

    A negative amount counts as zero, so that this model does the clipping for the plain filter.
    """
    tracer, share = jnp.maximum(state["tracer"], 0), jnp.clip(state["wind"] / 12, -0.9, 0.9)
    east, west = tracer * jnp.maximum(share, 0), tracer * jnp.maximum(-share, 0)
    tracer = 0.95 * (tracer - east - west + jnp.roll(east, 1) + jnp.roll(west, -1))
    tracer = jnp.maximum(tracer.at[0].add(2.0) - 0.02, 0)
    return {"wind": _LORENZ(state["wind"], k), "tracer": tracer}


def _observe_tracer(state: dict[str, jax.Array]) -> jax.Array:
    return jnp.concatenate([state["wind"][::2], state["tracer"]])


def tracer(seed: int, cycles: int) -> Twin:
    rng, steps = np.random.default_rng(seed), 3 * np.arange(1, cycles + BURN_IN + 1)
    start = {"wind": rng.normal(size=40), "tracer": np.zeros(40)}
    start = jaxda.models.advance(carry_tracer, start, 500)
    truth = jaxda.rollout(carry_tracer, start, steps[-1])
    observations = jaxda.observations.simulate(
        truth,
        steps,
        _observe_tracer,
        error=Diagonal(std=np.repeat([2.0, 0.5], [20, 40])),
        locations=np.r_[0:40:2, 0:40],
        key=jax.random.key(seed),
    )
    prior = jaxda.Gaussian(start, Diagonal(std=0.5))
    return Twin(carry_tracer, observations, prior, truth["tracer"][steps])


def bounded(
    twins: Iterable[Twin], kind: Any, inflation: float, width: float, **options: Any
) -> tuple[float, float]:
    """The tracer's error, with members clipped at zero; and the least member before that."""
    localization = jaxda.Localization(RING, half_width=width)
    method = kind(members=80, inflation=inflation, localization=localization, **options)
    errors, least = [], np.inf
    for twin in twins:
        members = np.asarray(twin.run(method, save="ensemble").saved["ensemble"]["tracer"])
        errors.append(error(np.maximum(members, 0).mean(axis=1), twin.truth))
        least = min(least, float(members.min()))
    return float(np.median(errors)), least


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--cycles", type=int, default=3000, help="a third as many for the tracer")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    twins = [uneven(seed, options.cycles) for seed in range(options.seeds)]
    print("An uneven network, LETKF of 10 members")
    for factor in FACTORS:
        print(f"  inflation {factor:.2f}: {inflated(twins, factor):.3f}", flush=True)
    print(f"  local adaptive: {inflated(twins, jaxda.filters.LocalAdaptiveInflation()):.3f}")

    twins = [tracer(seed, options.cycles // 3) for seed in range(options.seeds)]
    print("A positive tracer, 80 members: the error, and the least member")
    for factor, width in [(1.0, 10), (1.02, 10), (1.05, 10), (1.02, 6), (1.02, 15)]:
        found = bounded(twins, jaxda.EnSRF, factor, width)
        print(f"  clipped, inflation {factor}, half-width {width}: {found[0]:.4f}, {found[1]:.2f}")
    found = bounded(twins, jaxda.RankHistogramFilter, 1.02, 10, bounds={"tracer": (0, None)})
    print(f"  rank histogram filter, inflation 1.02, half-width 10: {found[0]:.4f}, {found[1]:.2f}")


if __name__ == "__main__":
    main()
