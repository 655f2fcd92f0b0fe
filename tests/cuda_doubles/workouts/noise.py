"""Launches the kernels of noise.cu."""

import numpy as np

from schurcast.data.curves import Curves
from schurcast.data.segments import Segments
from schurcast.spectral.core.projection import project_model
from schurcast.spectral.correlated.likelihood import NoiseSamples, fit_models
from schurcast.spectral.correlated.spectrum import unweighted
from schurcast.spectral.correlated.white_check import quick_false_alarm


def red_batch():
    """Two short random walks, in two bands."""
    rng = np.random.default_rng(0)
    time = np.concatenate([np.linspace(-5, 5, 14), np.sort(rng.uniform(-5, 5, 19))])
    value = rng.normal(size=33).cumsum().cumsum()
    curves = Curves(Segments([14, 19]), time, value, rng.uniform(1, 2, 33), np.arange(33) % 2)
    return project_model(curves)


def work_out(backend):
    projection = red_batch()
    samples = NoiseSamples.of(projection.curves)
    models = fit_models(backend, samples, unweighted(projection), 1, projection.dof).models
    assert models.is_red.all()
    batch = projection.batch(backend)
    chance = quick_false_alarm(backend, batch, np.full(2, 0.1), projection.dof, np.ones(2), 1)
    assert np.isfinite(chance).all()
