"""Tables of the type-1 non-uniform FFT, with a Kaiser-Bessel window.

A window of 16 cells on a mesh 1.6 times the block gives each sum to within 2e-12 of
the summands' Euclidean norm. tests/backend/test_kernels.py holds them to that against direct sums.
"""

from functools import cache, lru_cache

import numpy as np

from schurcast.backend.constants import SPREAD_BEFORE, SPREAD_COEFFICIENTS, SPREAD_WIDTH
from schurcast.types import Floats

SMALLEST_MESH = 64
_OVERSAMPLING = 1.6
_SHAPE = np.pi * np.sqrt((SPREAD_WIDTH * (1 - 0.5 / _OVERSAMPLING)) ** 2 - 0.8)


def block_bins(mesh: int) -> int:
    """The frequencies that one FFT of this size yields."""
    return mesh * 5 // 8


@cache
def window_polynomial() -> Floats:
    """(SPREAD_COEFFICIENTS, SPREAD_WIDTH), highest power first, in z = 2 * (x - floor(x)) - 1."""
    z = np.cos(np.pi * (np.arange(4 * SPREAD_COEFFICIENTS) + 0.5) / (4 * SPREAD_COEFFICIENTS))
    distance = np.arange(SPREAD_WIDTH) - SPREAD_BEFORE - (z[:, None] + 1) / 2
    window = np.i0(_SHAPE * np.sqrt(1 - (2 * distance / SPREAD_WIDTH) ** 2)) / np.i0(_SHAPE)
    return np.ascontiguousarray(np.polyfit(z, window, SPREAD_COEFFICIENTS - 1))


@lru_cache(maxsize=16)
def correction(mesh: int) -> Floats:
    """1 / the window's Fourier transform at the modes -block / 2 .. block / 2 - 1."""
    block = block_bins(mesh)
    mode = np.arange(block) - block // 2
    root = np.sqrt(_SHAPE**2 - (np.pi * SPREAD_WIDTH * mode / mesh) ** 2)
    return np.i0(_SHAPE) * root / (SPREAD_WIDTH * np.sinh(root))
