import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from jaxda.models import KuramotoSivashinsky, advance

SIZE, LENGTH = 32, 22.0
X = 2 * np.pi * np.arange(SIZE) / SIZE
START = np.cos(X) * (1 + np.sin(X))


def test_steps_converge_at_fourth_order_to_a_stiff_solver():
    k = 2 * np.pi * np.fft.rfftfreq(SIZE, LENGTH / SIZE)

    def tendency(time, u):
        return np.fft.irfft((k**2 - k**4) * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u**2))

    exact = solve_ivp(tendency, (0, 2), START, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    coarse, fine = (
        np.abs(advance(KuramotoSivashinsky(SIZE, dt=2 / n, length=LENGTH), START, n) - exact).max()
        for n in (64, 128)
    )
    assert fine < 1e-7
    assert coarse / fine > 10


def test_viscosity_has_a_gradient_and_float32_is_kept():
    def energy(viscosity):
        return (KuramotoSivashinsky(SIZE, length=LENGTH, viscosity=viscosity)(START) ** 2).sum()

    both = jax.jit(jax.value_and_grad(energy))
    assert_allclose(both(1.0)[1], (both(1.00001)[0] - both(0.99999)[0]) / 2e-5, rtol=1e-6)
    step = jax.jit(lambda u: KuramotoSivashinsky(SIZE, length=LENGTH)(u))
    single = step(START.astype(np.float32))
    assert single.dtype == np.float32
    assert_allclose(single, step(START), atol=1e-5)
