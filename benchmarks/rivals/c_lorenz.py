"""Builds and calls the hand-written C adjoint. Needs a C compiler."""

import ctypes
import os
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np


def cost_and_gradient(
    background: np.ndarray, std: float, values: np.ndarray, every: int
) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    """control -> J and its gradient, for Lorenz-96 with F = 8, dt = 0.05 and R = I."""
    with tempfile.TemporaryDirectory() as folder:
        library, source = Path(folder) / "lorenz96.so", Path(__file__).with_name("lorenz96.c")
        flags = ["-O3", "-march=native", "-fopenmp-simd", "-shared", "-fPIC"]
        subprocess.run([os.environ.get("CC", "cc"), *flags, source, "-o", library], check=True)
        function = ctypes.CDLL(str(library)).cost_and_gradient
    array = np.ctypeslib.ndpointer(np.float64, flags="C")
    function.argtypes = [ctypes.c_long] * 3 + [ctypes.c_double] * 3 + [array] * 5
    function.restype = ctypes.c_double
    size, steps = len(background), every * len(values)
    work, gradient = np.empty((4 * steps + 5) * (size + 4)), np.empty(size)

    def run(control: np.ndarray) -> tuple[float, np.ndarray]:
        arrays = background, control, values, gradient, work
        return function(size, steps, every, 0.05, 8.0, std, *arrays), gradient

    return run
