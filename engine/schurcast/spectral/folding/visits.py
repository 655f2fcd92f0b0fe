"""All bands as one curve: each scaled by its own scatter, with the samples of a visit merged."""

from typing import NamedTuple

import numpy as np

from schurcast.data.curves import Curves
from schurcast.data.segments import Segments
from schurcast.spectral.core.cadence import CYCLES_PER_VISIT, Cadence, find_cadence
from schurcast.spectral.core.noise_model import BandSegments, robust_scale
from schurcast.spectral.folding.records import KERNEL, SERIES, Visits
from schurcast.types import Array, Booleans, Floats

_VISIT = 1 / 24  # of the shortest usual period: samples this close have one phase
_LONGEST_VISIT = 1.5  # times that
_WITHIN_GAP = 0.1  # of the mean gap, which a visit may not exceed either,
_STREAM_VISITS = 5000  # unless that leaves more visits than this
_RICH_BAND = 15  # samples, from which a band shows its own cadence
_LONE_POINTS = 2  # so few points show no period by themselves,
_FAR = 4.0  # and are brought in to this many scatters,
_BEYOND = 1.5  # or to this multiple of the next point
# A band's scatter is shrunk toward the others' as if they had this many samples in it.
_SHRINKAGE = 8.0
_ERROR_FLOOR = 0.2  # in scatters, so that no sample rules its visit
_TINY = 1e-150  # keeps a constant band from dividing by zero
# Of the longest period. A slow change is then reported as slow, and not as its alias.
LEAST_CYCLES = 0.5
_REACH = 3  # harmonics of the shortest usual period that the periodogram holds,
_MOST_CYCLES = 175_000  # unless that takes it beyond this many cycles in the span
_VISITS_PER_HARMONIC = 6  # of the longest harmonic sum
_RICH_SERIES = 100  # visits, from which shapes have all their harmonics


class Ranges(NamedTuple):
    """Of each series' frequency, in the data's own units."""

    fmin: Floats
    usual: Floats  # the top of what the visits resolve, without the help of close pairs
    fmax: Floats
    nyquist: Floats  # of the harmonics; infinite for uneven times


class Standardised(NamedTuple):
    visits: Visits
    scatter: Floats  # for each of the curves' samples: the unit of its band's values in `visits`
    main_scatter: Floats  # for each series, that of the band with the most samples


def search_ranges(
    curves: Curves, cadence: Cadence, fmin: float | None = None, fmax: float | None = None
) -> Ranges:
    """From the caller's limits, and otherwise from the sampling."""
    if fmax:
        usual = top = np.full(len(curves), fmax)
    else:
        resolved = _resolved_fmax(curves, cadence)
        # What only a few close pairs of samples resolve is searched too, but not expected.
        usual = np.fmin(resolved, CYCLES_PER_VISIT * cadence.visit_rate)
        # Uneven times resolve the periodogram's whole reach, so a faster period is not missed.
        further = np.maximum(resolved, np.minimum(_REACH * usual, _MOST_CYCLES / curves.span))
        top = np.where(np.isnan(cadence.rate), further, resolved)
    bottom = np.maximum(fmin or 0.0, LEAST_CYCLES / curves.span)
    return Ranges(
        fmin=np.minimum(bottom, top if fmin else top / 2),
        usual=usual,
        fmax=top,
        nyquist=np.where(np.isnan(cadence.rate), np.inf, np.fmax(cadence.rate / 2, top)),
    )


def _resolved_fmax(curves: Curves, cadence: Cadence) -> Floats:
    """That of a scan, unless only filters taken one after another, in one visit, reach so high."""
    if curves.band is None or not curves.band.any():
        return cadence.highest
    segments = curves.segments
    is_largest = _is_in_main_band(curves, BandSegments(curves))
    largest = Curves(
        Segments(segments.sum(is_largest)), curves.time[is_largest], curves.value[is_largest]
    )
    is_rich = (largest.segments.lengths >= _RICH_BAND) & (largest.span > 0)
    of_band = cadence.highest.copy()
    if is_rich.any():
        of_band[is_rich] = find_cadence(largest.select(is_rich)).highest
    return np.minimum(cadence.highest, np.fmax(of_band, CYCLES_PER_VISIT * cadence.visit_rate))


def standardise(curves: Curves, ranges: Ranges) -> Standardised:
    segments = curves.segments
    bands = BandSegments(curves)
    deviation: Floats = curves.value - bands.median(curves.value)
    unit = segments.expand(np.maximum(segments.max(np.abs(deviation)), 1e-300))
    deviation /= unit
    stated = np.zeros(len(deviation)) if curves.error is None else curves.error / unit
    spread = bands.pooled(robust_scale, deviation)
    deviation = _without_lone_extremes(segments, deviation, spread)

    # A sample whose error dwarfs the others' scatter says nothing of its band's mean or scale.
    trust = 1 / (1 + (stated / (2 * np.maximum(spread, bands.median(stated)) + _TINY)) ** 4)
    count = bands.total(trust) + _TINY
    deviation -= bands.total(trust * deviation) / count
    squares = trust * deviation**2
    pooled = segments.expand(segments.sum(squares) / segments.sum(trust))
    scatter = np.sqrt((bands.total(squares) + _SHRINKAGE * pooled) / (count - 1 + _SHRINKAGE))
    scatter += _TINY
    visits = _merge(curves, deviation / scatter, (stated / scatter) ** 2, ranges)
    scatter *= unit
    main_scatter = segments.max(scatter * _is_in_main_band(curves, bands))
    return Standardised(visits=visits, scatter=scatter, main_scatter=main_scatter)


