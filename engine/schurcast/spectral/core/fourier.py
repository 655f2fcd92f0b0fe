"""The spectrum of an even record on its Fourier grid, by one real FFT.

With N even times, equal weights and only the mean in the model, the sinusoids at the frequencies
k / (N step) are orthogonal to the mean, and their complement is half the identity.
"""

import numpy as np

from schurcast.backend import Grid, ScanKernels
from schurcast.spectral.core.projection import Projection
from schurcast.types import Array, Floats

# Below these, the usual scan is as quick as the checks here, or as a whole FFT.
_LEAST_SAMPLES = 2048
_MOST_SAMPLES_PER_BIN = 64
_LARGEST_FACTOR = 100  # of N; an FFT's cost grows with its length's prime factors
_PHASE_ERROR = 1e-9  # in turns, by which times and frequencies may miss their even places
_CHUNK = 1 << 14  # samples that stay in the cache


def fourier_scores(
    backend: ScanKernels, projection: Projection, grid: Grid, nterms: int, amplitude: bool
) -> Array | None:
    """What `grid_scores` gives for one series on the host, or None if it is no such record."""
    samples = projection.rows.shape[1]
    if samples < _LEAST_SAMPLES or nterms > 1 or projection.columns > 1:
        return None
    first = round(grid.fmin / grid.df)
    stop = first + grid.bins
    if not (
        abs(grid.fmin / grid.df - first) <= _PHASE_ERROR
        and stop <= samples // 2 + 1
        and samples <= _MOST_SAMPLES_PER_BIN * grid.bins
        and _has_small_factors(samples)
        and _is_even(projection.curves.time, 1 / (samples * grid.df), grid.fmax)
        and (projection.curves.error is None or np.ptp(projection.rows[0]) == 0)
    ):
        return None
    xp = backend.xp
    if xp is np:
        from scipy.fft import rfft  # which keeps its plans, as NumPy's does not
    else:
        rfft = xp.fft.rfft
    # Each weight is N^-1/2, so b = rfft(r) / sqrt(N). The power is 2 |b|^2, the amplitude 2 |b|.
    scores = xp.abs(rfft(backend.to_device(projection.rows[-1]))[first:stop])
    if not amplitude:
        scores *= scores
    scores *= 2 / samples**0.5 if amplitude else 2 / samples
    if first == 0:
        scores[0] = 0.0
    if 2 * (stop - 1) == samples:
        scores[-1] /= 2  # at the Nyquist frequency there is one column, of unit length
    return scores if amplitude else xp.minimum(scores, 1.0, out=scores)


def _has_small_factors(number: int) -> bool:
    for factor in range(2, _LARGEST_FACTOR):
        while number % factor == 0:
            number //= factor
    return number == 1


def _is_even(time: Floats, step: float, fmax: float) -> bool:
    """Whether the times keep to this step as closely as the phases need, or as float64 can."""
    tolerance = _PHASE_ERROR / fmax + 4 * np.spacing(time[-1] - time[0])
    ramp = step * np.arange(min(_CHUNK, len(time)))
    for first in range(0, len(time), _CHUNK):
        chunk = time[first : first + _CHUNK]
        starts = chunk - ramp[: len(chunk)]
        expected = time[0] + first * step
        if max(starts.max() - expected, expected - starts.min()) > tolerance:
            return False
    return True
