"""Keeping XLA from fusing one stage of a time step into the next.

A stencil reads its input at several offsets, so XLA's CPU fusion computes a fused input several
times over, and that compounds from stage to stage. JAX 0.10 drops `optimization_barrier` before it
fuses, but it does respect a call that it was asked not to inline. The hint changes no value.
It is experimental in JAX, so the models run without it too, more slowly.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from jaxda.linalg.trees import PyTree

try:
    from jax.experimental.xla_metadata import set_xla_metadata

    HAS_HINT = True
except ImportError:
    HAS_HINT = False

SMALL_STATE = 32  # values; below this, the fewer kernels the better


def unfused(size: int, function: Callable[..., PyTree], *arguments: Any) -> PyTree:
    """function(*arguments), compiled apart from what surrounds it, for a state of `size` values."""
    if not HAS_HINT or size < SMALL_STATE or jax.default_backend() != "cpu":
        return function(*arguments)
    with set_xla_metadata(inlineable="false"):
        return _call(function, *arguments)


@eqx.filter_jit
def _call(function: Callable[..., PyTree], *arguments: Any) -> PyTree:
    with set_xla_metadata(inlineable="true"):
        return function(*arguments)
