import numpy as np

from schurcast.data.cleaning import clean
from schurcast.data.raw_curves import RawCurves


def work_out(backend):
    """A shuffled series with a gap, one with a stray time, and one that is too short."""
    rng = np.random.default_rng(0)
    time = np.concatenate([rng.uniform(0, 30, 37), np.arange(13.0), [500.0], [0.0, 1.0]])
    value = np.where(np.arange(53) == 5, np.nan, np.sin(3 * time))
    error = rng.uniform(0.1, 1, 53)
    raw = RawCurves(np.arange(3), np.array([37, 14, 2]), time, value, error, rng.integers(0, 2, 53))
    clean(raw, backend)
