"""What every covariance can do."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxda.linalg.trees import PyTree, cast, flatten, size_of


class Covariance(eqx.Module):
    """A covariance C = L L^T as an operator on flat vectors, in `ravel_pytree` order.

    A subclass gives `size` and `sqrt`; the rest follows from them, and is overridden where there
    is a cheaper way. Results have the dtype of the vector passed in.
    """

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """n, the length of the vectors that C acts on."""

    @property
    def control_size(self) -> int:
        """p, the number of columns of L."""
        return self.size

    @property
    def dtype(self) -> jnp.dtype:
        """The dtype of what is returned without an input: variances, matrices and samples."""
        leaves = [leaf for leaf in jax.tree.leaves(self) if eqx.is_inexact_array(leaf)]
        return jnp.result_type(*leaves, float)

    @abc.abstractmethod
    def sqrt(self, control: Array) -> Array:
        """L v: (p,) -> (n,)."""

    def sqrt_transpose(self, vector: Array) -> Array:
        """L^T x: (n,) -> (p,)."""
        _, transpose = jax.vjp(self.sqrt, jnp.zeros(self.control_size, vector.dtype))
        return transpose(vector)[0]

    def apply(self, vector: Array) -> Array:
        """C x: (n,) -> (n,)."""
        return self.sqrt(self.sqrt_transpose(vector))

    def whiten(self, vector: Array) -> Array:
        """L^-1 x: (n,) -> (n,), whose squared norm is x^T C^-1 x."""
        raise NotImplementedError(self._no_inverse())

    def log_determinant(self) -> Array:
        raise NotImplementedError(self._no_inverse())

    def diagonal(self) -> Array:
        """The variances, (n,). This default costs one `sqrt_transpose` for each."""

        def variance(index: Array) -> Array:
            unit = jnp.zeros(self.size, self.dtype).at[index].set(1)
            return jnp.sum(self.sqrt_transpose(unit) ** 2)

        return jax.lax.map(variance, jnp.arange(self.size), batch_size=32)

    def to_matrix(self) -> Array:
        """C itself, (n, n)."""
        return jax.vmap(self.apply)(jnp.eye(self.size, dtype=self.dtype))

    def sample(self, key: Array, count: int) -> Array:
        """Draws from N(0, C), (count, n)."""
        return jax.vmap(self.sqrt)(jax.random.normal(key, (count, self.control_size), self.dtype))

    def prepare(self, like: PyTree) -> "Covariance":
        """The same covariance for vectors like `flatten(like)`, ready to be applied many times.

        It checks the size and takes the dtype. A subclass extends this to do once, outside any
        loop, the work that depends on its parameters alone, such as a factorization.
        """
        if self.size != size_of(like):
            raise ValueError(
                f"this {type(self).__name__} covariance is over {self.size} values, but the vector "
                f"that it describes has {size_of(like)}: build it for that size"
            )
        return cast(self, jax.eval_shape(flatten, like).dtype)

    def _no_inverse(self) -> str:
        return (
            f"a {type(self).__name__} covariance has no inverse: use a method that works in the "
            "control variable, or Dense(covariance.to_matrix()) if it is small and of full rank"
        )
