"""Stretches of a linear-Gaussian model, which join associatively (Sarkka and Garcia-Fernandez)."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxda.linalg.factors import compress
from jaxda.linalg.small import small_cholesky
from jaxda.linalg.trees import matmul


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

    def join(first: Segment, second: Segment) -> Segment:
        if not len(first.A):
            return first
        return second.then(first) if reverse else first.then(second)

    return jax.lax.associative_scan(join, segments, reverse=reverse)
