"""A random linear-Gaussian problem, and a random method and options for it, from one seed.

A new method joins `METHODS`, and a new option joins its `Draw`.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
from problems import random_covariance
from states import STATES, Carrier, Shape

import jaxda
from jaxda.covariances import Dense, Diagonal, Varying
from jaxda.variational import ChangeOfVariable, Posterior

RING, LAST_STEP = jaxda.grids.Ring(3), 6
GRIDS = {
    "field": jaxda.grids.Box((3,), periodic=False, origin=0.5),
    "levels": jaxda.grids.Points([0.0, 0.4, 2.5]),
    "waves": jaxda.grids.Box((3,), periodic=False),
}
KALMAN = ["KalmanFilter", "KalmanSmoother", "SquareRootFilter", "RRSQRT"]
ENSEMBLE = ["ETKF", "LETKF", "EnKF", "EnSRF", "EnsembleSmoother"]
STATIC = ["ThreeDVar", "PSAS", "OptimalInterpolation"]
WINDOWED = ["FourDVar", "WeakFourDVar", "EnsembleFourDVar", "HybridFourDVar"]
METHODS = [*KALMAN, *ENSEMBLE, *STATIC, *WINDOWED, "ParticleFilter"]
PARALLEL = ["ParallelKalmanFilter", "ParallelKalmanSmoother"]
SAMPLED = ["ParticleFilter", "NETF", "RankHistogramFilter"]
BY_WINDOW = ["IEnKS", "ESMDA", "FourDEnVar"]  # each gives the update of a windowed ETKF
KALMAN += ["UnscentedKalmanFilter", "IteratedKalmanFilter", *PARALLEL]
ENSEMBLE += ["DEnKF"]
METHODS += [*KALMAN[4:], "DEnKF", *SAMPLED[1:], *BY_WINDOW]

# The prior's spread over the reports' error, by dtype. At the last, a method may warn instead.
RATIOS = {"float64": (1, 1e4, 1e8), "float32": (1, 30, 1e3)}
PERTURBED = ["values", "mean", "B", "R", "Q", "A", "H"]


@dataclasses.dataclass
class Draw:
    seed: int
    method: str
    state: object
    has_passive: bool
    model: str
    dtype: str
    checkpoint: str
    steps: list
    slots: int
    is_correlated: bool
    has_model_error: bool
    varies: bool  # whether Q and a dense R do, in time
    devices: int | None
    split: int | None
    derivative: str | None
    options: dict

    @classmethod
    def of(cls, seed, method=None):
        rng = np.random.default_rng(seed)

        def pick(*choices):
            return choices[rng.integers(len(choices))]

        method, options = method or METHODS[seed % len(METHODS)], {}
        if method in KALMAN + ENSEMBLE + WINDOWED[2:] + BY_WINDOW and method not in PARALLEL:
            options["inflation"] = pick(1.0, 1.25)
        if method in KALMAN[:2]:
            options["order"] = pick(1, 1, 0, 2)
        if method in ENSEMBLE + WINDOWED[2:] + BY_WINDOW:
            options["members"] = pick(4, 4, 10, 10, 10, 9)
        if method in [*ENSEMBLE, "HybridFourDVar", *BY_WINDOW]:
            options["rotate"] = pick(False, True)
            options["localization"] = pick(None, "horizontal", "vertical", "by field")
        if method in ENSEMBLE:
            options["change_of_variable"] = pick(False, False, True)
            options["replace_failed"] = pick(False, False, False, True)
        if method in BY_WINDOW[:2]:
            options["change_of_variable"] = pick(False, False, True)
        if method == "IEnKS":
            options["window"] = window = pick(2, 4)
            options["shift"] = pick(window, window // 2, 1)
        if method == "ESMDA":  # the mean is exact for one update of one window
            options |= {"iterations": 1, "replace_failed": pick(False, True)}
        if method == "FourDEnVar":
            options |= {"window": pick(2, 4), "minimizer": pick("lbfgs", "gauss-newton", "dual")}
            options["localization"] = None  # an infinite length is no covariance
        if method == "LETKF":
            options["localization"] = pick("horizontal", "vertical", "by field")
        if method == "EnSRF":
            options["serial"] = pick(None, True, False, False)
        if method == "EnsembleSmoother":
            options |= {"filter": pick("ETKF", "EnSRF"), "lag": pick(1, 2, 5)}
        if method in [*WINDOWED, "ThreeDVar"]:
            options["minimizer"] = pick(
                "lbfgs", "lbfgs", "gauss-newton", "dual", "ritz", "newton", "optax"
            )
            options["change_of_variable"] = pick(False, False, True)
        if method == "ThreeDVar":
            options["preconditioned"] = pick(True, True, False)
        if method in WINDOWED:
            options["window"] = window = pick(2, 4)
            options |= {"shift": pick(window, window // 2, 1), "stages": pick(1, 1, 1, 2)}
        if method == "WeakFourDVar":
            options["controls"] = pick("errors", "states", "forcing")
            options["subwindow"] = pick(1, 2) if options["controls"] == "states" else 1
        if method == "HybridFourDVar":
            options["weight"] = pick(0.0, 0.5, 0.5, 1.0)
            if pick(True, True, True, False):  # it refuses both
                options |= {"shift": window, "change_of_variable": False}

        steps = np.sort(rng.choice(LAST_STEP + 1, pick(3, 4), replace=False)).tolist()
        shift = options.get("shift", options.get("window"))
        ends = [-(-max(k, 1) // shift) * shift if shift else k for k in steps]
        splits = [i for i in range(1, len(steps)) if steps[i] > ends[i - 1]] * (method != "ESMDA")
        is_sampled, is_joint = (
            method in SAMPLED,
            method in ("EnsembleSmoother", "HybridFourDVar", *BY_WINDOW),
        )
        derivative = pick("reverse", "reverse", "reverse", "forward")
        if is_sampled or (method in ["ThreeDVar", *WINDOWED[:2]] and pick(True, False, False)):
            derivative = None  # a variational posterior has none
        draw = cls(
            seed,
            method,
            state=pick(*STATES),
            has_passive=pick(False, True, *[False] * 8 * (method in PARALLEL)),
            model=pick("plain", "plain", "forced", *["stochastic"] * (rng.uniform() < 0.4)),
            varies=pick(False, False, True),
            dtype=pick("float64", "float64", "float32"),
            checkpoint=pick("none", "none", "none", "step", "sqrt"),
            steps=steps,
            slots=pick(2, 4, 7),
            is_correlated=pick(False, True),
            has_model_error=method == "WeakFourDVar" or (pick(False, True) and not is_joint),
            devices=pick(None, None, 2),
            split=pick(*splits) if splits and pick(False, False, True) else None,
            derivative=derivative,
            options=options,
        )
        # The oracle needs random forecasts at every time, and a window keeps only its last.
        if method in ENSEMBLE and not draw.has_random_forecasts and pick(False, True):
            options["window"] = window = pick(1, 3, 4)
            owners = [max(k - 1, 0) // window for k in steps]
            if draw.split and owners[draw.split] == owners[draw.split - 1]:
                draw.split = None
        return draw

    @property
    def shape(self):
        return Shape(self.state, self.has_passive, self.dtype)

    @property
    def size(self):
        return sum(self.shape.sizes)

    @property
    def has_random_forecasts(self):
        return self.method in ("EnKF", "DEnKF") or (
            self.method in ENSEMBLE and self.has_model_error
        )

    def refusal(self):
        """What the error must say, if these options cannot go together."""
        get, name = self.options.get, self.method
        if name == "HybridFourDVar" and (
            get("shift") != get("window") or get("change_of_variable")
        ):
            return "neither shift nor change_of_variable"
        if name == "EnsembleSmoother" and get("window"):
            return "filter cannot have a window"
        if get("serial") and get("localization") and self.is_correlated:
            return "serial, localized EnSRF needs independent"
        if name == "IEnKS" and get("localization") and self.is_correlated:
            return "localized IEnKS needs independent"
        if name in PARALLEL and self.has_passive:
            return "can only be found step by step"
        if self.devices and get("members", self.size if get("minimizer") else 0) % 2:
            return "do not divide among 2 devices"
        if self.model == "stochastic" and name not in [*ENSEMBLE, *SAMPLED, "FourDEnVar"]:
            return "Only ensemble and particle filters can use noise"
        if get("minimizer") == "dual" and (
            get("controls") == "states" or not get("preconditioned", True)
        ):
            return "dual and full_adjoint need a background term"
        return None

    def numbers(self, strain, is_vague):
        """The problem, rounded to the dtype, and a direction in which to perturb each part.

        The strain indexes RATIOS, and comes from a vague prior or from two very accurate reports.
        """
        rng, kinds = (
            np.random.default_rng([self.seed, 1, strain, is_vague]),
            jax.tree.leaves(self.state),
        )
        sizes, n, m, times = self.shape.sizes, self.size, self.slots, len(self.steps)
        moves = np.repeat([kind != "parameter" for kind in kinds], sizes)
        units, slot_units = (10.0 ** rng.choice([-10, 0, 10], size) for size in (len(kinds), m))
        units, ratio = np.repeat(units, sizes), RATIOS[self.dtype][strain]
        spread = units * (ratio if is_vague else 1)
        std = np.where(is_vague | (np.arange(m) >= 2), 1, 1 / ratio) * rng.uniform(
            0.7, 1.4, (times, m)
        )
        std *= 4 if self.method in SAMPLED else 1

        A = np.where(moves[:, None], 0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0], np.eye(n))
        H, offsets = rng.normal(size=(m, n)) / n**0.5, rng.normal(size=(LAST_STEP + 4, n)) * moves
        members = rng.normal(size=(self.options.get("members", 2), n))
        members -= members.mean(axis=0)
        truth = [(mean := rng.normal(size=n)) + members[0]]
        for k in range(LAST_STEP):
            truth.append(A @ truth[-1] + offsets[k])
        correlation = random_covariance(rng, m) if self.is_correlated else np.eye(m)
        std = np.broadcast_to(std[0], std.shape) if self.is_correlated and not self.varies else std
        values = np.array(truth)[self.steps] @ H.T + std * rng.normal(size=(times, m))
        observed = rng.uniform(size=(times, m)) > 0.25
        observed[rng.integers(times - 1)] &= rng.uniform() > 0.3
        observed[-1, 0], std = True, std * slot_units

        growth = 1 + self.varies * rng.uniform(size=(len(offsets), 1, 1))
        parts = {
            "values": values * slot_units,
            "mean": mean * units,
            "members": mean * units + members * spread,
            "B": random_covariance(rng, n) * np.outer(spread, spread),
            "R": correlation * std[:, None] * std[..., None],
            "Q": random_covariance(rng, n, 0.1 * self.has_model_error)
            * np.outer(units, units)
            * growth,
            "A": A * units[:, None] / units,
            "H": H * slot_units[:, None] / units,
            "offsets": offsets * units,
        }
        directions = {
            "values": std * rng.normal(size=std.shape),
            "mean": units * rng.normal(size=n),
            **{name: parts[name] for name in "BRQ"},
            "A": parts["A"] * rng.normal(size=(n, n)) * moves[:, None],
            "H": parts["H"] * rng.normal(size=(m, n)),
        }
        if self.has_random_forecasts:  # only the last values leave all of them as they are
            directions = {name: 0 * x for name, x in directions.items()} | {
                "values": directions["values"] * (np.arange(times) == times - 1)[:, None]
            }
        rounded = jax.tree.map(lambda x: np.asarray(x, self.dtype), (parts, directions))
        return *rounded, observed

    def build(self):
        """The method."""
        options, n = dict(self.options), self.size
        if (kind := options.pop("localization", None)) is not None:
            levels = jax.tree.map(lambda k: np.arange(2.0) if k == "levels" else np.nan, self.state)
            levels = Carrier(levels, *[None] * 4) if self.has_passive else levels
            vertical = (
                {"vertical_half_width": np.inf, "levels": levels} if kind == "vertical" else {}
            )
            grids = jax.tree.map(GRIDS.get, self.state) if kind == "by field" else RING
            grids = (
                Carrier(grids, *[None] * 4) if self.has_passive and kind == "by field" else grids
            )
            options["localization"] = jaxda.Localization(grids, half_width=np.inf, **vertical)
        if "change_of_variable" in options:
            change = ChangeOfVariable(self.shape.scaling(3), self.shape.scaling(1 / 3))
            options["change_of_variable"] = change if options["change_of_variable"] else None
        if "minimizer" in options:
            options["minimizer"] = MINIMIZERS[options["minimizer"]]
            options["posterior"] = Posterior(rank=5 * n)
        if self.method == "EnsembleSmoother":
            lag, make = options.pop("lag"), getattr(jaxda, options.pop("filter"))
            return jaxda.EnsembleSmoother(make(**options), lag=lag)
        if self.method in ("HybridFourDVar", "FourDEnVar"):
            own = ("members", "inflation", "rotate", "localization")
            options["ensemble"] = jaxda.ETKF(
                **{x: options.pop(x) for x in own if x in options},
                window=options["window"] if self.method == "FourDEnVar" else None,
            )
        extra = {
            "RRSQRT": {"rank": n},
            "ParticleFilter": {"particles": 20_000},
            "NETF": {"members": 1000},
            "RankHistogramFilter": {"members": 4000},
        }.get(self.method, {})
        return getattr(jaxda, self.method)(**options, **extra)

    def run(self, parts, observed, save):
        """The outputs, flat, of the run or of its two halves."""
        shape, offsets, Q, R = self.shape, jnp.asarray(parts["offsets"]), parts["Q"], parts["R"]

        def step(state, k, offset=None, key=None):
            offset = offsets[shape.time(state, k)] if offset is None else offset
            return shape.state(parts["A"] @ shape.flat(state) + offset, after=state)

        model = {
            "plain": step,
            "forced": jaxda.models.Forced(step, offsets),
            "stochastic": jaxda.models.Stochastic(jaxda.models.Forced(step, offsets)),
        }[self.model]
        if not self.is_correlated:
            error = Diagonal(variance=jnp.where(observed, jnp.diagonal(R, 0, 1, 2), jnp.nan))
        else:
            error = Varying(list(map(Dense, R))) if self.varies else Dense(R[0])
        observations = jaxda.Observations(
            jnp.where(observed, parts["values"], jnp.nan),
            self.steps,
            lambda state, k: (
                parts["H"] @ shape.flat(state) * (1 + shape.time(state, k) - k).astype(self.dtype)
            ),
            error=error,
            locations=np.random.default_rng([self.seed, 2]).uniform(0, 3, (self.slots, 2)),
            context=np.array(self.steps, np.int32),
        )
        has_members = self.method in [*ENSEMBLE, "HybridFourDVar", *BY_WINDOW]
        prior = jaxda.Gaussian(
            shape.state(parts["mean"]),
            Dense(parts["B"] * (9 if self.options.get("change_of_variable") else 1)),
            members=jax.vmap(shape.state)(parts["members"]) if has_members else None,
            passive=(lambda state: (state.clock, state.age)) if self.has_passive else None,
        )
        options = {"key": jax.random.key(self.seed), "save": save, "devices": self.devices}
        options["checkpoint"] = self.checkpoint
        if self.has_model_error:
            options["model_error"] = Varying(lambda k: Dense(Q[k])) if self.varies else Dense(Q[0])
        method, start, outputs = self.build(), None, []
        for times in [slice(self.split)] + [slice(self.split, None)] * bool(self.split):
            result = jaxda.assimilate(
                method, model, observations[times], prior, start=start, **options
            )
            states, start = (
                {"analysis": result.analysis, "forecast": result.forecast},
                result.final_state,
            )
            found = {name: shape.flat(x) for name, x in (states | result.saved).items()}
            found["times"] = [shape.time(x, jnp.asarray(result.steps)) for x in states.values()]
            likelihoods = result.diagnostics.get("log_likelihood")
            outputs.append(found | {"status": result.status, "log_likelihood": likelihoods})
        return jax.tree.map(lambda *xs: jnp.concatenate(xs), *outputs)


MINIMIZERS = {
    "lbfgs": jaxda.LBFGS(rtol=1e-10, max_iterations=1000),
    "gauss-newton": jaxda.GaussNewton(outer=20, rtol=1e-10),
    "dual": jaxda.GaussNewton(outer=20, rtol=1e-10, dual=True),
    "ritz": jaxda.GaussNewton(outer=20, rtol=1e-10, ritz=3),
    "newton": jaxda.Newton(rtol=1e-10),
    "optax": jaxda.Optax(optax.lbfgs(), rtol=1e-10, max_iterations=1000),
}
