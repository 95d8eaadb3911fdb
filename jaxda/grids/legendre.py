"""Associated Legendre functions and their recurrences, on the host.

P[m, n] has order m and degree n, is zero for n < m, and has no Condon-Shortley sign. It is scaled
so that P cos(m lambda) and P sin(m lambda) have a mean square of 1 over the sphere.
"""

import numpy as np


def couplings(orders: int, degrees: int) -> np.ndarray:
    """e[m, n] in mu P[n] = e[n + 1] P[n + 1] + e[n] P[n - 1], with mu the sine of latitude."""
    m, n = np.ogrid[:orders, :degrees]
    return np.sqrt(np.maximum(n**2 - m**2, 0) / np.abs(4 * n**2 - 1))


def legendre(orders: int, degrees: int, latitudes: np.ndarray) -> np.ndarray:
    """P, (orders, degrees, latitudes), at latitudes in radians, which may go on over the pole."""
    mu, cosine, e = np.sin(latitudes), np.cos(latitudes), couplings(orders, degrees)[..., None]
    P = np.zeros((orders, degrees, len(latitudes)))
    P[0, 0] = 1
    for n in range(1, degrees):
        below = e[:n, n - 1] * P[:n, max(n - 2, 0)]
        P[:n, n] = (mu * P[:n, n - 1] - below) / e[:n, n]
        if n < orders:
            P[n, n] = np.sqrt(3 if n == 1 else 1 + 0.5 / n) * cosine * P[n - 1, n - 1]
    return P


def recurrences(orders: int, degrees: int) -> tuple[np.ndarray, np.ndarray]:
    """The operators mu and (1 - mu^2) d/dmu on coefficients, both (orders, degrees, degrees)."""
    e, n = couplings(orders, degrees)[:, :, None], np.arange(degrees)
    up = e * np.eye(degrees, k=-1)
    down = up.transpose(0, 2, 1)
    return up + down, (n + 1) * down - n * up


def waves(orders: int, longitudes: np.ndarray) -> np.ndarray:
    """cos(m lambda) and sin(m lambda), (2, orders, longitudes), at longitudes in radians."""
    angles = np.outer(np.arange(orders), longitudes)
    return np.stack([np.cos(angles), np.sin(angles)])
