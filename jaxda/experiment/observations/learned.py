"""What is learned of a type's operator: the user's own module, and a network's correction."""

from typing import Any, NamedTuple

import jax

from jaxda.config.components import about
from jaxda.experiment.observations.bias import build_predictor
from jaxda.experiment.observations.operators import AtReports
from jaxda.experiment.observations.sources import Source
from jaxda.experiment.user_code import users_network
from jaxda.io.names import as_list
from jaxda.linalg.trees import PyTree, named, replace
from jaxda.observations import LearnedOperator


class LearnedParts(NamedTuple):
    """A twin's simulated reports know nothing of them."""

    own: AtReports | None = None
    correction: LearnedOperator | None = None

    def around(self, operator: Any) -> Any:
        """The operator of some reports, with these parts in it."""
        if self.own is not None:
            operator = jax.tree.map(
                lambda node: self.own if _is_own(node) else node, operator, is_leaf=_is_own
            )
        return operator if self.correction is None else replace(self.correction, operator=operator)


def own_operator(source: Source) -> str | None:
    """The dotted name of the user's operator within that of a type, if it has one."""
    if source.network.operator is None:
        return None
    (name,) = (x for x, node in named(example(source).operator, _is_own).items() if _is_own(node))
    is_corrected = source.network.section.correction is not None
    return ".".join(filter(None, ["operator" * is_corrected, name]))


def example(source: Source) -> Any:
    """The type at its first time."""
    steps = source.steps[:1] if source.steps.size else source.steps.sum(keepdims=True)
    return source.network.observations(steps, source.example()).types[0]


def operator_correction(source: Source, operator: Any, states: PyTree, context: PyTree) -> Any:
    """It is scaled by the `states`, each at the time of a row of the `context`."""
    network, where = source.network, f"{source.network.where}.correction"
    section, key = network.section.correction, jax.random.key(network.context.config.seed)
    assert section is not None
    predictors = []
    for number, setting in enumerate(as_list(section.predictors)):
        with about(at := f"{where}.predictors.{number}"):
            arguments = network.context.space, network.section, setting, at, source.example()
            predictors.append(build_predictor(*arguments)[1])
    options: dict[str, Any] = {"key": key, "width": section.width, "depth": section.depth}
    if section.network is not None:
        sizes = {"key": key, "inputs": 1 + len(predictors), "outputs": 1}
        options = {"network": users_network(section.network, f"{where}.network", **sizes)}
    with about(where):
        return LearnedOperator(operator, predictors, states=states, context=context, **options)


def _is_own(node: Any) -> bool:
    return isinstance(node, AtReports)
