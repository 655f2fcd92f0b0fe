"""The whole spectra of a batch, in float64."""

from functools import lru_cache

import numpy as np

from schurcast.backend import Batch, Grid, ScanKernels, namespace, to_host
from schurcast.backend.constants import LARGEST_POWER
from schurcast.spectral.core.projection import Projection
from schurcast.spectral.shared.window import Complements, SharedWindow
from schurcast.types import Array, Floats

# Samples times frequencies times harmonics, up to which one series' exact fits cost less than a
# call of its own; and the samples up to which a product beats a transform. Both from profiles.
_FEW_WAVES = 10_000
_FEW_SAMPLES = 200
_LARGEST_MATRIX = 1 << 22  # numbers
_MOST_UNSTABLE = 256  # bins


def batch_spectra(
    backend: ScanKernels,
    projection: Projection,
    frequencies: Grid | Floats,
    nterms: int,
    amplitude: bool,
    shared_samples: int = 0,
) -> Floats:
    """(series, frequencies), on the host. `shared_samples` is as in `RawCurves`."""
    is_grid = isinstance(frequencies, Grid)
    bins = frequencies.bins if isinstance(frequencies, Grid) else len(frequencies)
    is_left = np.ones(len(projection.curves), dtype=bool)
    scores = np.empty((len(is_left), bins))
    is_shared = projection.curves.segments.lengths == shared_samples
    if is_grid and not amplitude and is_shared.any():
        shared = projection.select(is_shared)
        window = SharedWindow.of(shared, frequencies)  # type: ignore[arg-type]
        if (power := _shared_power(backend, shared, window, nterms)) is not None:
            scores[is_shared] = power
            # 1 - power has lost its digits in a nearly perfect fit.
            is_left[is_shared] = power.max(axis=1) > LARGEST_POWER
    if is_left.any():
        batch = projection.select(is_left).batch(backend)
        scores[is_left] = _each_alone(backend, batch, frequencies, nterms, amplitude)
    return scores


def normalised(
    scores: Array, normalization: str, scale: Floats | float, chi_square: Floats | float
) -> Array:
    """From the kernels' units to the caller's, in place where that can be done."""
    if normalization in ("amplitude", "psd"):
        scores *= scale if normalization == "amplitude" else 0.5 * chi_square
    elif normalization != "standard":
        xp = namespace(scores)
        # A perfect fit must not divide by zero.
        xp.minimum(scores, 1 - np.finfo(float).epsneg, out=scores)
        return scores / (1 - scores) if normalization == "model" else -xp.log1p(-scores)
    return scores


@lru_cache(maxsize=2)
def _matrix(window: SharedWindow, nterms: int) -> Floats:
    waves = window.orthonormal_waves(window.grid.at(np.arange(window.grid.bins)), nterms)
    return waves.reshape(-1, len(window.time))


@lru_cache(maxsize=2)
def _complements(window: SharedWindow) -> tuple[Complements, Floats | None]:
    complements = window.complements()
    unstable = complements.unstable
    if len(unstable) > _MOST_UNSTABLE:
        return complements, None
    waves = window.orthonormal_waves(window.grid.at(unstable))
    return complements, waves.reshape(-1, len(window.time))


def _shared_power(
    backend: ScanKernels, projection: Projection, window: SharedWindow, nterms: int
) -> Floats | None:
    """None where sharing the window would not pay."""
    move = backend.to_device
    samples = len(window.time)
    series = len(projection.curves)
    residuals = projection.batch(backend).rows[-1].reshape(series, samples)

    def explained(waves: Floats, each: int) -> Floats:
        """The power is the squared length of the residual's part in the orthonormal columns."""
        parts = to_host(residuals @ move(waves).T).reshape(series, -1, each)
        return np.einsum("sbk,sbk->sb", parts, parts)

    if samples <= _FEW_SAMPLES and 2 * nterms * samples * window.grid.bins <= _LARGEST_MATRIX:
        return explained(_matrix(window, nterms), 2 * nterms)
    if nterms > 1:
        return None
    ((a, b, c), _, unstable), waves = _complements(window)
    if waves is None:
        return None
    sums = to_host(
        backend.grid_sums(move(window.time), move(window.basis[0]), residuals, window.grid)
    )
    power = (a * sums.real) ** 2 + (b * sums.real + c * sums.imag) ** 2
    if len(unstable):
        power[:, unstable] = explained(waves, 2)
    return power


def _each_alone(
    backend: ScanKernels, batch: Batch, frequencies: Grid | Floats, nterms: int, amplitude: bool
) -> Floats:
    """Series with windows of their own. Only those that are much work take a call each."""
    grid = frequencies if isinstance(frequencies, Grid) else None
    listed = frequencies.at(np.arange(frequencies.bins)) if grid else np.asarray(frequencies)  # type: ignore[union-attr]
    if len(listed) * batch.mean_length * nterms <= _FEW_WAVES:
        repeated = backend.to_device(np.tile(listed, (batch.series, 1)))
        return to_host(backend.exact_scores(batch, repeated, nterms, amplitude))
    scores = np.empty((batch.series, len(listed)))
    for series in range(batch.series):
        part = batch.samples(series)
        rows = backend.xp.ascontiguousarray(batch.rows[:, part])
        one = Batch(np.array([0, rows.shape[1]]), batch.time[part], rows, batch.columns)
        if grid is None:
            found = backend.listed_scores(one, backend.to_device(listed), nterms, amplitude)
        else:
            found = backend.grid_scores(one, grid, nterms, amplitude)
        scores[series] = to_host(found)
    return scores
