"""Launches the kernels of shared_times.cu."""

import numpy as np

from schurcast.backend import Grid
from schurcast.data.curves import Curves
from schurcast.data.segments import Segments
from schurcast.spectral.core.projection import project_model
from schurcast.spectral.shared.peaks import _screen_and_refine, _tables
from schurcast.spectral.shared.window import SharedWindow


def work_out(backend):
    time = np.arange(-18.0, 19)
    frequency = np.array([0.1, 0.3, 0.49])
    values = np.cos(2 * np.pi * np.outer(frequency, time) + 1)
    projection = project_model(Curves(Segments([37] * 3), np.tile(time, 3), values.ravel()))
    tables = _tables(SharedWindow.of(projection, Grid(0.005, 0.005, 100)), 1.0)
    assert np.allclose(_screen_and_refine(backend, projection, tables, 2)[:, 0, 0], frequency)
