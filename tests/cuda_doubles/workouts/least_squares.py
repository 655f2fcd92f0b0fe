"""Launches the kernel of least_squares.cu."""

import numpy as np

from schurcast.data.curves import Curves
from schurcast.data.segments import Segments
from schurcast.spectral.known.least_squares import fit_waves


def work_out(backend):
    time = np.tile(np.linspace(-1, 1, 37), 3)
    band = np.tile(np.arange(37) % 2, 3)
    curves = Curves(Segments([37] * 3), time, 3 * np.cos(4 * np.pi * time) + band, band=band)
    factor = np.array([np.ones(len(time)), np.tile([0.0] + [-0.5] * 36, 3)])
    fit = fit_waves(backend, curves, np.full((3, 1), 2.0), 1, factor)
    assert np.allclose(fit.waves, 3)
