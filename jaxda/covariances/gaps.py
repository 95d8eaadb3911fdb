"""Gaps in a covariance: R may hold anything where values are missing, but B and Q may not."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxda.arguments.settings import is_concrete
from jaxda.covariances.base import Covariance
from jaxda.covariances.dense import Dense
from jaxda.covariances.diagonal import Diagonal
from jaxda.covariances.varying import Varying, known_covariances
from jaxda.linalg.trees import PyTree, replace, stop_gradient


def require_complete(name: str, covariance: Covariance) -> None:
    """Refuse a covariance with a gap in any of its parts, wherever their values are known."""
    for part in _parts(covariance):
        part._require_complete(name)
    for k, each in known_covariances(covariance):
        require_complete(f"{name} at step {k}", each)


def has_gaps(covariance: Covariance) -> bool:
    return any(is_concrete(part) and part._has_gaps() for part in _parts(covariance))


def variances(covariance: Covariance, like: PyTree) -> np.ndarray:
    """The diagonal of a concrete covariance over vectors `like`, not finite in its gaps."""
    with jax.ensure_compile_time_eval():
        return np.asarray(_variances(covariance, like))


def matrix_with_gaps(covariance: Covariance, like: Array) -> Array:
    """The matrix, in which a part's NaN stays within its row and out of the other derivatives."""
    if isinstance(covariance, Dense):
        return covariance.to_matrix()
    if not _parts(covariance):
        return covariance.prepare(like).to_matrix()

    def closed(part: Any) -> Any:
        if isinstance(part, Diagonal):
            return jax.tree.map(lambda std: jnp.where(jnp.isfinite(std), std, 1), part)
        if isinstance(part, Dense):
            identity = jnp.eye(part.size, dtype=part.matrix.dtype)
            return replace(part, matrix=jnp.where(jnp.isfinite(part.matrix), part.matrix, identity))
        return part

    matrix = jax.tree.map(closed, covariance, is_leaf=_is_part).prepare(like).to_matrix()
    is_known = jnp.isfinite(stop_gradient(covariance).prepare(like).diagonal())
    return jnp.where(is_known[:, None], matrix, jnp.nan)


@eqx.filter_jit
def _variances(covariance: Covariance, like: PyTree) -> Array:
    def marked(part: Any) -> Any:
        if not isinstance(part, Diagonal):
            return part
        return jax.tree.map(lambda std: jnp.where(std < 0, jnp.nan, std), part)

    return jax.tree.map(marked, covariance, is_leaf=_is_part).prepare(like).diagonal()


def _is_part(node: Any) -> bool:
    return isinstance(node, Diagonal | Dense)


def _parts(covariance: Covariance) -> list[Diagonal | Dense]:
    """Those of a `Varying` count only once `at` has picked them."""
    nodes = jax.tree.leaves(covariance, lambda node: _is_part(node) or isinstance(node, Varying))
    return list(filter(_is_part, nodes))
