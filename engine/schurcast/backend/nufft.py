"""Tables of the type-1 non-uniform FFT, with a Kaiser-Bessel window.

A window of 16 cells on a mesh 1.6 times the block gives sums to about 1e-13 of their norm.
`tests/test_kernels.py` holds them to that against direct sums.
"""

from functools import cache, lru_cache

import numpy as np

from .arrays import Floats

# As in kernels/spreading.cuh.
WIDTH = 16
BEFORE = WIDTH // 2 - 1
COEFFICIENTS = 14

SMALLEST_MESH = 64
_OVERSAMPLING = 1.6
_SHAPE = np.pi * np.sqrt((WIDTH * (1 - 0.5 / _OVERSAMPLING)) ** 2 - 0.8)


def block_bins(mesh: int) -> int:
    """The frequencies that one FFT of this size yields."""
    return mesh * 5 // 8


@cache
def window_polynomial() -> Floats:
    """(COEFFICIENTS, WIDTH), highest power first, in z = 2 * (x - floor(x)) - 1."""
    z = np.cos(np.pi * (np.arange(4 * COEFFICIENTS) + 0.5) / (4 * COEFFICIENTS))
    distance = np.arange(WIDTH) - BEFORE - (z[:, None] + 1) / 2
    window = np.i0(_SHAPE * np.sqrt(1 - (2 * distance / WIDTH) ** 2)) / np.i0(_SHAPE)
    return np.ascontiguousarray(np.polyfit(z, window, COEFFICIENTS - 1))


@lru_cache(maxsize=16)
def correction(mesh: int) -> Floats:
    """1 / the window's Fourier transform at the modes -block / 2 .. block / 2 - 1."""
    block = block_bins(mesh)
    mode = np.arange(block) - block // 2
    root = np.sqrt(_SHAPE**2 - (np.pi * WIDTH * mode / mesh) ** 2)
    return np.i0(_SHAPE) * root / (WIDTH * np.sinh(root))
