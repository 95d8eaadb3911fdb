"""Arrays back from the devices of every host."""

from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxda.linalg.trees import PyTree


def to_host(tree: PyTree) -> PyTree:
    """NumPy copies, gathered from all hosts, which a later donation cannot spoil."""

    def fetch(leaf: Any) -> np.ndarray:
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            everywhere = NamedSharding(leaf.sharding.mesh, PartitionSpec())  # type: ignore[attr-defined]
            leaf = jax.jit(_same, out_shardings=everywhere)(leaf)
        return np.array(leaf)

    return jax.tree.map(fetch, tree)


def _same(array: jax.Array) -> jax.Array:
    return array
