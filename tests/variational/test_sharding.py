"""4D-Var on four CPU devices, in a process of its own, since JAX fixes their number at start."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import jaxda
from jaxda.covariances import Diagonal

SIZE = 4096


def measure():
    jax.config.update("jax_enable_x64", True)
    rng, model = np.random.default_rng(0), jaxda.models.Lorenz96(SIZE)
    prior = jaxda.Gaussian(rng.normal(size=SIZE), Diagonal(std=0.5))
    observations = jaxda.Observations(
        rng.normal(size=(2, SIZE // 4)), [4, 8], lambda x: x[::4], error=Diagonal(std=1.0)
    )
    method = jaxda.FourDVar(window=8, minimizer=jaxda.LBFGS(max_iterations=5))
    memory, analyses = [], []
    for devices in (None, 4):

        def run(observations, prior, devices=devices):
            return jaxda.assimilate(method, model, observations, prior, devices=devices).analysis

        compiled = jax.jit(run).lower(observations, prior).compile()
        memory.append(compiled.memory_analysis().temp_size_in_bytes)
        analyses.append(np.asarray(compiled(observations, prior)))
    return {"memory": memory, "difference": np.abs(analyses[0] - analyses[1]).max()}


def test_the_state_spreads_over_the_devices():
    environment = {"JAX_NUM_CPU_DEVICES": "4", "PYTHONPATH": str(Path(__file__).parents[2])}
    found = json.loads(
        subprocess.check_output([sys.executable, __file__], env=os.environ | environment)
    )
    assert found["difference"] < 1e-11
    assert found["memory"][1] < 0.35 * found["memory"][0]


if __name__ == "__main__":
    print(json.dumps(measure()))
