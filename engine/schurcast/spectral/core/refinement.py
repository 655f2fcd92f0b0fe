"""From the maxima of a grid to the true maxima of the power between its bins."""

from typing import NamedTuple

import numpy as np

from schurcast.backend import Batch, GridSlice, ScanKernels, to_host
from schurcast.backend.arrays import namespace
from schurcast.backend.constants import COARSE_STEP, ILL_CONDITIONED, LEAST_SHARE, SHARE_MARGIN
from schurcast.spectral.core.grids import GridSlices
from schurcast.spectral.core.projection import Projection
from schurcast.types import Array, Floats, Integers

MAX_TOP = 10_000
_MAX_SCREENED_TOP = 32
_MAX_SCREENED_TURNS = 1e9  # beyond this, float64 phases are as rough as the screen's
# Only a spectrum without a real peak, such as one outlier's, has more that could win.
_MAX_CANDIDATES, _MAX_CANDIDATE_SAMPLES = 2048, 1 << 23


class Maxima(NamedTuple):
    """(series, top), best first, with NaN where a series has fewer."""

    frequency: Floats
    power: Floats
    curvature: Floats  # minus the power's second derivative by frequency


def least_share(step: Floats, width: Floats) -> Floats:
    """How much of its height a maximum keeps at the nearest bin of a grid with this step.

    Bernstein's inequality gives cos^2 x >= 1 - x^2 for peaks of this width, 1 / (nterms * span).
    The margin
    is for the complement, which is not band-limited.
    """
    return SHARE_MARGIN * np.maximum(
        1 - np.minimum(np.pi * step / (2 * width), 1) ** 2, LEAST_SHARE
    )


