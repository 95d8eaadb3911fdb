"""What stays the same from cycle to cycle: the prior, the model and its error."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxda.covariances import Covariance
from jaxda.covariances.gaps import require_complete
from jaxda.cycling.change import ChangeOfVariable, to_analysis, to_state
from jaxda.linalg.settings import as_state, count
from jaxda.linalg.trees import Layout, PyTree, flatten, replace
from jaxda.models.rollout import Model, checked_step

AXIS = "devices"

# Separate random streams, so that no two draws share a key.
_PRIOR, _MODEL_ERROR, _CYCLE = range(3)


def require_covariance(name: str, covariance: Any) -> None:
    if not isinstance(covariance, Covariance):
        raise TypeError(
            f"{name} must be a covariance: wrap a matrix in jaxda.covariances.Dense, or give "
            "jaxda.covariances.Diagonal(std=...)"
        )
    require_complete(name, covariance)


class Gaussian(eqx.Module):
    """The prior N(mean, covariance), valid at step 0.

    `members`, states on a leading axis, are the first ensemble if given; otherwise it is drawn.
    """

    mean: PyTree
    covariance: Covariance
    members: PyTree

    def __init__(self, mean: PyTree, covariance: Covariance, *, members: PyTree = None) -> None:
        require_covariance("the prior's covariance", covariance)
        self.mean, self.covariance = as_state("the prior's mean", mean), covariance
        self.members = None if members is None else as_state("members", members)
        shapes = jax.tree.map(jnp.shape, self.mean)
        if members is not None and jax.tree.map(lambda x: x.shape[1:], self.members) != shapes:
            raise ValueError(f"members must be states of shape {shapes} on a leading axis")

    def sample(self, key: Array, count: int) -> PyTree:
        """Independent draws, on a leading axis."""
        noise = self.covariance.prepare(self.mean).sample(key, count)
        return Layout(self.mean).unflatten(flatten(self.mean) + noise)


class Problem(eqx.Module):
    """A method's view of the run, in which states are flat vectors of length n."""

    model: Model
    prior: Gaussian
    model_error: Covariance | None
    key: Array | None
    layout: Layout
    mesh: Mesh | None = eqx.field(static=True)
    scales: Any = None  # `spread.Scales`, in the run of a method that watches its spread

    @property
    def mean(self) -> Array:
        return flatten(self.prior.mean)

    @property
    def covariance(self) -> Covariance:
        return self.prior.covariance

    def prepared(self) -> Self:
        """With the covariances sized and factored, once, outside the loop over cycles."""
        like, Q = self.prior.mean, self.model_error
        prior = replace(self.prior, covariance=self.covariance.prepare(like))
        return replace(self, prior=prior, model_error=None if Q is None else Q.prepare(like))

    def step(self, state: Array, k: Array) -> Array:
        """The model, without noise: (n,) -> (n,)."""
        return flatten(checked_step(self.model, self.layout.unflatten(state), k))

    def step_members(self, members: Array, k: Array) -> Array:
        """The model, then any noise from Q: (N, n) -> (N, n), with members across devices."""
        members = jax.vmap(self.step, (0, None))(self.shard(members, 0), k)
        if self.model_error is not None:
            key = jax.random.fold_in(self._stream(_MODEL_ERROR), k)
            members += self.model_error.sample(key, len(members)).astype(members.dtype)
        return self.shard(members, 0)

    def first_members(self, count: int, change: ChangeOfVariable | None = None) -> Array:
        """The prior's own members, or draws centered on its mean: (count, n).

        With a `change` of variable, the draws are of the analysis variable.
        """
        if self.prior.members is not None:
            members = jax.vmap(flatten)(self.prior.members).astype(self.layout.dtype)
            if len(members) != count:
                raise ValueError(
                    f"the prior has {len(members)} members, but the method has {count}"
                )
            return self.shard(members, 0)
        noise = self.shard(self.covariance.sample(self._stream(_PRIOR), count), 0)
        noise = (noise - noise.mean(axis=0)).astype(self.layout.dtype)
        return to_state(change, to_analysis(change, self.mean, self.layout) + noise, self.layout)

    def cycle_key(self, step: Array) -> Array:
        """A key from the step number alone, so that a split run equals an unsplit one."""
        return jax.random.fold_in(self._stream(_CYCLE), step)

    def shard(self, array: Array, axis: int) -> Array:
        """Spread one axis over the devices, if the run has several."""
        if self.mesh is None:
            return array
        size, devices = array.shape[axis], self.mesh.size
        if size % devices:
            below = size - size % devices
            sizes = " or ".join(str(fit) for fit in (below, below + devices) if fit)
            raise ValueError(
                f"{size} members or variables do not divide among {devices} devices: use {sizes}"
            )
        spec = PartitionSpec(*[None] * (axis % array.ndim), AXIS)
        return jax.lax.with_sharding_constraint(array, NamedSharding(self.mesh, spec))

    def _stream(self, stream: int) -> Array:
        if self.key is None:
            raise ValueError(
                "this method draws random numbers: pass key=jax.random.key(0) to assimilate"
            )
        return jax.random.fold_in(self.key, stream)


def make_mesh(devices: int | Sequence[Any] | None) -> Mesh | None:
    """A line of the given devices, or of the first so many."""
    if devices is None:
        return None
    if not isinstance(devices, Sequence | np.ndarray):
        wanted, present = count("devices", devices), jax.devices()
        if wanted > len(present):
            raise ValueError(
                f"{wanted} devices were asked for, but JAX has {len(present)} "
                f"({present[0].platform}); JAX_NUM_CPU_DEVICES={wanted} splits a CPU for testing"
            )
        devices = present[:wanted]
    return Mesh(np.array(devices).ravel(), (AXIS,))
