import numpy as np

from schurcast.forecasting.numerics.segmentation import Prices, Walk, segment


def work_out(backend):
    """A spike, a step, and a run that is still open."""
    values = np.zeros((3, 12))
    values[0, 4] = values[1, 6:] = values[2, 10:] = 30
    ones = np.ones(values.shape)
    segment(Walk(values, ones, ones / 100, ones < 0, np.zeros(3)), Prices(10, 3, 1), backend)
