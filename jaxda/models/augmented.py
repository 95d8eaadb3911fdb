"""Parameters as part of the state, so that any method estimates both."""

from collections.abc import Callable

import equinox as eqx
from jax import Array

from jaxda.linalg.trees import PyTree, as_module
from jaxda.models.rollout import Model


class Augmented(eqx.Module):
    """The model of {"state": x, "parameters": p}: x follows `make_model(p)`, and p stays.

        Augmented(lambda p: Lorenz96(forcing=p))

    p is any pytree. To keep a parameter positive, estimate its logarithm. The prior, Q and the
    observation operator are over the whole dict: a filter learns p from its covariance with x, and
    4D-Var takes p as part of its control. Q on p makes it a random walk.
    """

    make_model: Callable[[PyTree], Model]

    def __init__(self, make_model: Callable[[PyTree], Model]) -> None:
        if not callable(make_model):
            raise TypeError("Augmented needs a function from the parameters to a model")
        self.make_model = as_module(make_model)

    def __call__(self, state: dict[str, PyTree], k: Array) -> dict[str, PyTree]:
        if not isinstance(state, dict) or set(state) != {"parameters", "state"}:
            raise ValueError(
                'the state of an Augmented model is {"state": x, "parameters": p}: give the prior '
                "such a mean"
            )
        model = self.make_model(state["parameters"])
        return {"parameters": state["parameters"], "state": model(state["state"], k)}
