"""The rules for a valid series, which turn `RawCurves` into `Curves`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from schurcast.data.curves import MIN_SAMPLES, Curves
from schurcast.data.observations import MAX_BANDS, as_observations
from schurcast.data.raw_curves import RawCurves
from schurcast.data.segments import Segments
from schurcast.data.stray import ISOLATION, LEAST_SAMPLES, find_stray
from schurcast.errors import InputError
from schurcast.types import Booleans, Integers


class Cleaned(NamedTuple):
    curves: Curves
    rows: Integers  # the place of each of those in the raw batch
    left_out: Integers  # for each raw series
    failures: dict[int, str]
    with_strays: int  # the usable series with a time far from their others


def clean(raw: RawCurves) -> Cleaned:
    """What `as_observations` does to one series.

    Only one that fails goes through that, for its message.
    """
    owner, count = np.repeat(np.arange(len(raw)), raw.lengths), len(raw)
    is_used = ~np.isnan(raw.value)
    is_sound = np.isfinite(raw.value) & np.isfinite(raw.time)
    if raw.error is not None:
        is_positive = (raw.error > 0) & (raw.error < np.inf)
        is_sound &= is_positive if raw.has_error is None else is_positive | ~raw.has_error[owner]
    if raw.band is not None:
        is_sound &= raw.band >= 0
    lengths = raw.lengths if is_used.all() else np.bincount(owner[is_used], minlength=count)
    is_good = lengths >= MIN_SAMPLES
    is_good[owner[is_used & ~is_sound]] = False

    kept = np.flatnonzero(is_used & is_good[owner])
    time, segments = raw.time[kept], Segments(lengths[is_good])
    steps_back = np.diff(time, append=np.inf) < 0
    steps_back[segments.offsets[1:] - 1] = False
    if steps_back.any():
        order = np.lexsort((time, segments.owner))
        time, kept = time[order], kept[order]
    rows, band, with_strays = np.flatnonzero(is_good), None, 0
    curves = Curves(segments, time, raw.value[kept], None if raw.error is None else raw.error[kept])
    if len(rows):
        time -= segments.expand(segments.first(time) / 2 + segments.last(time) / 2)
        is_usable = curves.span > 0
        for series in np.flatnonzero(_may_have_strays(curves)).tolist():
            own = slice(*segments.offsets[series : series + 2])
            found = find_stray(raw.time[np.sort(kept[own])], raw.time[kept[own]])
            is_usable[series] &= found is None or not found[0].is_certain
            with_strays += found is not None and not found[0].is_certain
        if raw.band is not None:
            band = _numbered_within(segments, raw.band[kept])
            is_usable &= segments.max(band) < np.minimum(MAX_BANDS, segments.lengths // 2)
        curves = replace(curves, band=band).select(is_usable)
        is_good[rows] = is_usable
    failures = {
        row: raw.failures.get(row) or _why_not(raw.part(row, row + 1))
        for row in np.flatnonzero(~is_good).tolist()
    }
    return Cleaned(
        curves,
        np.flatnonzero(is_good),
        np.where(is_good, raw.lengths - lengths, 0),
        failures,
        with_strays,
    )


def _may_have_strays(curves: Curves) -> Booleans:
    """A quick test for the whole batch: a gap near an end dwarfs every gap further in."""
    segments, gaps = curves.segments, np.diff(curves.time, append=0.0)
    gaps[segments.offsets[1:] - 1] = 0.0
    place = np.arange(len(gaps)) - segments.expand(segments.starts)
    is_inner = (place >= 3) & (place < segments.expand(segments.lengths) - 4)
    return (segments.max(gaps) > ISOLATION * segments.max(gaps * is_inner)) & (
        segments.lengths >= LEAST_SAMPLES
    )


def _numbered_within(segments: Segments, band: Integers) -> Integers:
    """From 0 in each series, so that it has no column for a band that it lacks."""
    key = segments.owner * (band.max() + 1) + band
    if key.max() < 8 * len(key):
        rank = np.cumsum(np.bincount(key) > 0)[key]
    else:
        rank = np.unique(key, return_inverse=True)[1]
    return rank - segments.expand(segments.min(rank))


def _why_not(single: RawCurves) -> str:
    error = single.error if single.has_error is None or single.has_error[0] else None
    band = None if single.band is None else np.where(single.band < 0, np.nan, single.band)
    try:
        as_observations(single.time, single.value, error, band)
    except InputError as failure:
        return str(failure)
    return "Its times are too close together to tell apart; check which array is t."