def _is_in_main_band(curves: Curves, bands: BandSegments) -> Booleans:
    """That with the most samples, or the first of equals."""
    if curves.band is None:
        return np.ones(len(curves.time), bool)
    key = bands.spread(bands.segments.lengths) * (curves.band.max() + 1) - curves.band
    return key == curves.segments.expand(curves.segments.max(key))


def _merge(curves: Curves, value: Floats, variance: Floats, ranges: Ranges) -> Visits:
    runs = _runs(curves, _VISIT / np.maximum(ranges.usual, ranges.fmax / _REACH))
    merged = Segments(np.diff(np.searchsorted(runs.offsets, curves.segments.offsets)))
    weight = 1 / (variance + _ERROR_FLOOR**2)
    weight /= runs.expand(runs.sum(weight))

    def mean(values: Array) -> Floats:
        return runs.sum(weight * values)

    rows = [
        mean(curves.time) / merged.expand(curves.span),
        mean(value),
        mean(weight * variance),
        np.ones(len(runs)),
    ]
    series = np.zeros(len(curves), SERIES)
    series["offsets"] = 1
    if curves.band is not None:
        # Bands that are always seen together need no offsets: their shares vary only with errors.
        is_mixed = runs.min(curves.band) < runs.max(curves.band)
        is_apart = 2 * merged.sum(is_mixed) < merged.lengths
        column = np.minimum(curves.band, KERNEL.MAX_OFFSETS - 1)
        series["offsets"] += is_apart * curves.segments.max(column)
        rows += [mean(column == code) for code in range(1, int(series["offsets"].max()))]

    series["start"] = merged.starts
    series["length"] = merged.lengths
    is_rich = merged.lengths >= _RICH_SERIES
    series["harmonics"] = np.where(is_rich, KERNEL.MAX_HARMONICS, KERNEL.LOCKED_HARMONICS)
    orders = 1 + np.floor(np.log2(np.maximum(merged.lengths / _VISITS_PER_HARMONIC, 4)))
    series["orders"] = np.minimum(orders, KERNEL.SUM_ORDERS)
    series["fmin"] = ranges.fmin * curves.span
    series["fmax"] = ranges.fmax * curves.span
    series["usual"] = ranges.usual * curves.span
    series["nyquist"] = ranges.nyquist * curves.span
    reach = np.maximum(
        series["fmax"], np.minimum(_REACH * ranges.usual * curves.span, _MOST_CYCLES)
    )
    series["bins"] = np.floor(KERNEL.BINS_PER_PEAK * reach) + 2
    series["median_variance"] = merged.quantile(rows[2], 0.5)
    # The gap after a series' last visit counts as a span.
    gaps = np.diff(rows[0], append=0.0)
    gaps[merged.offsets[1:] - 1] = 1.0
    series["short_gap"] = merged.quantile(gaps, 0.25)
    return Visits(series=series, samples=np.stack(rows))


def _without_lone_extremes(segments: Segments, deviation: Floats, scale: Floats) -> Floats:
    sigmas = deviation / (scale + _TINY)
    ordered = segments.sort(sigmas)
    rank = np.minimum(_LONE_POINTS, segments.lengths // 4)
    low = np.minimum(_BEYOND * ordered[segments.starts + rank], -_FAR)
    high = np.maximum(_BEYOND * ordered[segments.offsets[1:] - 1 - rank], _FAR)
    clipped = np.clip(sigmas, segments.expand(low), segments.expand(high))
    return np.where(clipped == sigmas, deviation, clipped * scale)


def _runs(curves: Curves, length: Floats) -> Segments:
    """Runs of samples that are closer than `length`, cut where they last much longer."""
    segments = curves.segments
    time = curves.time
    # A steady stream of samples has no visits. Merging it would blur a narrow eclipse.
    most = curves.span * np.maximum(_WITHIN_GAP / segments.lengths, 1 / _STREAM_VISITS)
    length = np.repeat(np.minimum(length, most), segments.lengths)
    is_first = np.diff(time, prepend=-np.inf) > length
    is_first[segments.starts] = True
    start = time[np.maximum.accumulate(np.where(is_first, np.arange(len(time)), 0))]
    is_first[1:] |= np.diff((time - start) // (_LONGEST_VISIT * length)) > 0
    return Segments(np.diff(np.flatnonzero(is_first), append=len(time)))
