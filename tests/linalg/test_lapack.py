import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxda.linalg import lapack


@pytest.mark.parametrize("name", ["cholesky", "qr", "svd"])
def test_a_matrix_from_an_fft_can_be_factored(name):
    def matrix(xp, gain):
        return xp.fft.irfft(gain * xp.fft.rfft(xp.eye(12)))

    gain = np.arange(1.0, 8)
    found = jax.jit(lambda gain: getattr(lapack, name)(matrix(jnp, gain)))(gain)
    expected = getattr(np.linalg, name)(matrix(np, gain))
    np.testing.assert_allclose(np.abs(found[1]), np.abs(expected[1]), atol=1e-12)
