"""Physics corrected by a neural network."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxda.arguments.layout import Layout
from jaxda.arguments.settings import choice, count, number, positive
from jaxda.linalg.trees import PyTree, as_module, cast, matmul, named
from jaxda.models.forced import Member, Wrapper, call
from jaxda.models.integrators import ODE, Continuous, displaced, moves, with_floats
from jaxda.models.networks import as_pytree, exposed
from jaxda.models.rollout import Model


class Hybrid(Wrapper):
    """A model plus a network, state -> correction, which is shaped like the state or flat.

    corrects: "tendency" integrates dx/dt = f(x, t) + network(x) by the scheme of a `Continuous`
              model. "step" is x -> physics(x, k) + network(x), for any model.

    The network runs in the state's dtype, whatever its own. Its activation functions are kept out
    of the leaves, so that the model passes through plain `jax.jit` and `jax.grad`. It may be a Flax
    NNX module, whose updates in place are seen, or a bound linen one. Leaves that are not floating
    are treated as in `ODE`.
    """

    physics: Model
    network: Callable[[PyTree], PyTree]
    corrects: str = eqx.field(static=True)

    def __init__(
        self, physics: Model, network: Callable[[PyTree], PyTree], *, corrects: str = "tendency"
    ) -> None:
        if not (callable(physics) and callable(network)):
            raise TypeError("Hybrid takes a model (state, k) -> state, then a network of the state")
        self.corrects = choice("corrects", corrects, ("tendency", "step"))
        if corrects == "tendency" and not isinstance(physics, Continuous):
            raise TypeError(
                f"a {type(physics).__name__} has no tendency to correct: build it with "
                'jaxda.models.ODE, or give corrects="step"'
            )
        self.physics = as_module(exposed(physics))
        self.network = as_pytree(network)

    @property
    def dt(self) -> Array:
        """The time step of the physics, if it has one."""
        return self.physics.dt  # type: ignore[attr-defined]

    def correction(self, state: PyTree) -> PyTree:
        """The network's output, shaped like the state."""
        state = with_floats(state)
        layout = Layout(state)
        output = cast(self.network, layout.dtype)(state)
        wanted = {name: leaf.shape for name, leaf in zip(layout.names, layout.active, strict=True)}
        given = {name: jnp.shape(leaf) for name, leaf in named(output).items()}
        given = {name: shape for name, shape in given.items() if name not in layout.passive_names}
        if given == wanted:
            return output
        if given != {"": (layout.size,)} or jnp.iscomplexobj(output):
            raise ValueError(
                f"the network must return the state's shape {wanted.get('', wanted)}, or "
                f"{layout.size} values in a flat array, not {given.get('', given)}"
            )
        return layout.without_passive(layout.unpack(output))

    def __call__(self, state: PyTree, k: Any, *extra: Any, member: Member | None = None) -> PyTree:
        if self.corrects == "step":
            advanced = call(self.physics, with_floats(state), k, *extra, member=member)
            return displaced(advanced, 1, self.correction(state))
        assert isinstance(self.physics, Continuous)
        return ODE(self._tendency, dt=self.dt, integrator=self.physics.integrator)(state, k)

    def _tendency(self, state: PyTree, time: Array) -> PyTree:
        def total(leaf: Array, known: Array | None, learned: Array) -> Array | None:
            if not moves(leaf, learned):
                return known
            return learned if known is None else known + learned

        assert isinstance(self.physics, Continuous)
        return jax.tree.map(
            total, state, self.physics.tendency(state, time), self.correction(state)
        )


class LocalMLP(eqx.Module):
    """One small network at every point of a ring, of the 2 `radius` + 1 values around that point.

    It has `depth` hidden layers of `width` tanh units, and acts along the last axis, of any size.
    Inputs are (x - center) / scale, and the output is multiplied by `output_scale`: give the
    typical sizes. The last layer starts at zero, so that a new `Hybrid` equals its physics.
    """

    weights: tuple[Array, ...]
    biases: tuple[Array, ...]
    center: Array
    scale: Array
    output_scale: Array

    def __init__(
        self,
        *,
        key: Array,
        radius: int = 2,
        width: int = 16,
        depth: int = 2,
        center: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        output_scale: ArrayLike = 1.0,
    ) -> None:
        sizes = [2 * count("radius", radius, least=0) + 1]
        sizes += [count("width", width)] * count("depth", depth, least=0)
        hidden = (
            jax.random.normal(jax.random.fold_in(key, i), shape) / shape[0] ** 0.5
            for i, shape in enumerate(zip(sizes, sizes[1:], strict=False))  # noqa: RUF007
        )
        self.weights = (*hidden, jnp.zeros((sizes[-1], 1)))
        self.biases = tuple(jnp.zeros(weight.shape[1]) for weight in self.weights)
        self.center, self.scale = number("center", center), positive("scale", scale)
        self.output_scale = positive("output_scale", output_scale)

    def __call__(self, state: Array) -> Array:
        if not eqx.is_array(state) or not state.ndim:
            raise ValueError("a LocalMLP takes one array, with the ring as its last axis")
        radius, x = len(self.weights[0]) // 2, (state - self.center) / self.scale
        x = jnp.stack([jnp.roll(x, -i, axis=-1) for i in range(-radius, radius + 1)], axis=-1)
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            x = jnp.tanh(matmul(x, weight) + bias)
        return self.output_scale * (matmul(x, self.weights[-1]) + self.biases[-1])[..., 0]
