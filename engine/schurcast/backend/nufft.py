"""Tables of the type-1 non-uniform FFT, with a Kaiser-Bessel window.

A window of 16 cells on a mesh 1.6 times the block gives each sum to within 2e-12 of
the summands' Euclidean norm. tests/backend/test_kernels.py holds them to that against direct sums.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from schurcast.backend.constants import (
    CELLS_PER_PEAK,
    SCREEN_COEFFICIENTS,
    SCREEN_WIDTH,
    SPREAD_COEFFICIENTS,
    SPREAD_WIDTH,
)
from schurcast.types import Array, Floats

SMALLEST_MESH = 64
_OVERSAMPLING = 1.6  # cells for each frequency: the inverse of block_bins' 5 / 8


def _shape(width: int) -> float:
    """The window's beta, by the rule of Beatty, Nishimura and Pauly (2005)."""
    return np.pi * np.sqrt((width * (1 - 0.5 / _OVERSAMPLING)) ** 2 - 0.8)


def block_bins(mesh: int) -> int:
    """The frequencies that one FFT of this size yields."""
    return mesh * 5 // 8


@cache
def window_polynomial(width: int = SPREAD_WIDTH, coefficients: int = SPREAD_COEFFICIENTS) -> Floats:
    """(coefficients, width), highest power first, in z = 2 * (x - floor(x)) - 1."""
    # A least-squares fit at Chebyshev's nodes is close to the best in the largest error.
    z = np.cos(np.pi * (np.arange(4 * coefficients) + 0.5) / (4 * coefficients))
    distance = np.arange(width) - (width // 2 - 1) - (z[:, None] + 1) / 2
    window = np.i0(_shape(width) * np.sqrt(1 - (2 * distance / width) ** 2)) / np.i0(_shape(width))
    return np.ascontiguousarray(np.polyfit(z, window, coefficients - 1))


def _inverse_transform(turns: Floats, width: int) -> Floats:
    """1 / the window's Fourier transform, at these turns per cell."""
    root = np.sqrt(_shape(width) ** 2 - (np.pi * width * turns) ** 2)
    return np.i0(_shape(width)) * root / (width * np.sinh(root))


@lru_cache(maxsize=16)
def correction(mesh: int, width: int = SPREAD_WIDTH) -> Floats:
    """What undoes the window at the modes -block / 2 .. block / 2 - 1."""
    block = block_bins(mesh)
    return _inverse_transform((np.arange(block) - block // 2) / mesh, width)


@cache
def _screen_polynomial() -> Array:
    """The screen's window, with a further row for table_gain in kernels/tables.cuh."""
    reach = np.cos(np.linspace(0, np.pi / 2, 4 * SCREEN_WIDTH))  # Chebyshev's nodes
    gain = _inverse_transform(reach / (2 * CELLS_PER_PEAK), SCREEN_WIDTH)
    window = window_polynomial(SCREEN_WIDTH, SCREEN_COEFFICIENTS)
    return np.vstack([window, np.polyfit(reach**2, gain, SCREEN_WIDTH - 1)]).astype(np.float32)


class Tables(NamedTuple):
    """What our own FFTs need: the fields of Plan in kernels/cpu/transform.hpp."""

    polynomial: Array
    twiddles: Array
    cells: Array
    bins: Array
    correction: Array


def tables(mesh: int, is_screen: bool) -> Tables:
    """For the float32 screen, whose window has 8 cells, or for float64."""
    roots = np.exp(2j * np.pi * np.arange(mesh) / mesh)
    twiddles = np.zeros(2 * mesh, dtype=complex)
    reversed_bits = np.zeros(1, dtype=np.int32)
    # The twiddles of each pass, as kernels/cpu/fft.hpp lays them out, and the output's order.
    while (length := 2 * len(reversed_bits)) <= mesh:
        powers = np.outer(np.arange(length // 4) * (mesh // length), [1, 2, 3]).ravel()
        twiddles[length : length + len(powers)] = roots[powers]
        reversed_bits = np.concatenate([2 * reversed_bits, 2 * reversed_bits + 1])
    block = block_bins(mesh)
    bins = (reversed_bits + block // 2) % mesh
    cells = np.flatnonzero(bins < block).astype(np.int32)
    real, width = (np.float32, SCREEN_WIDTH) if is_screen else (np.float64, SPREAD_WIDTH)
    return Tables(
        polynomial=_screen_polynomial() if is_screen else window_polynomial(),
        twiddles=twiddles.astype(np.complex64 if is_screen else complex),
        cells=cells,
        bins=bins[cells],
        correction=correction(mesh, width)[bins[cells]].astype(real),
    )
