"""Errors that fit the residuals: a jitter for each band, and less weight for outliers."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from schurcast.backend.selection import cpu_backend
from schurcast.data.curves import Curves
from schurcast.data.segments import Segments
from schurcast.notes import Note
from schurcast.spectral.core.grids import Grids, GridSlices
from schurcast.spectral.core.projection import Projection, project_model
from schurcast.spectral.core.refinement import best_maxima, exact_maxima
from schurcast.spectral.core.significance import false_alarm
from schurcast.types import Array, Booleans, Floats, Integers

NOISE_NAMES = ("stated", "fitted", "correlated")

_MIN_BAND = 6  # samples; a band with fewer takes the noise of its whole series
NORMAL_80 = 1.2816  # the 80% quantile of |x| for a standard normal x
_MIN_EVENTS = 5  # fewer cannot show that they repeat
_PERIODIC_CHANCE = 0.02
_MAX_PHASE_BINS = 1 << 22
_PHASE_PEAKS = 8  # of the far points' own spectrum, at which they are folded
_GATHERED_SHARES = (0.5, 0.75, 0.999)  # of the events, since a few may be true outliers
_FEWEST_CYCLES = 3  # in fewer, a cluster in time would pass for one in phase
_DEEPEST = 3.0  # times the depth of those that repeat; a point beyond that is an outlier still
_SCORING_STEPS = 12
_FITTING_ROUNDS = 3  # an outlier distorts the first fit, and may hide another

# A burst is a far sample with enough neighbours, of the three on each side, that are far too.
_NEIGHBOURS = np.array([-3, -2, -1, 1, 2, 3])
_NEIGHBOURS_ALIKE = 3
_ALIKE_SIGMAS = 2.5
_ALIKE_SHARE = 0.2  # of the sample's own distance

# A line in some bands only. These are guesses, which tests/spectral/correlated sweeps.
_LOUD = 1.3  # a band's error over its stated one, in units of the quietest band's
BANDS_DIFFER = 3.0  # the ratio of amplitudes from which one sinusoid cannot serve all bands
_BAND_FALSE_ALARM = 1e-3


class BandPeaks(NamedTuple):
    """For each series, a peak that only its bands of large jitter have, which would hide it."""

    frequency: Floats  # NaN for none
    is_loud: Booleans  # (samples,): in those bands

    def columns(self, curves: Curves) -> list[Floats]:
        """A cosine and a sine for the loud bands, and for the others; zero without a peak."""
        has_peak = curves.segments.expand(~np.isnan(self.frequency))
        waves = wave_columns(curves, np.nan_to_num(self.frequency))
        return [
            wave * has_peak * (self.is_loud == side) for side in (True, False) for wave in waves
        ]

    def note(self, curves: Curves, names: Sequence[str]) -> Note:
        """For a batch of one."""
        assert curves.band is not None
        return Note(
            "The bands differ: the peak at {frequency:.6g} is in {bands}, and weak or absent in "
            "the others. extract fits an amplitude for each band.",
            frequency=float(self.frequency[0]),
            bands=", ".join(names[code] for code in np.unique(curves.band[self.is_loud])),
        )


class NoiseModel(NamedTuple):
    """One entry per sample."""

    jitter: Floats
    is_outlier: Booleans
    is_periodic: Booleans  # far out, but kept because such points repeat in phase
    is_burst: Booleans  # far out, but kept because their neighbours are too
    band_peaks: BandPeaks | None = None  # what was fitted with the jitter

    def errors(self, stated: Floats | None, residual: Floats) -> Floats:
        """An outlier's error is its own distance, so that it adds 1 to the chi-square."""
        error = self.jitter if stated is None else np.hypot(stated, self.jitter)
        return np.where(self.is_outlier, np.maximum(error, np.abs(residual)), error)


