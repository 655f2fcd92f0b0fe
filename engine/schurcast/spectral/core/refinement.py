"""From the maxima of a grid to the true maxima of the power between its bins."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from schurcast.backend import Batch, GridSlice, ScanKernels, to_host
from schurcast.backend.arrays import namespace
from schurcast.backend.constants import COARSE_STEP, ILL_CONDITIONED, LEAST_SHARE, SHARE_MARGIN
from schurcast.backend.series_constants import RULES
from schurcast.spectral.core.grids import GridSlices
from schurcast.spectral.core.projection import Projection
from schurcast.types import Array, Floats, Integers

MAX_TOP = 10_000
_MAX_SCREENED_TOP = 32
_MAX_SCREENED_TURNS = 1e9  # beyond this, float64 phases are as rough as the screen's
# Only a spectrum without a real peak, such as one outlier's, has more that could win.
_MAX_CANDIDATES = 2048
_MAX_CANDIDATE_SAMPLES = 1 << 23
_LEAST_CANDIDATES = 16  # and the factor by which a crowded series gets more
_OPERATIONS_PER_CLIMB = 100  # of one sample and pair of columns, for sizing launches and threads


class Maxima(NamedTuple):
    """(series, top), best first, with NaN where a series has fewer."""

    frequency: Floats
    power: Floats
    curvature: Floats  # minus the power's second derivative by frequency


def least_share(step: Floats | float, width: Floats | float) -> Floats:
    """How much of its height a maximum keeps at the nearest bin of a grid with this step.

    Bernstein's inequality gives cos^2 x >= 1 - x^2 for peaks of this width, 1 / (nterms * span).
    The margin is for the complement, which is not band-limited.
    """
    angle = math.pi * step / (2 * width)
    return SHARE_MARGIN * np.maximum(1 - angle * angle, LEAST_SHARE)


def _usual_candidates(top: int) -> int:
    """Enough for nearly every series: refining seldom lifts a peak past more than that."""
    return max(2 * top + 6, _LEAST_CANDIDATES)


def max_candidates(top: int, samples: int) -> int:
    return max(_usual_candidates(top), min(_MAX_CANDIDATES, _MAX_CANDIDATE_SAMPLES // samples))


def refine_maxima(
    backend: ScanKernels,
    batch: Batch,
    around: Floats,
    power: Floats,
    width: Floats,
    nterms: int,
    top: int,
) -> Maxima:
    """Refines every candidate that could end among the `top` highest.

    around: (3, series, candidates), the bins before, at and after each, within which it stays.
    power: at those bins, best first, with 0 for none. width: (series, 1), a peak's width.
    """
    if not backend.is_compiled:

        def score(where: Floats) -> Floats:
            return to_host(backend.exact_scores(batch, backend.to_device(where), nterms, False))

        return refine_scored(score, around, power, width, top)
    move = backend.to_device
    series, count = power.shape
    longest = len(batch.time) if series == 1 else int(np.diff(batch.offsets).max())
    maxima = backend.xp.empty((3, series, count))
    backend.run(
        "refine_peaks",
        power.size,
        *(move(batch.offsets), batch.time, batch.rows, len(batch.time), batch.columns, nterms, top),
        *(power.size, count, move(around), move(power), move(width), math.nan, maxima),
        cost=_OPERATIONS_PER_CLIMB * nterms * (nterms + batch.columns) * longest,
        scratch=2 * nterms * longest,
    )
    maxima = to_host(maxima)
    if count == 1:
        return Maxima(frequency=maxima[0], power=maxima[1], curvature=maxima[2])
    # NaN sorts last.
    order = (-maxima[1]).argsort(axis=1, kind="stable")[:, :top]
    best = maxima[:, np.arange(series)[:, None], order]
    return Maxima(frequency=best[0], power=best[1], curvature=best[2])


def refine_scored(
    score: Callable[[Floats], Floats],
    around: Floats,
    power: Floats,
    width: Floats,
    top: int,
    step: Floats | None = None,
) -> Maxima:
    """The NumPy form of `refine_maxima`, for any score(frequency) that is 0 at NaN.

    It drops a candidate as soon as it is hopeless. The first `step` is by default the bins'.
    """
    low, frequency, high = around
    step = np.maximum(frequency - low, high - frequency) if step is None else step
    may_win = (power > 0) & (power >= least_share(step, width) * power[:, top - 1 : top])
    used = max(top, int(np.flatnonzero(may_win.any(axis=0)).max(initial=0)) + 1)
    low = low[:, :used]
    high = high[:, :used]
    step = step[:, :used]
    frequency = np.where(may_win, frequency, np.nan)[:, :used]

    def climb(where: Floats) -> None:
        nonlocal frequency, power
        value = score(where)
        frequency = np.where(value > power, where, frequency)
        power = np.maximum(value, power)

    def drop_hopeless(distance: Floats) -> None:
        nonlocal frequency, power
        may_win = power >= least_share(distance, width) * np.sort(power, axis=1)[:, -top, None]
        frequency = np.where(may_win, frequency, np.nan)
        power = np.where(may_win, power, 0.0)

    power = score(frequency)
    # On a grid too coarse for a parabola, first halve the step until it is fine enough.
    while (is_coarse := ~np.isnan(frequency) & (step > COARSE_STEP * width)).any():
        step = np.where(is_coarse, step / 2, step)
        centre = np.where(is_coarse, frequency, np.nan)
        climb(np.maximum(centre - step, low))
        climb(np.minimum(centre + step, high))
        drop_hopeless(step)
    curvature = np.zeros(frequency.shape)
    for stage in range(RULES.PARABOLAS):
        centre = frequency
        # A skewed peak misleads a wide parabola, and its top may still be some steps away.
        for _ in range(int(RULES.ZOOM)):
            before = score(centre - step)
            after = score(centre + step)
            bend = np.maximum(2 * power - before - after, 1e-300)
            # The first step is too wide for the curvature, and the last leaves it too few digits.
            if stage == 1:
                curvature = np.where(
                    np.isnan(centre), curvature, bend / np.maximum(step**2, 1e-290)
                )
            # The parabola's vertex, in steps, and no further than one.
            shift = np.clip(0.5 * (after - before), -bend, bend) / bend
            start = power
            climb(np.clip(centre + step * shift, low, high))
            if not (walks := (np.abs(shift) == 1) & (power > start)).any():
                break
            centre = np.where(walks, frequency, np.nan)
        step = step / RULES.ZOOM
        drop_hopeless(step)
    order = np.argsort(-power, axis=1, kind="stable")[:, :top]
    is_none = np.isnan(np.take_along_axis(frequency, order, 1))
    best = (np.take_along_axis(values, order, 1) for values in (frequency, power, curvature))
    return Maxima(*(np.where(is_none, np.nan, values) for values in best))


def highest_bins(power: Array, count: int, top: int, share: float) -> tuple[Integers, Floats]:
    """Up to `count` local maxima of a spectrum that reach `share` of the `top`-th, best first."""
    xp = namespace(power)
    if top == 1 and xp is np and len(power):
        # Few bins reach a share of the highest, so only they are compared with their neighbours.
        bins = (power > share * power[power.argmax()]).nonzero()[0]
        heights = power[bins]
        rises = (heights > power.take(bins - 1, mode="clip")) | (bins == 0)
        bins = bins[rises & (heights >= power.take(bins + 1, mode="clip"))]
    else:
        is_peak = power > (share * power.max() if top == 1 and len(power) else 0)
        is_peak[1:] &= power[1:] > power[:-1]
        is_peak[:-1] &= power[:-1] >= power[1:]
        bins = xp.flatnonzero(is_peak)
    heights = power[bins]
    if len(bins) > max(count, top):
        level = xp.partition(heights, len(bins) - top)[len(bins) - top]
        kept = xp.flatnonzero(heights >= share * level)
        bins = bins[kept]
        heights = heights[kept]
    order = (-heights).argsort()[:count]
    if xp is np:
        return bins[order], heights[order].astype(float, copy=False)
    # One array, so that the GPU is waited for once.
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
    grids = parts.grids
    batch = projection.batch(backend)
    keep = keep or _usual_candidates(top)
    most = most or max_candidates(top, batch.mean_length)
    fmin = grids.fmin[:, None]
    df = grids.df[:, None]
    last = grids.bins[:, None] - 1
    width = 1 / (nterms * projection.curves.span[:, None])
    slices = [
        GridSlice(grids.of(k), int(parts.first[k]), int(parts.stop[k])) for k in range(len(fmin))
    ]
    power, bins = backend.grid_peaks(batch, slices, nterms, keep)
    around = fmin + np.clip(bins + np.array([-1, 0, 1])[:, None, None], 0, last) * df
    # Where even the last candidate could win, so could others: such a series is scanned again.
    could_win = power[:, -1:] > least_share(df, width) * power[:, top - 1 : top]
    is_crowded = could_win[:, 0] & (keep < most)
    power[is_crowded] = 0.0
    maxima = refine_maxima(backend, batch, around, power, width, nterms, top)
    if is_crowded.any():
        crowded = projection.select(is_crowded), parts.select(is_crowded)
        more = min(_LEAST_CANDIDATES * keep, most)
        again = exact_maxima(backend, *crowded, nterms, top, more, most)
        for whole, part in zip(maxima, again, strict=True):
            whole[is_crowded] = part
    return maxima


def best_maxima(
    backend: ScanKernels, projection: Projection, parts: GridSlices, nterms: int, top: int
) -> Maxima:
    """The same as `exact_maxima`, through the float32 screen for the series that it can take."""
    curves = projection.curves
    grids = parts.grids
    lengths = curves.segments.lengths
    is_screened = backend.can_screen(lengths, grids.df * curves.span, projection.columns, nterms)
    is_screened &= grids.fmax * curves.span < _MAX_SCREENED_TURNS / nterms
    screened = np.count_nonzero(is_screened) if top <= _MAX_SCREENED_TOP else 0
    slices = np.empty((len(lengths), 6))
    for column, values in enumerate((*grids, parts.first, parts.stop, curves.span)):
        slices[:, column] = values
    if screened == len(lengths):
        maxima = backend.screened_maxima(projection.batch(backend), slices, nterms, top)
    else:
        maxima = np.full((len(lengths), top, 3), ILL_CONDITIONED)
        if screened:
            batch = projection.select(is_screened).batch(backend)
            maxima[is_screened] = backend.screened_maxima(batch, slices[is_screened], nterms, top)
    # The screen gives no power for a peak that a series lacks, and a negative one if it gave up.
    power = maxima[..., 1]
    if power.item(power.argmin()) <= 0:
        is_left = power[:, 0] < 0
        maxima[power <= 0] = np.nan
        if is_left.any():
            left = projection.select(is_left), parts.select(is_left)
            maxima[is_left] = np.stack(exact_maxima(backend, *left, nterms, top), axis=2)
    return Maxima(frequency=maxima[..., 0], power=power, curvature=maxima[..., 2])
