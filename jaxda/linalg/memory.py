"""The refusal of work that cannot fit, before any of it is begun."""

import os

import jax
import numpy as np
from jax.typing import DTypeLike


def require_memory(what: str, numbers: float, dtype: DTypeLike, remedy: str) -> None:
    """Refuse to hold so many floating-point numbers, if the device cannot."""
    needed, present = numbers * np.dtype(dtype).itemsize, _memory()
    if needed > present:
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, but the device has "
            f"{present / 1e9:,.1f} GB: {remedy}"
        )


def _memory() -> float:
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    if not hasattr(os, "sysconf"):
        return 64e9
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