class BandSegments:
    """The samples regrouped so that each band of each series is one segment."""

    def __init__(self, curves: Curves) -> None:
        self.series = curves.segments
        self.segments = curves.segments
        self.order: Integers | slice = slice(None)
        if curves.band is not None:
            key = curves.segments.owner * (curves.band.max() + 1) + curves.band
            counts = np.bincount(key)
            self.order = np.argsort(key, kind="stable")
            self.segments = Segments(counts[counts > 0])

    def spread(self, per_band: Array) -> Array:
        result = np.empty(self.segments.offsets[-1], per_band.dtype)
        result[self.order] = self.segments.expand(per_band)
        return result

    def median(self, values: Floats) -> Floats:
        return self.spread(self.segments.quantile(values[self.order], 0.5))

    def total(self, values: Floats) -> Floats:
        return self.spread(self.segments.sum(values[self.order]))

    def pooled(self, statistic: Callable[..., Floats], *values: Array) -> Floats:
        """statistic(segments, *values) of each sample's band, or of a sparse band's series."""
        in_band = self.spread(statistic(self.segments, *(array[self.order] for array in values)))
        if self.segments is self.series:
            return in_band
        is_sparse = self.spread(self.segments.lengths < _MIN_BAND)
        return np.where(is_sparse, self.series.expand(statistic(self.series, *values)), in_band)


def robust_scale(segments: Segments, deviation: Floats) -> Floats:
    return segments.quantile(np.abs(deviation), 0.8) / NORMAL_80


def _jitter_variance(segments: Segments, squares: Floats, stated: Floats, used: Booleans) -> Floats:
    """The likeliest s^2 for the variances stated + s^2, by Fisher scoring."""
    excess = squares - stated
    variance = segments.sum(squares * used) / np.maximum(segments.sum(used), 1)
    for _ in range(_SCORING_STEPS if stated.any() else 0):
        total = stated + segments.expand(variance) + 1e-150
        weight = used * (segments.expand(segments.min(total)) / total) ** 2
        variance = np.maximum(segments.sum(weight * excess) / (segments.sum(weight) + 1e-300), 0.0)
    return variance


def wave_columns(curves: Curves, frequency: Floats, harmonics: int = 1) -> list[Floats]:
    """The cosine and sine of each harmonic of one frequency per series."""
    turns = curves.time * curves.segments.expand(frequency)
    angle = 2 * np.pi * (turns - np.rint(turns))
    return [wave(k * angle) for k in range(1, harmonics + 1) for wave in (np.cos, np.sin)]


def fit_noise(curves: Curves, residual: Floats, dof: Array, grids: Grids) -> NoiseModel:
    """`curves` has the stated errors, and `residual` is in the data's units."""
    segments = curves.segments
    bands = BandSegments(curves)
    residual, stated, unit = _in_safe_unit(curves, residual)
    sigmas = np.abs(_standardised(bands, residual, stated))
    noise = _far_points(curves, sigmas, sigmas > far_limit(segments, dof), grids)
    squares = residual**2 * segments.expand(segments.lengths / np.maximum(dof, 1))
    variance = bands.pooled(_jitter_variance, squares, stated**2, ~noise.is_outlier)
    floor = np.where(stated > 0, 0.0, 1e-12 * segments.expand(segments.max(variance)) + 1e-200)
    return noise._replace(jitter=np.sqrt(variance + floor) * unit)


def far_limit(segments: Segments, dof: Array) -> Floats:
    """In standard deviations. Gaussian noise goes this far in about one series of a hundred."""
    # The second term allows for the error of a scale that few samples gave.
    return segments.expand(np.sqrt(2 * np.log(100 * segments.lengths)) + 30 / np.maximum(dof, 1))


def sort_far_points(curves: Curves, residual: Floats, is_far: Booleans, grids: Grids) -> NoiseModel:
    """Which of some far samples are outliers, and which are events. It has no jitter."""
    residual, stated, _ = _in_safe_unit(curves, residual)
    sigmas = np.abs(_standardised(BandSegments(curves), residual, stated))
    return _far_points(curves, sigmas, is_far, grids)


