"""Weak-constraint and hybrid 4D-Var against the strong, static kind, each tuned on a grid.

    python -m benchmarks.lorenz96_4dvar [model-error | hybrid]

Lorenz-96 of 40 variables, all observed every 4 steps with R = I. Settings are chosen on one twin,
and scored on another: the mean RMS error at the ends of the windows.
"""

import itertools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxda
from jaxda.covariances import SOAR, Diagonal, Homogeneous, climatological

RING, MINIMIZER = jaxda.grids.Ring(40), jaxda.LBFGS(rtol=1e-3)
STEPS, BURN_IN = 3200, 400


def run(seed: int, forcing: float, method: Any, scale: float, Q: Any = None) -> tuple[float, Any]:
    """The score, and what was saved, of a model with this forcing against a truth with F = 8."""
    true_model = jaxda.models.Lorenz96()
    start = jaxda.models.advance(true_model, np.random.default_rng(seed).normal(size=40), 500)
    truth, key = jaxda.rollout(true_model, start, STEPS), jax.random.key(seed)
    observations = jaxda.observations.simulate(
        truth, np.arange(4, STEPS + 1, 4), error=Diagonal(std=1.0), locations=np.arange(40), key=key
    )
    result = jaxda.assimilate(
        method,
        jaxda.models.Lorenz96(forcing=forcing),
        observations,
        jaxda.Gaussian(start, climatological(truth, scale=scale)),
        model_error=Q,
        key=jax.random.key(seed + 100),
        save=["end_analysis"] + ["model_error"] * (Q is not None),
    )
    errors = jaxda.diagnostics.rmse(result.saved["end_analysis"], truth[result.cycle_steps])
    return float(np.mean(errors[result.cycle_steps > BURN_IN])), result.saved


def tuned(name: str, make: Callable[..., tuple], **grid: list) -> Any:
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    best = min(points, key=lambda point: run(0, *make(**point))[0])
    score, saved = run(1, *make(**best))
    print(f"| {name} | {score:.3f} | {best} |", flush=True)
    return saved


def model_error() -> None:
    def strong(window: int, scale: float) -> tuple:
        return 6.0, jaxda.FourDVar(window=window, minimizer=MINIMIZER), scale

    def weak(scale: float, std: float) -> tuple:
        method = jaxda.WeakFourDVar(window=8, minimizer=MINIMIZER)
        return 6.0, method, scale, Homogeneous(RING, SOAR(4.0), std=std)

    def forced(scale: float, std: float) -> tuple:
        method = jaxda.WeakFourDVar(window=8, controls="forcing", minimizer=MINIMIZER)
        return 6.0, method, scale, Homogeneous(RING, SOAR(4.0), std=std)

    tuned("Strong, F = 6", strong, window=[4, 8], scale=[0.05, 0.1, 0.2, 0.4])
    tuned("Weak, F = 6", weak, scale=[0.01, 0.02, 0.04], std=[0.1, 0.2])
    saved = tuned("Constant forcing, F = 6", forced, scale=[0.02, 0.04], std=[0.003, 0.01])
    print(f"| Its estimate of the missing 2 | {saved['model_error'][200:].mean() / 0.05:.2f} | |")


def hybrid() -> None:
    def static(window: int, scale: float) -> tuple:
        return 8.0, jaxda.FourDVar(window=window, minimizer=MINIMIZER), scale

    def mixed(window: int, inflation: float, weight: float) -> tuple:
        local = jaxda.Localization(RING, half_width=10.0)
        letkf = jaxda.LETKF(members=20, inflation=inflation, localization=local)
        method = jaxda.HybridFourDVar(
            window=window, ensemble=letkf, weight=weight, minimizer=MINIMIZER
        )
        return 8.0, method, 0.01

    tuned("Static B", static, window=[8, 16], scale=[0.005, 0.01, 0.02])
    tuned("Hybrid B", mixed, window=[8, 16], inflation=[1.1, 1.25], weight=[0.6, 0.9])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxda.AssimilationWarning)  # the grids include poor settings
    print("| Run | Score | Best settings |\n|---|---|---|")
    for part in sys.argv[1:] or ["model-error", "hybrid"]:
        {"model-error": model_error, "hybrid": hybrid}[part]()
