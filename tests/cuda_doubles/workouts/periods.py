"""Launches the kernels of periods.cu and proposals.cu."""

import numpy as np

from schurcast.backend import to_host
from schurcast.data.curves import Curves
from schurcast.data.segments import Segments
from schurcast.spectral.core.cadence import find_cadence
from schurcast.spectral.folding import judging, proposals
from schurcast.spectral.folding.records import KERNEL, DeviceVisits
from schurcast.spectral.folding.shapes import shapes_of
from schurcast.spectral.folding.visits import search_ranges, standardise


def work_out(backend):
    rng = np.random.default_rng(0)
    time = np.concatenate([[-5, *np.sort(rng.uniform(-5, 5, n - 2)), 5] for n in (12, 35)])
    value = np.sin(4 * time) + rng.normal(0, 0.1, 47).cumsum()
    curves = Curves(Segments([12, 35]), time, value, np.full(47, 0.1), np.arange(47) % 2)
    host = standardise(curves, search_ranges(curves, find_cadence(curves), None, 1.5)).visits
    visits = DeviceVisits(backend, host)
    white = judging.white_fits(host)
    weighted = backend.to_device(host.samples[[1, 1]])
    frequency, height = backend.xp.empty((2, 2, KERNEL.SUM_ORDERS, proposals.PEAKS))
    proposals.find_peaks(visits, weighted[0], frequency, height)
    some = backend.to_device(to_host(frequency)[:, 0, :64])
    noise = judging.Fits.on_device(visits, white)
    proposals.screen(visits, noise, np.ones(2, int), some, backend.xp.empty(some.shape))
    fits = judging.Fits.on_device(visits, judging.candidates(white, np.full(2, 6.4)))
    judging.find_dips(visits, fits, weighted)
    assert np.isfinite(to_host(judging.fit_shapes(visits, fits, shapes_of("stars")))).all()
    judging.fit_residuals(visits, fits, 0.3, 2)
