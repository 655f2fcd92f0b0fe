import numpy as np

from schurcast.data.cleaning import clean
from schurcast.data.curves import Curves
from schurcast.data.raw_curves import RawCurves
from schurcast.data.segments import Segments
from schurcast.spectral.core.assessment import Ranges, assess
from schurcast.spectral.core.cadence import find_cadence
from schurcast.spectral.core.grids import Limits
from schurcast.spectral.core.projection import project_model
from schurcast.spectral.core.refinement import Maxima, refine_maxima
from schurcast.spectral.core.steadiness import envelope_gains
from schurcast.spectral.core.survey import Settings, set_up_batch
from schurcast.spectral.search import SearchJob


def work_out(backend):
    """A shuffled series with a gap, one with a stray time, and one that is too short."""
    rng = np.random.default_rng(0)
    time = np.concatenate([rng.uniform(0, 30, 37), np.arange(13.0), [500.0], [0.0, 1.0]])
    value = np.where(np.arange(53) == 5, np.nan, np.sin(3 * time))
    error = rng.uniform(0.1, 1, 53)
    raw = RawCurves(np.arange(3), np.array([37, 14, 2]), time, value, error, rng.integers(0, 2, 53))
    settings = Settings(1, Limits(), given="linear")
    set_up_batch(raw, settings, 5, SearchJob(settings).blank(raw), backend)
    curves = clean(raw, backend).curves
    cadence = find_cadence(curves, backend=backend)
    projection = project_model(curves, degree=1, with_bands=True, backend=backend)
    # One candidate at the last bin of a grid, with the true peak beyond it.
    around = np.array([0.46, 0.47, 0.47]).reshape(3, 1, 1)
    width = 1 / curves.span[:, None]
    maxima = refine_maxima(backend, projection.batch(backend), around, width, width, 1, 1)
    maxima = Maxima(*np.pad(maxima, ((0, 0), (0, 0), (0, 1))))
    assess(backend, projection, maxima, Ranges(*np.array([[0.1], [0.47], [0.49]])), cadence, 1)

    # Even times, whose only peak is found at an alias.
    even = Curves(Segments([12]), np.arange(12.0) - 5.5, np.sin(np.arange(12.0)))
    projection = project_model(even, backend=backend)
    maxima = Maxima(*np.reshape([1 + 0.5 / np.pi, 1, 9], (3, 1, 1)))
    cadence = find_cadence(even, backend=backend)
    assess(backend, projection, maxima, Ranges([0.1], [2.0], [2.0]), cadence, 1)
    envelope_gains(backend, time[:37], error[:37], error[:37], 15.0, 0.4)
