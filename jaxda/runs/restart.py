"""What a run stores after each chunk, and how any later release goes on from it."""

import dataclasses
from typing import Any

import jax

from jaxda.arguments.hosts import to_host
from jaxda.experiment.model import two_scale_truth
from jaxda.experiment.parts import Experiment
from jaxda.learning.software import continued
from jaxda.runs.chunks import Carry, first_carry
from jaxda.runs.folder import Folder, earlier_run


def stored(carry: Carry) -> dict[str, Any]:
    """Leaves by position, so that no name of a class or field is part of the format."""
    return {
        f"{name}.{i}": leaf
        for name, tree in to_host(carry)._asdict().items()
        for i, leaf in enumerate(jax.tree.leaves(tree))
    }


def restored(
    experiment: Experiment, folder: Folder, state: dict[str, Any] | None
) -> tuple[Experiment, Carry, int]:
    """The experiment cut as the folder's run was, what to go on from, and the chunks done."""
    like = first_carry(experiment)
    if state is None:
        return experiment, like, 0

    def leaves(name: str) -> list[Any]:
        return [state[f"{name}.{i}"] for i in range(sum(k.startswith(f"{name}.") for k in state))]

    def steps(index: int) -> list[int]:
        return next(folder.chunks([index], "steps"))[""].tolist()

    trees = [
        jax.tree.unflatten(jax.tree.structure(getattr(like, name)), leaves(name))
        for name in Carry._fields[1:]
    ]
    carry, done = Carry(leaves("method"), *trees), int(state["chunks"])
    # Another release may choose other sizes of chunks.
    schedule = dataclasses.replace(experiment.schedule, per_chunk=len(steps(0)))
    if done > (first := schedule.analysis_chunks):
        schedule = dataclasses.replace(schedule, per_forecast_chunk=len(steps(first)))
    last, used = steps(done - 1), (earlier_run(folder.path) or folder.run)["software"]
    if done > len(schedule) or schedule.chunk(done - 1)[2].tolist() != last:
        problem = "the config now gives other cycles"
    elif experiment.truth and not two_scale_truth.passes(
        experiment.truth.model, last[-1], carry.truth
    ):
        problem = "round-off now gives its twin another truth"
    else:
        folder.run["software"] = continued("run", *used, *folder.run["software"])
        return dataclasses.replace(experiment, schedule=schedule), carry, done
    raise ValueError(
        f"cannot resume the run in {folder.path}, since {problem}: go on with "
        f"{used[0]}, or start again with --overwrite"
    )
