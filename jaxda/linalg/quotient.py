"""Division whose derivative stays within the range of float32."""

import jax
from jax import Array


@jax.custom_jvp
def quotient(a: Array, b: Array) -> Array:
    """a / b. JAX's own derivative squares b, which may overflow where the result would not."""
    return a / b


@quotient.defjvp
def _quotient_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    ratio = quotient(*primals)
    return ratio, (tangents[0] - ratio * tangents[1]) / primals[1]
