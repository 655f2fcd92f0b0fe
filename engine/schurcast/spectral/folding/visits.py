"""All bands as one curve: each scaled by its own scatter, with the samples of a visit merged."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from schurcast.data.curves import MIN_SAMPLES, Curves
from schurcast.data.segments import Segments
from schurcast.spectral.core.cadence import CYCLES_PER_VISIT, find_cadence
from schurcast.spectral.core.noise_model import BandSegments, robust_scale
from schurcast.spectral.core.projection import Projection, project_model
from schurcast.spectral.folding.tuning import Tuning
from schurcast.types import Array, Floats

_VISIT = 1 / 24  # of the shortest period
_NIGHT = 0.05  # of the rhythm: visits this close share the floor too
_RICH_BAND = 15  # samples
_LONE_POINTS, _FAR = 2, 4.0  # so few points, this many scatters out, show no period by themselves


class Visits(NamedTuple):
    projection: Projection  # of the merged samples
    scaled: Floats  # every sample, less its band's mean and over its band's scatter


def standardise(curves: Curves, fmax: Floats, tuning: Tuning) -> Visits:
    segments, bands = curves.segments, BandSegments(curves)
    deviation: Floats = curves.value - bands.median(curves.value)
    deviation /= segments.expand(unit := np.maximum(segments.max(np.abs(deviation)), 1e-300))
    stated = (
        np.zeros(len(deviation)) if curves.error is None else curves.error / segments.expand(unit)
    )
    deviation = _without_lone_extremes(segments, deviation, bands.pooled(robust_scale, deviation))

    # A sample whose error dwarfs the others' scatter says nothing of its band's mean or scale.
    trust = 1 / (
        1
        + (
            stated
            / (2 * np.maximum(bands.pooled(robust_scale, deviation), bands.median(stated)) + 1e-150)
        )
        ** 4
    )
    count = bands.total(trust) + 1e-150
    deviation -= bands.total(trust * deviation) / count
    pooled = segments.expand(segments.sum(trust * deviation**2) / segments.sum(trust))
    scatter = (
        np.sqrt(
            (bands.total(trust * deviation**2) + tuning.shrinkage * pooled)
            / (count - 1 + tuning.shrinkage)
        )
        + 1e-150
    )
    scaled, variance = deviation / scatter, (stated / scatter) ** 2 + tuning.error_floor**2

    visits = _visits(curves, _VISIT / fmax)
    weight = 1 / variance
    total = visits.sum(weight)

    def merged(values: Array) -> Floats:
        return visits.sum(weight * values) / total

    # Samples of one visit share the floor, which stands for what the model misses.
    lengths = np.diff(np.searchsorted(visits.offsets, segments.offsets))
    merged_curves = Curves(Segments(lengths), merged(curves.time), merged(scaled))
    own = 1 / visits.sum(1 / np.maximum(variance - tuning.error_floor**2, 1e-12))
    own += tuning.error_floor**2 * _crowding(merged_curves)
    combined = replace(merged_curves, error=np.sqrt(own))
    # Bands that are always seen together need no offsets: their shares only vary with the errors.
    columns = []
    if curves.band is not None:
        is_mixed = combined.segments.expand(segments.lengths > 1.5 * lengths) & (
            visits.min(curves.band) < visits.max(curves.band)
        )
        shares = (merged(curves.band == code) for code in range(1, curves.band.max() + 1))
        is_apart = combined.segments.expand(2 * combined.segments.sum(is_mixed) < lengths)
        columns = [share * is_apart for share in shares]
    return Visits(project_model(combined, columns), scaled)


def _crowding(curves: Curves) -> Floats:
    """The visits in each one's night, or whatever the rhythm is, against the usual number."""
    rate, has_span = np.full(len(curves), np.inf), curves.span > 0
    if has_span.any():
        rate[has_span] = np.nan_to_num(find_cadence(curves.select(has_span)).visit_rate, nan=np.inf)
    is_first = np.diff(curves.time, prepend=-np.inf) > curves.segments.expand(_NIGHT / rate)
    is_first[curves.segments.starts] = True
    runs = np.diff(np.flatnonzero(is_first), append=len(is_first))
    count = np.repeat(runs, runs).astype(float)
    return np.maximum(count / curves.segments.expand(curves.segments.quantile(count, 0.25)), 1)


def default_fmax(curves: Curves) -> Floats:
    """That of a scan, unless only filters taken one after another, in one visit, reach so high."""
    cadence = find_cadence(curves)
    if curves.band is None:
        return cadence.highest
    segments, count = curves.segments, BandSegments(curves).total(np.ones(len(curves.time)))
    key = count * (curves.band.max() + 1) + curves.band
    is_largest = key == segments.expand(segments.max(key))
    largest = Curves(
        Segments(segments.sum(is_largest)), curves.time[is_largest], curves.value[is_largest]
    )
    is_rich = (largest.segments.lengths >= _RICH_BAND) & (largest.span > 0)
    own = cadence.highest.copy()
    if is_rich.any():
        own[is_rich] = find_cadence(largest.select(is_rich)).highest
    return np.minimum(cadence.highest, np.fmax(own, CYCLES_PER_VISIT * cadence.visit_rate))


def _without_lone_extremes(segments: Segments, deviation: Floats, scale: Floats) -> Floats:
    sigmas = deviation / (scale + 1e-150)
    ordered, rank = segments.sort(sigmas), np.minimum(_LONE_POINTS, segments.lengths // 4)
    low, high = (
        np.minimum(ordered[segments.starts + rank], -_FAR),
        np.maximum(ordered[segments.offsets[1:] - 1 - rank], _FAR),
    )
    return np.where(
        scale > 0, np.clip(sigmas, segments.expand(low), segments.expand(high)) * scale, deviation
    )


def _visits(curves: Curves, length: Floats) -> Segments:
    """Runs of samples that are closer than `length`, cut where they last much longer."""
    segments, time = curves.segments, curves.time
    length = np.repeat(np.minimum(length, curves.span / (8 * MIN_SAMPLES)), segments.lengths)
    is_first = np.diff(time, prepend=-np.inf) > length
    is_first[segments.starts] = True
    start = time[np.maximum.accumulate(np.where(is_first, np.arange(len(time)), 0))]
    is_first[1:] |= np.diff((time - start) // (1.5 * length)) > 0
    return Segments(np.diff(np.flatnonzero(is_first), append=len(time)))
