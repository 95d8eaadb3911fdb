"""The memory of a gradient through `assimilate`, against the number of cycles.

    python -m benchmarks.gradient_memory

The gradient is that of an ETKF's likelihood in the forcing, for Lorenz-96 with 1,000 variables, 20
members and 10 observations a cycle. Memory is the compiled program's temporary storage, as XLA
reports it, so nothing has to run.
"""

import time

import jax
import numpy as np

import jaxda
from jaxda.covariances import Diagonal


def megabytes(cycles: int, checkpoint: str) -> float:
    def likelihood(forcing: jax.Array, values: jax.Array) -> jax.Array:
        return jaxda.assimilate(
            jaxda.ETKF(members=20),
            jaxda.models.Lorenz96(1000, forcing=forcing),
            jaxda.Observations(
                values, np.arange(1, cycles + 1), lambda x: x[::100], error=Diagonal(std=1.0)
            ),
            jaxda.Gaussian(np.zeros(1000), Diagonal(std=1.0)),
            key=jax.random.key(0),
            save=(),
            checkpoint=checkpoint,
        ).log_likelihood

    compiled = jax.jit(jax.grad(likelihood)).lower(8.0, np.zeros((cycles, 10))).compile()
    return compiled.memory_analysis().temp_size_in_bytes / 1e6


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    lengths, wall, cpu = (400, 25600), time.perf_counter(), time.process_time()
    print(f"{'MB at cycles':12}" + "".join(f"{n:>10,}" for n in lengths) + "  exponent")
    for checkpoint in ("step", "sqrt"):
        sizes = [megabytes(cycles, checkpoint) for cycles in lengths]
        exponent = np.log(sizes[-1] / sizes[-2]) / np.log(lengths[-1] / lengths[-2])
        print(f"{checkpoint:12}" + "".join(f"{x:10,.1f}" for x in sizes) + f"{exponent:10.2f}")
    print(f"{time.perf_counter() - wall:.0f} s, {time.process_time() - cpu:.0f} s of CPU")


if __name__ == "__main__":
    main()
