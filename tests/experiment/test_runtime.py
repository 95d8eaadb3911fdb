"""What is optional because JAX does not promise it. A failure here breaks no run."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxda.cli.terminal import explained
from jaxda.runs import compilation

DAMAGED_CACHE = """
import jax, pathlib, warnings
from jaxda.runs import compilation

warnings.simplefilter("error")
compilation.use_compilation_cache()
jax.numpy.sin(1.0)
print(len([path.write_bytes(b"cut") for path in pathlib.Path("cache").iterdir()]))
jax.clear_caches()
jax.numpy.sin(1.0)
"""


def test_jax_still_tells_when_it_compiles():
    function = jax.jit(lambda x: 2 * x)
    with compilation.compilations() as first:
        function(np.ones(2))
    with compilation.compilations() as second:
        function(np.ones(2))
    assert sum(end - start for start, end in first) > 0 and not second


def test_a_jax_that_does_not_tell_is_no_error(monkeypatch):
    monkeypatch.delattr(jax.monitoring, "register_event_time_span_listener")
    with compilation.compilations() as spans:
        jax.jit(lambda x: 3 * x)(np.ones(2))
    assert not spans


def test_a_damaged_compilation_cache_is_passed_over_quietly():
    paths = {"PYTHONPATH": str(Path(__file__).parents[2]), "JAX_COMPILATION_CACHE_DIR": "cache"}
    entries = subprocess.check_output([sys.executable, "-c", DAMAGED_CACHE], env=os.environ | paths)
    assert int(entries) > 0


def test_a_device_that_runs_out_of_memory_gets_the_remedy():
    with pytest.raises(jax.errors.JaxRuntimeError) as caught:
        jnp.zeros((2**25, 2**25)).block_until_ready()
    assert "fewer members" in explained(caught.value)
