"""A balanced B for the primitive equations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxda.arguments.settings import count, is_concrete, scalar, share
from jaxda.covariances.balance import Balance, Balanced, LinearBalance
from jaxda.covariances.base import Covariance
from jaxda.covariances.correlations import SOAR
from jaxda.covariances.estimation import estimate
from jaxda.covariances.helmholtz import Helmholtz, require_atmosphere
from jaxda.covariances.parts import dtype_of
from jaxda.covariances.spectral import Spectral
from jaxda.grids import LatLon, SphericalHarmonics
from jaxda.grids.balance import balance_matrices
from jaxda.grids.harmonics import resolved_truncation
from jaxda.grids.hydrostatic import (
    METERS_PER_KELVIN,
    REFERENCE_PRESSURE,
    checked_sigma,
    standard_temperature,
    thickness_matrix,
)
from jaxda.grids.legendre import legendre
from jaxda.grids.sphere import EARTH_RADIUS
from jaxda.grids.winds import to_potentials
from jaxda.linalg.trees import PyTree, cast, einsum, matmul

TUNE = dict(  # noqa: C408
    broad_length=3.0,
    jet=1.4,
    ground=0.75,
    top=1.0,
    nu=3.5,
    tv=0.15,
    tl=0.7,
    tg=1.0,
    slope=0.0,
    cv=1.0,
    cl=1.0,
)


class Atmosphere(Covariance):
    """Errors of wind, temperature and surface pressure that are mostly in balance."""

    grid: LatLon = eqx.field(static=True)
    sigma: tuple[float, ...] = eqx.field(static=True)
    truncation: int = eqx.field(static=True)
    std: Array
    length: Array
    depth: Array
    broad: Array
    divergent: Array
    temperature: Array
    pressure: Array
    tune: dict

    def __init__(
        self,
        grid: LatLon,
        sigma: ArrayLike,
        *,
        std: ArrayLike = 40.0,
        length: ArrayLike = 500.0,
        depth: ArrayLike = 0.6,
        broad: ArrayLike = 0.3,
        divergent: ArrayLike = 0.1,
        temperature: ArrayLike = 0.03,
        pressure: ArrayLike = 2.5,
        truncation: int | None = None,
        **tune: float,
    ) -> None:
        self.grid, self.sigma = grid, checked_sigma(sigma)
        self.truncation = _truncation(grid, truncation)
        self.std, self.length = scalar("std", std), scalar("length", length)
        if is_concrete(self.length) and not 20 <= float(self.length) <= 20_000:
            raise ValueError(f"length is in km, from 20 to 20000, not {float(self.length):g}")
        self.depth, self.broad = scalar("depth", depth), share("broad", broad, or_zero=True)
        self.divergent = scalar("divergent", divergent, or_zero=True)
        self.temperature = scalar("temperature", temperature, or_zero=True)
        self.pressure = scalar("pressure", pressure, or_zero=True)
        self.tune = {k: jnp.asarray(float(v)) for k, v in (TUNE | tune).items()}

    @staticmethod
    def estimate(
        samples: PyTree, grid: LatLon, *, by: str = "constant", truncation: int | None = None
    ) -> Covariance:
        """The same chain with every statistic taken from samples of error.

        `samples` is a state with a leading axis: ensemble members, or `nmc_differences`.
        Temperature and surface pressure are regressed on the balanced height at all levels, `by`
        "constant", "latitude" or "wavenumber"; the last two need many more samples. Variances
        depend on latitude and level, and vertical correlations on the total wavenumber.
        """
        truncation = _truncation(grid, truncation)
        if not isinstance(samples, dict) or set(samples) != {"u", "v", "t", "ps"}:
            raise ValueError('the samples must be a dict of "u", "v", "t" and "ps", as a state is')
        volume = np.shape(samples["t"])[1:2] + grid.shape
        require_atmosphere({name: x[0] for name, x in samples.items()}, volume)
        harmonics = SphericalHarmonics(truncation, grid)
        u, v = (jnp.asarray(samples[name]) for name in "uv")
        psi, chi = map(harmonics.to_nodal, to_potentials(harmonics, u, v))
        fields = {"chi": chi, "ps": samples["ps"], "psi": psi, "t": samples["t"]}
        balances = [Balance(x, "psi", by=by, predictor=LinearBalance(grid)) for x in ("t", "ps")]
        potentials = estimate(fields, grid, balances=balances, truncation=truncation)
        assert isinstance(potentials, Balanced)
        return Helmholtz(potentials, truncation)

    @property
    def size(self) -> int:
        return (3 * len(self.sigma) + 1) * self.grid.size

    @property
    def control_size(self) -> int:
        return (3 * len(self.sigma) + 1) * 2 * (self.truncation + 1) ** 2

    def sqrt(self, control: Array) -> Array:
        return _sqrt(self, control)

    def diagonal(self) -> Array:
        return _chain(self).diagonal()

    def prepare(self, like: PyTree) -> Covariance:
        require_atmosphere(like, (len(self.sigma), *self.grid.shape))
        return _prepared(cast(self, dtype_of(like)))


def _truncation(grid: LatLon, truncation: int | None) -> int:
    most = resolved_truncation(grid) - 1  # balance raises the wavenumber by one
    if truncation is None:
        return min(most, (grid.shape[1] - 1) // 3)
    if count("truncation", truncation) > most:
        raise ValueError(f"{grid} allows truncations up to {most}, not {truncation}")
    return int(truncation)


@eqx.filter_jit
def _sqrt(B: Atmosphere, control: Array) -> Array:
    return _prepared(cast(B, control.dtype)).sqrt(control)


@eqx.filter_jit
def _prepared(B: Atmosphere) -> Helmholtz:
    return _chain(B).prepare(jax.ShapeDtypeStruct((B.size,), B.std.dtype))


@eqx.filter_jit
def _chain(B: Atmosphere) -> Helmholtz:
    sigma, levels, q = np.array(B.sigma), len(B.sigma), B.tune
    n = np.arange(B.truncation + 1)
    x = -np.log(sigma)

    def spectrum(length: Array) -> Array:
        density = (2 * n + 1) * (1 + n * (n + 1) * (length / EARTH_RADIUS) ** 2) ** -q["nu"]
        return density / density.sum()

    def mixture(length: Array) -> Array:
        return (1 - B.broad) * spectrum(length) + B.broad * spectrum(q["broad_length"] * length)

    edges = np.r_[1.5 * x[0] - 0.5 * x[1], (x[1:] + x[:-1]) / 2, 0]
    lower = (
        q["ground"]
        + (q["jet"] - q["ground"]) * jnp.sin(np.minimum(edges / 1.3, 1) * np.pi / 2) ** 2
    )
    profile = (
        lower + (q["top"] - q["jet"]) * jnp.sin(np.clip((edges - 1.3) / 1.3, 0, 1) * np.pi / 2) ** 2
    )
    stretch = ((n + 5) / 15.0) ** q["slope"]
    distance = stretch[:, None, None] * (edges[:, None] - edges)
    heights = profile[:, None] * profile * SOAR(B.depth)(distance)
    # edge heights -> T and ln ps
    D = (np.eye(levels + 1) - np.eye(levels + 1, k=1)) / METERS_PER_KELVIN
    D /= np.r_[-np.diff(edges), standard_temperature(1)][:, None]
    M = np.c_[thickness_matrix(sigma), np.full(levels, METERS_PER_KELVIN * standard_temperature(1))]
    cross = matmul(D, heights, (M @ D).T)
    vertical = matmul(M @ D, heights, (M @ D).T)
    K = jnp.linalg.solve(vertical + 1e-5 * np.eye(levels), cross.mT).mT

    at500 = np.array([np.interp(np.log(0.5), np.log(sigma), e) for e in np.eye(levels)])
    size = B.truncation + 1
    P = legendre(size, size, np.radians([45.0]))[..., 0]
    gain = (np.einsum("mk,mkn->mn", P, balance_matrices(size)) ** 2).sum(0) / (2 * n + 1)
    horizontal = mixture(B.length) * (n > 0)
    t_std = B.temperature * (1 + (q["tg"] - 1) * jnp.exp(-x / 0.2))
    t_vertical = t_std[:, None] * t_std * SOAR(q["tv"])(x[:, None] - x)
    row = at500 @ M
    unbalanced = row[:-1] @ t_vertical @ row[:-1] + (row[-1] * B.pressure / REFERENCE_PRESSURE) ** 2
    balanced = jnp.sum(horizontal * gain * 1e10 * einsum("a,nab,b->n", at500, vertical, at500))
    scale = B.std * jnp.sqrt(jnp.maximum(1 - unbalanced, 0) / balanced) * 1e5
    chi_vertical = matmul(
        M @ D, profile[:, None] * profile * SOAR(B.depth * q["cv"])(distance), (M @ D).T
    )
    blocks = {
        "psi": Spectral(B.grid, horizontal[:, None, None] * vertical, std=scale),
        "chi": Spectral(
            B.grid,
            mixture(B.length * q["cl"])[:, None, None] * chi_vertical,
            std=scale * B.divergent,
        ),
        "t": Spectral(B.grid, mixture(q["tl"] * B.length)[:, None, None] * t_vertical, std=B.std),
        "ps": Spectral(B.grid, mixture(q["tl"] * B.length), std=B.std * B.pressure),
    }
    predictor = LinearBalance(B.grid)
    balances = [
        Balance("t", "psi", predictor=predictor, coefficients=K[:, :-1]),
        Balance("ps", "psi", predictor=predictor, coefficients=REFERENCE_PRESSURE * K[:, -1:]),
    ]
    return Helmholtz(Balanced(B.grid, blocks, balances), B.truncation)