def max_candidates(top: int, samples: int) -> int:
    return max(2 * top + 6, 16, min(_MAX_CANDIDATES, _MAX_CANDIDATE_SAMPLES // samples))


def refine_maxima(
    backend: ScanKernels,
    batch: Batch,
    around: Floats,
    power: Floats,
    width: Floats,
    nterms: int,
    top: int,
) -> Maxima:
    """Refines every candidate that could end among the `top` highest. kernels/confirm.cuh follows
    it.

    around: (3, series, candidates), the bins before, at and after each, within which it stays.
    power: at those bins, best first, with 0 for none. width: (series, 1), a peak's width.
    """
    low, frequency, high = around
    step, threshold = np.maximum(frequency - low, high - frequency), power[:, top - 1 : top]
    may_win = (power > 0) & (power >= least_share(step, width) * threshold)
    used = max(top, int(np.flatnonzero(may_win.any(axis=0)).max(initial=0)) + 1)
    low, high, step = low[:, :used], high[:, :used], step[:, :used]
    frequency = np.where(may_win, frequency, np.nan)[:, :used]

    def score(where: Floats) -> Floats:
        return to_host(backend.exact_scores(batch, backend.to_device(where), nterms, False))

    def climb(where: Floats) -> None:
        nonlocal frequency, power
        value = score(where)
        frequency, power = np.where(value > power, where, frequency), np.maximum(value, power)

    def drop_hopeless(distance: Floats) -> None:
        nonlocal frequency, power
        may_win = power >= least_share(distance, width) * np.sort(power, axis=1)[:, -top, None]
        frequency, power = np.where(may_win, frequency, np.nan), np.where(may_win, power, 0.0)

    power = score(frequency)
    # On a grid too coarse for a parabola, first halve the step until it is fine enough.
    while (is_coarse := ~np.isnan(frequency) & (step > COARSE_STEP * width)).any():
        step = np.where(is_coarse, step / 2, step)
        centre = np.where(is_coarse, frequency, np.nan)
        climb(np.maximum(centre - step, low))
        climb(np.minimum(centre + step, high))
        drop_hopeless(step)
    for stage in range(3):
        before, after = score(frequency - step), score(frequency + step)
        bend = np.maximum(2 * power - before - after, 1e-300)
        if stage == 1:
            curvature = bend / np.maximum(step**2, 1e-290)
        shift = np.clip(0.5 * (after - before), -bend, bend) / bend
        climb(np.clip(frequency + step * shift, low, high))
        step = step / 8
        drop_hopeless(step)
    order = np.argsort(-power, axis=1, kind="stable")[:, :top]
    is_none = np.isnan(np.take_along_axis(frequency, order, 1))
    best = (np.take_along_axis(values, order, 1) for values in (frequency, power, curvature))
    return Maxima(*(np.where(is_none, np.nan, values) for values in best))


def highest_bins(power: Array, count: int, top: int, share: float) -> tuple[Integers, Floats]:
    """Up to `count` local maxima of a spectrum that reach `share` of the `top`-th, best first."""
    xp = namespace(power)
    is_peak = power > (share * power.max() if top == 1 and len(power) else 0)
    is_peak[1:] &= power[1:] > power[:-1]
    is_peak[:-1] &= power[:-1] >= power[1:]
    bins = xp.flatnonzero(is_peak)
    heights = power[bins]
    if len(bins) > max(count, top):
        level = xp.partition(heights, len(bins) - top)[len(bins) - top]
        kept = xp.flatnonzero(heights >= share * level)
        bins, heights = bins[kept], heights[kept]
    order = xp.argsort(-heights)[:count]
    found = to_host(xp.stack([bins[order].astype(float), heights[order].astype(float)]))
    return found[0].astype(np.int64), found[1]


def exact_maxima(
    backend: ScanKernels,
    projection: Projection,
    parts: GridSlices,
    nterms: int,
    top: int,
    keep: int = 0,
    most: int = 0,
) -> Maxima:
    """The best maxima within a part of each series' grid, from its float64 spectrum."""
    grids, keep = parts.grids, keep or max(16, 2 * top + 6)
    fmin, df, count = grids.fmin[:, None], grids.df[:, None], grids.bins[:, None]
    batch, width = projection.batch(backend), 1 / (nterms * projection.curves.span[:, None])
    slices = [
        GridSlice(grids.of(k), int(parts.first[k]), int(parts.stop[k])) for k in range(len(fmin))
    ]
    power, bins = backend.grid_peaks(batch, slices, nterms, keep)
    around = fmin + np.clip(bins + np.array([-1, 0, 1])[:, None, None], 0, count - 1) * df
    most = most or max_candidates(top, batch.mean_length)
    has_more = (power[:, -1:] > least_share(df, width) * power[:, top - 1 : top])[:, 0] & (
        keep < most
    )
    power[has_more] = 0.0
    maxima = refine_maxima(backend, batch, around, power, width, nterms, top)
    if has_more.any():
        crowded = projection.select(has_more), parts.select(has_more)
        again = exact_maxima(backend, *crowded, nterms, top, min(16 * keep, most), most)
        for whole, part in zip(maxima, again, strict=True):
            whole[has_more] = part
    return maxima


def best_maxima(
    backend: ScanKernels, projection: Projection, parts: GridSlices, nterms: int, top: int
) -> Maxima:
    """The same as `exact_maxima`, through the float32 screen for the series that it can take."""
    curves, grids = projection.curves, parts.grids
    maxima = np.full((len(curves), top, 3), ILL_CONDITIONED)
    is_screened = backend.can_screen(
        curves.segments.lengths, grids.df * curves.span, projection.columns, nterms
    )
    is_screened &= (top <= _MAX_SCREENED_TOP) & (
        nterms * grids.fmax * curves.span < _MAX_SCREENED_TURNS
    )
    if is_screened.any():
        slices = np.column_stack([*grids, parts.first, parts.stop])[is_screened]
        maxima[is_screened] = backend.screened_maxima(
            projection.select(is_screened).batch(backend), slices, nterms, top
        )
    is_left = maxima[:, 0, 1] < 0
    maxima[maxima[..., 1] <= 0] = np.nan
    if is_left.any():
        maxima[is_left] = np.stack(
            exact_maxima(backend, projection.select(is_left), parts.select(is_left), nterms, top),
            axis=2,
        )
    return Maxima(*maxima.transpose(2, 0, 1))
