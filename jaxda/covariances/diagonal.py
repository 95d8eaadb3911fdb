"""Uncorrelated errors."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxda.covariances.base import Covariance
from jaxda.covariances.parts import dtype_of, per_component
from jaxda.linalg.functions import safe_sqrt
from jaxda.linalg.settings import is_list_of_numbers, positive
from jaxda.linalg.trees import PyTree, flatten, size_of


class Diagonal(Covariance):
    """C = diag(std^2), from either `std=` or `variance=`.

    The value is a scalar, a flat vector, or a pytree like the state whose leaves are scalars or
    shaped like the state's, with any axis of size 1. A component may be 0, for something known
    exactly; all may not.
    """

    std: PyTree

    def __init__(self, *, std: PyTree = None, variance: PyTree = None) -> None:
        if (std is None) == (variance is None):
            raise TypeError("Diagonal takes exactly one of std= and variance=")
        name, value = ("std", std) if variance is None else ("variance", variance)
        value = jax.tree.map(
            lambda leaf: positive(name, leaf, or_zero=True), value, is_leaf=is_list_of_numbers
        )
        with jax.ensure_compile_time_eval():
            positive(name, jnp.max(flatten(value)))
            self.std = value if variance is None else jax.tree.map(safe_sqrt, value)

    @property
    def size(self) -> int:
        return size_of(self.std)

    def sqrt(self, control: Array) -> Array:
        return flatten(self.std).astype(control.dtype) * control

    def sqrt_transpose(self, vector: Array) -> Array:
        return self.sqrt(vector)

    def whiten(self, vector: Array) -> Array:
        return vector / flatten(self.std).astype(vector.dtype)

    def log_determinant(self) -> Array:
        return 2 * jnp.sum(jnp.log(jnp.abs(flatten(self.std))))

    def diagonal(self) -> Array:
        return flatten(self.std) ** 2

    def to_matrix(self) -> Array:
        return jnp.diag(self.diagonal())

    def prepare(self, like: PyTree) -> "Diagonal":
        std = per_component("a Diagonal covariance", self.std, like).astype(dtype_of(like))
        return eqx.tree_at(lambda covariance: covariance.std, self, std)
