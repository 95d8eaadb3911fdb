"""Stencil models on a ring, laid out so that XLA vectorizes them in both modes.

A cyclic shift compiles to a branch in the inner loop. So the state gets its halo once a step, wide
enough for all the stages, and every shift is a slice. JAX would transpose those slices into pads,
which branch again. So the transposed step is arranged in slices too, around `jax.vjp` of the
pointwise tendency.
"""

import abc
import functools
import itertools
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxda.linalg.settings import require_shape
from jaxda.linalg.transposed import with_transpose
from jaxda.linalg.trees import cast
from jaxda.models.integrators import Continuous


class _Haloed(NamedTuple):
    """Values at the points -left, ..., size + right - 1 of a ring."""

    values: Array
    left: int
    right: int

    @classmethod
    def wrap(cls, x: Array, left: int, right: int) -> "_Haloed":
        if max(left, right) > len(x):
            return cls(jnp.pad(x, (left, right), mode="wrap"), left, right)
        return cls(_stored(jnp.concatenate([x[len(x) - left :], x, x[:right]])), left, right)

    def cut(self, left: int, right: int, shift: int = 0) -> Array:
        """x[i + shift], over a narrower halo."""
        return self.values[self.left - left + shift : len(self.values) - self.right + right + shift]


def _stored(x: Array) -> Array:
    """Keep XLA from computing x again for each shifted use of it."""
    return jax.lax.optimization_barrier(x)


class RingModel(Continuous):
    """dx_i/dt = local_tendency((x_(i + offset) for each of `offsets`), t), for x of shape (size,).

    A subclass sets `offsets`, `size`, `dt` and `integrator`, and gives `local_tendency`, which must
    act point by point. Its parameters are fields: scalars, or (size,) for one value a point. This
    is several times faster than an `ODE` written with `jnp.roll`, most of all in its adjoint.
    """

    size: int = eqx.field(static=True)
    offsets: eqx.AbstractClassVar[tuple[int, ...]]

    @abc.abstractmethod
    def local_tendency(self, neighbors: tuple[Array, ...], time: Array) -> Array: ...

    def tendency(self, state: Array, time: Array) -> Array:
        x = _Haloed.wrap(self._checked(state), *self._reach)
        return self.local_tendency(self._neighbors(x, 0, 0), time)

    def __call__(self, state: Array, k: ArrayLike) -> Array:
        state = self._checked(state)
        model = cast(self, state.dtype)
        return _step(state, (model, jnp.asarray(k * model.dt, state.dtype)))

    def _checked(self, state: Array) -> Array:
        name = f"the state of {type(self).__name__}(size={self.size})"
        return jnp.asarray(require_shape(name, state, (self.size,)), jnp.result_type(state, float))

    @property
    def _reach(self) -> tuple[int, int]:
        return -min(0, *self.offsets), max(0, *self.offsets)

    def _neighbors(self, x: _Haloed, left: int, right: int) -> tuple[Array, ...]:
        return tuple(x.cut(left, right, offset) for offset in self.offsets)

    def _over(self, left: int, right: int) -> Self:
        """With a halo on the parameters that vary along the ring."""

        def widen(leaf: Any) -> Any:
            varies = eqx.is_array(leaf) and leaf.shape == (self.size,)
            return _Haloed.wrap(leaf, left, right).values if varies else leaf

        return jax.tree.map(widen, self)

    def _stages(
        self, x: _Haloed, time: Array, rows: tuple[tuple[float, ...], ...]
    ) -> list[_Haloed]:
        """x + dt sum_j row[j] k_j for each row. Each stage uses up one reach of the halo."""
        (behind, ahead), states, slopes = self._reach, [x], []
        for before, row in itertools.pairwise(rows):
            halo = states[-1].left - behind, states[-1].right - ahead
            neighbors = self._neighbors(states[-1], *halo)
            slope = self._over(*halo).local_tendency(neighbors, time + sum(before) * self.dt)
            slopes.append(_Haloed(_stored(slope) if row is not rows[-1] else slope, *halo))
            change = sum(w * k.cut(*halo) for w, k in zip(row, slopes, strict=True) if w)
            states.append(_Haloed(x.cut(*halo) + self.dt * change, *halo))
        return states

    def _forward(self, state: Array, time: Array) -> Array:
        a, b = self.integrator.a, self.integrator.b
        x = _Haloed.wrap(state, *(len(b) * side for side in self._reach))
        return self._stages(x, time, (*a, b))[-1].values

    def _backward(self, state: Array, time: Array, sensitivity: Array) -> Array:
        """lambda + sum_i g_i, where g_i = f'(x_i)^T dt (b_i lambda + sum_j a[j][i] g_j)."""
        a, b, (behind, ahead) = self.integrator.a, self.integrator.b, self._reach
        width = len(b) * (behind + ahead)
        states = self._stages(_Haloed.wrap(state, width, width), time, a)
        incoming = _Haloed.wrap(sensitivity, len(b) * ahead, len(b) * behind)
        g: dict[int, _Haloed] = {}
        for i in reversed(range(len(b))):
            outer, inner = ((i + 1) * ahead, (i + 1) * behind), (i * ahead, i * behind)
            later = sum(a[j][i] * g[j].cut(*outer) for j in g if a[j][i])
            f = functools.partial(
                self._over(*outer).local_tendency, time=time + sum(a[i]) * self.dt
            )
            _, pull_back = jax.vjp(f, self._neighbors(states[i], *outer))
            (parts,) = pull_back(self.dt * (b[i] * incoming.cut(*outer) + later))
            pairs = zip(parts, self.offsets, strict=True)
            total: Any = sum(_Haloed(part, *outer).cut(*inner, -offset) for part, offset in pairs)
            g[i] = _Haloed(_stored(total) if i else total, *inner)
        return sensitivity + sum(each.cut(0, 0) for each in g.values())


@eqx.filter_custom_jvp
def _step(state: Array, setting: tuple[RingModel, Array]) -> Array:
    model, time = setting
    return model._forward(state, time)


@_step.def_jvp
def _step_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    if jax.tree.leaves(tangents[1]):  # the parameters vary too
        return eqx.filter_jvp(lambda x, s: s[0]._forward(x, s[1]), primals, tangents)
    arrays, rest = eqx.partition(primals, eqx.is_array)

    def tangent(point: Any, dx: Array) -> Array:
        x, (model, time) = eqx.combine(point, rest)
        return jax.jvp(lambda x: model._forward(x, time), (x,), (dx,))[1]

    def adjoint(point: Any, sensitivity: Array) -> Array:
        x, (model, time) = eqx.combine(point, rest)
        return model._backward(x, time, sensitivity)

    return _step(*primals), with_transpose(tangent, adjoint, arrays, tangents[0])