def _in_safe_unit(curves: Curves, residual: Floats) -> tuple[Floats, Floats, Floats]:
    """The residual and the stated errors (or zeros) in a unit whose squares are safe; that unit."""
    segments = curves.segments
    size = segments.max(np.abs(residual))
    if curves.error is not None:
        size = np.where(size > 0, size, segments.max(curves.error))
    unit = segments.expand(np.maximum(size, 1e-300))
    stated = np.zeros(len(residual)) if curves.error is None else curves.error / unit
    return residual / unit, stated, unit


def _standardised(bands: BandSegments, residual: Floats, stated: Floats) -> Floats:
    """Distances from each band's median, in robust standard deviations."""
    deviation = residual - bands.median(residual)
    scale = bands.pooled(robust_scale, deviation)
    if not stated.any():
        return deviation / np.where(scale > 0, scale, np.inf)
    scale = np.sqrt(stated**2 + np.maximum(scale**2 - bands.median(stated) ** 2, 0))
    sigmas = deviation / np.where(scale > 0, scale, np.inf)
    return sigmas / np.maximum(bands.pooled(robust_scale, sigmas), 1)


def _far_points(curves: Curves, sigmas: Floats, is_far: Booleans, grids: Grids) -> NoiseModel:
    is_burst = _in_bursts(curves, is_far, sigmas)
    is_periodic = _repeating_in_phase(curves, is_far & ~is_burst, sigmas, grids)
    return NoiseModel(
        jitter=np.zeros(len(sigmas)),
        is_outlier=is_far & ~is_burst & ~is_periodic,
        is_periodic=is_periodic,
        is_burst=is_burst,
    )


def _in_bursts(curves: Curves, is_far: Booleans, sigmas: Floats) -> Booleans:
    """An event that lasts, such as a transit or a flare, is no outlier. A stuck value is."""
    segments = curves.segments
    far = np.flatnonzero(is_far)
    series = np.searchsorted(segments.offsets, far, side="right") - 1
    near = far[:, None] + _NEIGHBOURS
    near = np.clip(near, segments.starts[series, None], segments.offsets[series + 1, None] - 1)
    is_alike = sigmas[near] > np.maximum(_ALIKE_SHARE * sigmas[far, None], _ALIKE_SIGMAS)
    is_alike &= curves.value[near] != curves.value[far, None]
    is_burst = np.zeros(len(is_far), dtype=bool)
    is_burst[far] = is_alike.sum(axis=1) >= _NEIGHBOURS_ALIKE
    return is_burst


def _repeating_in_phase(curves: Curves, is_far: Booleans, sigmas: Floats, grids: Grids) -> Booleans:
    """The far samples of the series in which they gather at one phase of some frequency."""
    is_event = is_far.copy()
    is_event[1:] &= ~is_far[:-1]
    is_event[curves.segments.starts] = is_far[curves.segments.starts]
    is_periodic = np.zeros(len(is_far), dtype=bool)
    if not (chosen := curves.segments.sum(is_event) >= _MIN_EVENTS).any():
        return is_periodic
    segments, samples = curves.segments.select(chosen)
    time = curves.time[samples]
    is_event = is_event[samples]
    sigmas = sigmas[samples]
    grids = grids.select(chosen)
    grids = grids._replace(bins=np.minimum(grids.bins, _MAX_PHASE_BINS))
    marks = project_model(Curves(segments, time, 1.0 * is_far[samples]))
    whole = GridSlices.whole(grids)
    kept = _PHASE_PEAKS + _PHASE_PEAKS // 2
    maxima = exact_maxima(cpu_backend(), marks, whole, 1, _PHASE_PEAKS, keep=kept, most=kept)
    events = Segments(segments.sum(is_event))
    count = events.lengths
    log_trials = np.log(1 + (grids.fmax - grids.fmin) * marks.curves.span)
    log_factorial = np.cumsum(np.log(np.maximum(np.arange(count.max() + 1), 1)))

    least_chance = np.full(len(events), np.log(_PERIODIC_CHANCE))
    depth = np.zeros(len(events))
    for frequency in np.nan_to_num(maxima.frequency).T:
        # Each sample's distance in phase from the events' mean phase.
        turns = time * segments.expand(frequency)
        centre = np.angle(events.sum(np.exp(2j * np.pi * turns[is_event]))) / (2 * np.pi)
        turns -= segments.expand(centre)
        distance = np.abs(turns - np.rint(turns))
        for share in _GATHERED_SHARES:
            is_inside = distance <= segments.expand(events.quantile(distance[is_event], share))
            hits = events.sum(is_inside[is_event])
            arc = segments.sum(is_inside) / segments.lengths
            # The binomial's logarithm. The frequency and the phase were free, which costs two hits.
            chance = log_factorial[count] - log_factorial[hits] - log_factorial[count - hits]
            chance += log_trials + 2 * np.log(hits) + (hits - 2) * np.log(arc)
            chance += (count - hits) * np.log1p(-np.minimum(arc, 1 - 1e-9))
            is_better = (chance < least_chance) & (hits > arc * count)
            is_better &= frequency * marks.curves.span > _FEWEST_CYCLES
            inside = events.quantile(np.where(is_inside, sigmas, 0.0)[is_event], 0.9)
            least_chance[is_better] = chance[is_better]
            depth[is_better] = inside[is_better]
    is_periodic[samples] = is_far[samples] & (sigmas < _DEEPEST * segments.expand(depth))
    return is_periodic


