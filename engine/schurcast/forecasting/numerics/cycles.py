"""Robust summaries of series with gaps and cycles. Each works along the last axis."""

import math

import numpy as np

from schurcast.forecasting.numerics.autoregression import windows
from schurcast.types import Booleans, Floats

_FILLING_PASSES = 6
_NEIGHBOURING_CYCLES = 4  # on each side of a gap


def middle(values: Floats) -> Floats:
    """The median, without the overhead of `np.median`."""
    ordered = np.sort(values)
    count = values.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2


def quantile_where(values: Floats, counts: Booleans, share: float) -> Floats:
    """Of the values that count, (..., 1): the least with that share below it; 0 if none counts."""
    ordered = np.sort(np.where(counts, values, np.inf))
    count = np.count_nonzero(counts, axis=-1, keepdims=True)
    return np.where(count, np.take_along_axis(ordered, (share * count).astype(int), -1), 0.0)


def running_median(values: Floats, width: int) -> Floats:
    """Near the ends, the window stays inside."""
    samples = values.shape[-1]
    width = min(width, samples)
    medians = middle(windows(values, width))
    return medians.take(np.arange(samples) - width // 2, axis=-1, mode="clip")


def moving_sum(values: Floats, before: int, after: int, axis: int = -1) -> Floats:
    totals = np.insert(values.cumsum(axis=axis), 0, 0.0, axis=axis)
    index = np.arange(values.shape[axis])
    return totals.take(index + after + 1, axis, mode="clip") - totals.take(
        index - before, axis, mode="clip"
    )


def slope_of(values: Floats) -> Floats:
    """Of the least-squares line, per step: (..., 1)."""
    time = np.arange(values.shape[-1]) - (values.shape[-1] - 1) / 2
    return np.einsum("...t,t->...", values, time)[..., None] / max(time @ time, 0.5)


def without_line(values: Floats) -> Floats:
    time = np.arange(values.shape[-1]) - (values.shape[-1] - 1) / 2
    return values - values.mean(axis=-1, keepdims=True) - time * slope_of(values)


def whole_periods(seasons: tuple[float, ...], samples: int, cycles: float) -> tuple[int, int]:
    """The shortest and the longest season that is about whole and repeats so often; else 1."""
    periods = [round(s) for s in seasons if abs(s - round(s)) < 0.2 and cycles * s <= samples]
    short = min(periods, default=1)
    return short, max((period for period in periods if period % short == 0), default=1)


def in_cycles(values: Floats, period: int) -> Floats:
    """(..., cycles, period), ending with the last sample. The second cycle completes the first."""
    missing = -values.shape[-1] % period
    whole = np.concatenate([values[..., period - missing : period], values], axis=-1)
    return whole.reshape(*values.shape[:-1], -1, period)


def in_sequence(table: Floats, samples: int) -> Floats:
    """The inverse of `in_cycles`."""
    return table.reshape(*table.shape[:-2], -1)[..., -samples:]


def median_cycle(table: Floats) -> Floats:
    """(..., 1, period): each phase's median over the cycles, each less its own median."""
    return middle((table - middle(table)[..., None]).swapaxes(-1, -2))[..., None, :]


def interpolated(values: Floats) -> Floats:
    """With a straight line across each gap, and the nearest value at the ends."""
    known = ~np.isnan(values)
    if known.all():
        return values
    index = np.arange(samples := values.shape[-1])
    before = np.maximum.accumulate(np.where(known, index, -1), axis=-1)
    after = np.minimum.accumulate(np.where(known, index, samples)[..., ::-1], axis=-1)[..., ::-1]
    before = np.where(before < 0, np.minimum(after, samples - 1), before)
    after = np.where(after == samples, before, after)
    left, right = (np.take_along_axis(values, side, -1) for side in (before, after))
    return left + (right - left) * ((index - before) / np.maximum(after - before, 1))


def filled(values: Floats, seasons: tuple[float, ...]) -> Floats:
    """Gaps get the shape of the neighbouring cycles, on a level that is drawn straight across."""
    samples = values.shape[-1]
    covered = [season for season in seasons if 3 * season <= samples and season % 1 == 0]
    period = max(covered, default=min(seasons, default=math.inf))
    result = interpolated(values)
    has_gaps = np.isnan(values).any(axis=-1)
    if period < samples and has_gaps.any():
        result[has_gaps] = _with_shape(values[has_gaps], result[has_gaps], period)
    return result


def _with_shape(values: Floats, guess: Floats, period: float) -> Floats:
    """Estimates the level and the shape in turn, for values of the shape (series, samples)."""
    known = ~np.isnan(values)
    index = np.arange(values.shape[1])
    cycle, phase = (part.astype(np.int64) for part in np.divmod(index, period))
    width = round(period)
    centre = np.clip(index - width // 2, 0, len(index) - width)

    def near_in_phase(terms: Floats | float) -> Floats:
        table = np.zeros((len(values), cycle[-1] + 1, math.ceil(period)))
        table[:, cycle, phase] = np.where(known, terms, 0.0)
        near = moving_sum(table, _NEIGHBOURING_CYCLES, _NEIGHBOURING_CYCLES, axis=1)
        # Where no neighbour has the phase, all cycles stand in.
        return (near + 1e-6 * table.sum(axis=1, keepdims=True))[:, cycle, phase]

    counts = np.maximum(near_in_phase(1.0), 1e-300)
    for _ in range(_FILLING_PASSES):
        level = moving_sum(guess, 0, width - 1)[:, centre] / width
        shape = near_in_phase(values - level) / counts
        guess = np.where(known, values, shape + interpolated(values - shape))
    return np.clip(guess, *(f(values, axis=1, keepdims=True) for f in (np.nanmin, np.nanmax)))
