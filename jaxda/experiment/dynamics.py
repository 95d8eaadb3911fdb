"""The model of a config, and free runs of it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxda import models
from jaxda.covariances import Covariance
from jaxda.experiment import components
from jaxda.experiment.components import about, array, imported
from jaxda.experiment.context import Context
from jaxda.experiment.runtime import require_memory, to_host
from jaxda.experiment.schema import Config
from jaxda.grids import Grid
from jaxda.io.units import parse_duration, parse_length
from jaxda.linalg.layout import Layout
from jaxda.linalg.trees import PyTree, as_module, flatten
from jaxda.models.rollout import Model, checked_step

MODELS: components.Table = {
    "lorenz63": models.Lorenz63,
    "lorenz96": models.Lorenz96,
    "kuramoto-sivashinsky": models.KuramotoSivashinsky,
    "barotropic": models.Barotropic,
    "advection": models.Advection,
    "linear": models.Linear,
    "logistic": models.Logistic,
    "lotka-volterra": models.LotkaVolterra,
    "ode": models.ODE,
    "external": models.External,
}
_FEW_STRETCHES = 32
_INTEGRATORS = {"euler": models.EULER, "heun": models.HEUN, "rk3": models.RK3, "rk4": models.RK4}


class Dynamics(NamedTuple):
    model: Model | None
    dt: float | None  # in seconds if the run has dates
    is_dated: bool


def build_model(
    config: Config, settings: dict[str, Any] | None, where: str, grid: Grid | None
) -> Dynamics:
    """`grid` is that of the background's file, for a model of the user's that asks for it."""
    if settings is None:
        return Dynamics(None, None, True)
    settings = dict(settings)
    constructor = components.lookup(MODELS, settings.get("name"), f"{where}.name")
    is_ours, is_barotropic = constructor in MODELS.values(), constructor is models.Barotropic
    takes_dt, dt = "dt" in components.keywords(constructor), settings.pop("dt", None)
    is_dated = is_barotropic or isinstance(dt, str)
    with about(f"{where}.dt"):
        if is_dated and is_ours and takes_dt and constructor not in (models.Barotropic, models.ODE):
            raise ValueError(f"this model's time step is a plain number, such as 0.05, not {dt!r}")
        if dt is not None:
            dt = parse_duration(dt) if is_dated else float(dt)
            if not 0 < dt < np.inf:
                raise ValueError(f"it must be positive, not {dt:g}")
    if dt is not None and takes_dt:
        settings["dt"] = dt

    if not is_ours:
        model = components.users_function(settings, where, 2, **({"grid": grid} if grid else {}))
    else:
        for key, values in (("size", lambda n: 20 * n), ("truncation", lambda n: 12 * n**3)):
            if isinstance(settings.get(key), int | float):
                require_memory(config, values(float(settings[key])), f"`{where}.{key}`")
        converters: dict[str, Any] = {
            "deformation_radius": lambda setting, _: parse_length(setting),
            "integrator": functools.partial(components.lookup, _INTEGRATORS),
            **dict.fromkeys(("tendency", "step", "tangent", "adjoint"), imported),
            "matrix": array,
        }
        model = components.build(MODELS, settings, where, converters, taken=["dt"])
    if dt is None:
        # Through text, so that a float32 step of 0.05 does not become 0.0500000007.
        dt = float(str(np.asarray(getattr(model, "dt", 1.0))))
    return Dynamics(as_module(model), dt, is_dated)


def varied(context: Context, changes: dict[str, Any], where: str) -> Model | None:
    """The config's model with some settings changed, or another at its time step."""
    config, kept = context.config, context.config.model or {}
    if changes.get("name", kept.get("name")) != kept.get("name"):
        kept = {"dt": kept.get("dt")}
    model, dt, _ = build_model(config, kept | changes, where, context.space.grid)
    if dt != context.clock.dt:
        raise components.ConfigError(f"`{where}` must keep the time step of `model`")
    return model


def run_freely(
    model: Model | None,
    state: PyTree,
    start: int,
    steps: Any,
    noise: tuple[Covariance, Array] | None = None,
) -> PyTree:
    """The states at increasing `steps`, from one at `start`; on the host, on a leading axis."""
    if model is None:
        return jax.tree.map(lambda x: np.asarray(x)[None], state)
    bounds = np.column_stack([np.r_[start, steps[:-1]], steps]).astype(np.int32)
    if len(bounds) > _FEW_STRETCHES:
        return to_host(_run_freely(model, state, bounds, noise))
    # One at a time, so that a spin-up, a free run and a forecast share their compilation.
    states = [to_host(state)]
    for bound in bounds:
        states.append(at(to_host(_run_freely(model, states[-1], bound[None], noise)), 0))
    return jax.tree.map(lambda *xs: np.stack(xs), *states[1:])


@eqx.filter_jit
def _run_freely(model: Model, state: PyTree, bounds: Any, noise: Any) -> PyTree:
    Q = noise and noise[0].prepare(state)

    def step(k: Array, x: PyTree) -> PyTree:
        x = checked_step(model, x, k)
        if noise is None:
            return x
        return Layout(x).unflatten(flatten(x) + Q.sample(jax.random.fold_in(noise[1], k), 1)[0])

    def stretch(x: PyTree, bound: Any) -> tuple[PyTree, PyTree]:
        x = jax.lax.fori_loop(bound[0], bound[1], step, x)
        return x, x

    return jax.lax.scan(stretch, state, bounds)[1]


def at(states: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda x: x[index], states)


def require_finite(states: PyTree, what: str) -> None:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(states)):
        raise FloatingPointError(f"{what} became non-finite: try a smaller `model.dt`")


def _wave(model: Any, rng: np.random.Generator) -> np.ndarray:
    phases = 2 * np.pi * (np.arange(model.size) / model.size + rng.random((3, 1)))
    return np.sin(np.arange(1, 4)[:, None] * phases).sum(axis=0)


def _weather(model: Any, rng: np.random.Generator) -> Array:
    return eqx.filter_jit(type(model).random_state)(model, jax.random.key(rng.integers(2**31)))


# Where a twin starts if it is not told: a random state, and the steps that spin it up.
STARTS: dict[type, tuple[Callable[[Any, np.random.Generator], Any], int]] = {
    models.Lorenz63: (lambda model, rng: rng.normal([0, 0, 25]), 1000),
    models.Lorenz96: (lambda model, rng: rng.normal(size=model.size), 1000),
    models.KuramotoSivashinsky: (_wave, 1000),
    models.Barotropic: (_weather, 96),
    models.Advection: (_wave, 0),
    models.Linear: (lambda model, rng: rng.normal(size=len(model.matrix)), 0),
    models.LotkaVolterra: (lambda model, rng: rng.uniform(10, 30, 2), 0),
    models.Logistic: (lambda model, rng: rng.uniform(0.1, 0.9, 1), 0),
}
