"""The residuals' sums on a coarse mesh of frequencies, by one matrix product or one batched FFT.

The sum z(f) = sum(w r exp(2 pi i f t)) is band-limited, since |t| <= span / 2. So it follows at any
frequency from eight points of a mesh with two points to a peak, by a Kaiser-Bessel window whose
transform has first been divided out of the samples. That is a non-uniform FFT of type 2.
"""

import math
from dataclasses import dataclass

import numpy as np

from schurcast.backend import ScanKernels
from schurcast.spectral.shared.window import SharedWindow
from schurcast.types import Array, Floats, Integers

TAPS = 8  # as in kernels/shared_times.cu
_POINTS_PER_PEAK = 2
# The window's shape for that oversampling (Beatty et al. 2005), whose error is then below 1e-6.
_BETA = math.pi * math.sqrt((TAPS * (1 - 0.5 / _POINTS_PER_PEAK)) ** 2 - 0.8)
# What the screen allows for that and for float32, in sums whose terms' sizes add up to at most 1.
# It is ten times the worst that tests/spectral/test_shared_times.py finds.
MESH_ERROR = 2e-5
_ON_LATTICE = 1e-6  # radians at the highest frequency, by which an FFT may move a sample
# What one series costs, in multiply-adds of a float32 product. These come from counts of
# instructions: an FFT's for each cell and halving, and the usual screen's for each bin and sample.
_FFT_COST = 4
_SCREEN_COST_PER_BIN = 250
_SCREEN_COST_PER_SAMPLE = 600
_LARGEST_MATRIX = 1 << 23  # numbers


@dataclass(frozen=True)
class Mesh:
    """Its point m is the frequency (first + m) * step, and times count from `origin`."""

    window: SharedWindow
    step: float
    origin: float = 0.0
    cells: Integers | None = None  # each sample's in an FFT; None for a matrix product
    length: int = 0  # of the FFT

    @classmethod
    def cheapest(cls, window: SharedWindow, rate: float) -> "Mesh | None":
        """None if the usual screen costs less. `rate`: of the times' lattice, or NaN."""
        from scipy.fft import next_fast_len

        time = window.time
        mesh = cls(window, 1 / (_POINTS_PER_PEAK * window.span))
        entries = 2 * len(time) * mesh.points
        cost = entries if entries <= _LARGEST_MATRIX else math.inf
        if window.span * rate * _POINTS_PER_PEAK * _FFT_COST < min(cost, _LARGEST_MATRIX):
            steps = np.rint((time - time[0]) * rate).astype(np.int64)
            rate = steps[-1] / window.span
            slip = math.tau * window.grid.fmax * np.abs(time - time[0] - steps / rate).max()
            length = next_fast_len(_POINTS_PER_PEAK * (int(steps[-1]) + 1), real=True)
            fft_cost = _FFT_COST * length * math.log2(length)
            if slip < _ON_LATTICE and np.diff(steps).all() and fft_cost < cost:
                middle = steps[-1] // 2
                origin = float(time[0] + middle / rate)
                mesh = cls(window, rate / length, origin, (steps - middle) % length, length)
                cost = fft_cost
        usual = _SCREEN_COST_PER_BIN * window.grid.bins + _SCREEN_COST_PER_SAMPLE * len(time)
        return mesh if cost < usual else None

    @property
    def first(self) -> int:
        return math.floor(self.window.grid.fmin / self.step) - TAPS // 2 + 1

    @property
    def points(self) -> int:
        return math.floor(self.window.grid.fmax / self.step) + TAPS // 2 + 1 - self.first

    def interpolation(self) -> tuple[Integers, Floats]:
        """For each bin, the point after its last tap, and the weights (bins, TAPS)."""
        grid = self.window.grid
        place = grid.at(np.arange(grid.bins)) / self.step
        taps = np.floor(place).astype(np.int64)[:, None] + np.arange(TAPS) - TAPS // 2 + 1
        distance = 2 * (place[:, None] - taps) / TAPS
        weights = np.i0(_BETA * np.sqrt(np.maximum(1 - distance**2, 0.0))) / np.i0(_BETA)
        return taps[:, -1] + 1 - self.first, weights

    def sources(self) -> Integers:
        """Each point's column in the result of `transform`, or -1 - that for its conjugate."""
        if self.cells is None:
            return np.arange(self.points)
        # An FFT has the other sign in its exponent, and a real one gives only the lower half.
        cell = (self.first + np.arange(self.points)) % self.length
        return np.where(2 * cell <= self.length, -1 - cell, self.length - cell)

    def operator(self) -> Floats:
        """float32: each sample's factor before an FFT, or the product's matrix (N, 2 points)."""
        time = self.window.time - self.origin
        root = np.sqrt(_BETA**2 - (np.pi * TAPS * self.step * time) ** 2)
        factor = self.window.basis[0] * root * np.i0(_BETA) / (TAPS * np.sinh(root))
        if self.cells is not None:
            return factor.astype(np.float32)
        turns = np.outer(time, (self.first + np.arange(self.points)) * self.step)
        angle = (math.tau * (turns - np.rint(turns))).astype(np.float32)
        waves = np.stack([np.cos(angle), np.sin(angle)], axis=2).reshape(len(time), -1)
        return waves * factor.astype(np.float32)[:, None]

    def transform(self, backend: ScanKernels, operator: Array, residuals: Array) -> Array:
        """complex64, (series, columns), from float32 (series, N): by BLAS, cuBLAS or an FFT."""
        xp = backend.xp
        if self.cells is None:
            return (residuals @ operator).view(np.complex64)
        from scipy.fft import rfft

        cells = self.cells
        padded = xp.zeros((len(residuals), self.length), np.float32)
        wrap = int(cells.argmin())
        if cells[-1] + self.length - cells[0] == len(cells) - 1:  # no gaps, so two runs of cells
            xp.multiply(residuals[:, wrap:], operator[wrap:], out=padded[:, : len(cells) - wrap])
            xp.multiply(residuals[:, :wrap], operator[:wrap], out=padded[:, int(cells[0]) :])
        else:
            padded[:, backend.to_device(cells)] = residuals * operator
        return rfft(padded) if xp is np else xp.fft.rfft(padded).astype(np.complex64, copy=False)
