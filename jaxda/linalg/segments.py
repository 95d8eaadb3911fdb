"""Stretches of a linear-Gaussian model, which join associatively (Sarkka and Garcia-Fernandez)."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxda.linalg.factors import compress
from jaxda.linalg.small import small_cholesky
from jaxda.linalg.trees import matmul

_BLOCK = 16


class Segment(NamedTuple):
    """What the observations of a stretch of time say, given the state x at its start.

    The state at its end is N(A x + b, C). The observations amount to n + 1 `rows` [Z | z], which
    say z = Z x + N(0, I); that keeps twice the digits of an information matrix. Each array has a
    leading axis of segments, and b is (segments, n, 1).
    """

    A: Array
    b: Array
    C: Array
    rows: Array

    @classmethod
    def forecast(cls, M: Array, noise: Array) -> Self:
        zero = jnp.zeros_like(M)
        return cls(M, zero[..., :1], noise, jnp.pad(zero, ((0, 0), (0, 1), (0, 1))))

    @classmethod
    def gaussian(cls, covariance: Array) -> Self:
        """Of mean zero, whatever came before."""
        return cls.forecast(jnp.zeros_like(covariance), covariance)

    @classmethod
    def observation(cls, rows: Array) -> Self:
        """From any number of rows."""
        count, m, n = len(rows), rows.shape[1], rows.shape[2] - 1
        zero = jnp.zeros((count, n, n), rows.dtype)
        rows = jax.vmap(compress)(jnp.pad(rows, ((0, 0), (0, max(n + 1 - m, 0)), (0, 0))))
        return cls.forecast(zero + jnp.eye(n, dtype=rows.dtype), zero)._replace(rows=rows)

    def moved(self, shift: Array) -> Self:
        return self._replace(b=self.b + shift[..., None])

    def then(self, later: Self) -> Self:
        Z, z = later.rows[..., :-1], later.rows[..., -1:]
        CZt = matmul(self.C, Z.mT)
        whiten = small_cholesky(matmul(Z, CZt) + jnp.eye(Z.shape[1], dtype=Z.dtype))[1]
        seen = matmul(whiten, jnp.concatenate([matmul(Z, self.A), z - matmul(Z, self.b)], axis=2))
        spread = matmul(CZt, whiten.mT)
        K, change = matmul(spread, whiten), matmul(spread, seen)
        half = self.C - matmul(K, CZt.mT)
        C = matmul(later.A, half - matmul(matmul(half, Z.mT) - K, K.mT), later.A.mT)  # Joseph's
        return type(self)(
            matmul(later.A, self.A - change[..., :-1]),
            matmul(later.A, self.b + change[..., -1:]) + later.b,
            (C + C.mT) / 2 + later.C,
            jax.vmap(compress)(jnp.concatenate([seen, self.rows], axis=1)),
        )


def joined(segments: Segment, *, reverse: bool = False) -> Segment:
    """Each segment, with all before it; or in `reverse`, with all after it."""
    if not reverse:
        return _prefixes(Segment.then, segments)
    flipped = jax.tree.map(lambda x: x[::-1], segments)
    return jax.tree.map(lambda x: x[::-1], _prefixes(lambda a, b: b.then(a), flipped))


def _prefixes(join: Callable[[Segment, Segment], Segment], segments: Segment) -> Segment:
    """An associative scan, within all blocks at once and then among them.

    Its depth is logarithmic, as that of `lax.associative_scan` is. That one joins pairs, and so
    compiles four times as many copies of `join`.
    """
    length, n = segments.A.shape[:2]
    blocks = -(-length // _BLOCK)
    width, zero = -(-length // blocks), jnp.zeros((blocks, n, n), segments.A.dtype)
    nothing = Segment.forecast(zero + jnp.eye(n, dtype=zero.dtype), zero)

    def cut(x: Array) -> Array:
        padded = jnp.pad(x, ((0, blocks * width - length), (0, 0), (0, 0)))
        return padded.reshape(blocks, width, *x.shape[1:]).swapaxes(0, 1)

    totals, within = jax.lax.scan(
        lambda a, b: (join(a, b),) * 2, nothing, jax.tree.map(cut, segments)
    )
    within = jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:])[:length], within)
    if blocks == 1:
        return within

    def before_each(none: Array, totals: Array) -> Array:
        return jnp.repeat(jnp.concatenate([none[:1], totals[:-1]]), width, axis=0)[:length]

    return join(jax.tree.map(before_each, nothing, _prefixes(join, totals)), within)