def band_peaks(curves: Curves, residual: Floats, error: Floats, grids: Grids) -> BandPeaks | None:
    """Scans the bands whose fitted `error` exceeds the stated one far more than another's does."""
    if curves.band is None:
        return None
    segments = curves.segments
    excess = error if curves.error is None else error / np.where(curves.error > 0, curves.error, 1)
    excess = BandSegments(curves).median(excess)
    is_loud = excess > _LOUD * segments.expand(segments.min(excess))
    is_loud &= segments.expand(segments.sum(is_loud) >= 2 * _MIN_BAND)
    first = segments.min(np.where(is_loud, curves.time, np.inf))
    chosen = segments.max(np.where(is_loud, curves.time, -np.inf)) > first
    if not chosen.any():
        return None
    is_loud &= segments.expand(chosen)
    counts = Segments(segments.sum(is_loud)[chosen])
    loud = project_model(Curves(counts, curves.time[is_loud], residual[is_loud], error[is_loud]))
    grids = grids.select(chosen)
    maxima = best_maxima(cpu_backend(), loud, GridSlices.whole(grids), 1, 1)
    trials = (grids.fmax - grids.fmin) * loud.effective_span
    chance = false_alarm(np.nan_to_num(maxima.power[:, 0]), loud.dof, trials, 1)
    frequency = np.full(len(curves), np.nan)
    frequency[chosen] = np.where(chance < _BAND_FALSE_ALARM, maxima.frequency[:, 0], np.nan)

    # The amplitudes on either side are roughly twice the mean of the data times the wave.
    cosine, sine = wave_columns(curves, np.nan_to_num(frequency))
    signal = residual * (cosine + 1j * sine)
    in_loud, in_others = (
        np.abs(segments.sum(signal * side)) / np.maximum(segments.sum(side), 1)
        for side in (is_loud, ~is_loud)
    )
    frequency[in_loud < BANDS_DIFFER * in_others] = np.nan
    return None if np.isnan(frequency).all() else BandPeaks(frequency, is_loud)


def with_fitted_noise(
    projection: Projection, columns: Sequence[Floats], grids: Grids
) -> tuple[Projection, NoiseModel]:
    """Under the model alone, and any peak that one band's jitter would swallow."""
    curves = projection.curves
    peaks = None
    for attempt in range(_FITTING_ROUNDS):
        residual = projection.residual()
        noise = fit_noise(curves, residual, projection.dof, grids)
        weighted = replace(curves, error=noise.errors(curves.error, residual))
        if attempt == 0:
            peaks = band_peaks(curves, residual, noise.errors(curves.error, residual), grids)
        is_last = attempt == _FITTING_ROUNDS - 1
        extra = [] if peaks is None or is_last else peaks.columns(curves)
        projection = project_model(weighted, [*columns, *extra])
    return projection, noise._replace(band_peaks=peaks)
