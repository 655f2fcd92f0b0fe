"""Launches the kernels of whitening.cu."""

import numpy as np

from cuda_doubles.workouts.noise import red_batch
from schurcast.backend import Grid, to_host
from schurcast.backend.kalman import Term
from schurcast.spectral.correlated.spectrum import Scorer, Whitened
from schurcast.spectral.correlated.whitening import Covariance


def work_out(backend):
    projection = red_batch()
    curves = projection.curves
    terms = [Term("exponential", 2.0, 0.5), Term("matern", 3.0, 1.0)]
    factor = Covariance(curves.segments, curves.time, curves.error, terms).factor(backend)
    scorer = Scorer(backend, Whitened.of(projection, factor).of_series(1), 2)
    power = to_host(scorer.on_grid(Grid(0.0, 0.01, 40)))
    assert np.all((power >= 0) & (power <= 1))
