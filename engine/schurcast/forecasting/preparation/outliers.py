"""Spikes and odd days, which are replaced by what their neighbours lead one to expect."""

from typing import NamedTuple

import numpy as np

from schurcast.forecasting import constants
from schurcast.forecasting.preparation.effects import (
    in_cycles,
    middle,
    running_median,
    whole_periods,
)
from schurcast.types import Booleans, Floats, Integers

_FEWEST_SAMPLES = 14
_NEIGHBOURING_CYCLES = 7
_MOST_SPIKES = 0.04  # of the samples: more are the series' nature
_MIN_DAYS, _MIN_SAMPLES_PER_DAY = 21, 12


class Cleaned(NamedTuple):
    values: Floats
    spikes: Booleans
    odd_days: Booleans


def seasonal_shape(values: Floats, period: int, cycles: int) -> Floats:
    """At each sample, the median over so many nearby cycles, each less its own level."""
    if period == 1:
        return np.zeros(len(values))
    table = in_cycles(values, period)
    overall = middle((table - middle(table)[:, None]).T)
    level = middle(table - overall)[:, None]
    return running_median(table - level, cycles).ravel()[-len(values) :]


def without_outliers(values: Floats, seasons: tuple[float, ...], days: Integers | None) -> Cleaned:
    """`days` numbers each sample's day, if a day has several."""
    spikes, odd_days = np.zeros((2, len(values)), dtype=bool)
    short, long = whole_periods(seasons, len(values), 3)
    if len(values) < max(_FEWEST_SAMPLES, 3 * min(seasons, default=0)) or np.ptp(values) == 0:
        return Cleaned(values, spikes, odd_days)
    lift = constants.OUTLIER_LIFT * (middle(values) or values.mean()) if values.min() >= 0 else None
    target = values if lift is None else np.log(values + lift)
    shape = seasonal_shape(target, long, _NEIGHBOURING_CYCLES)
    spikes, level = _spikes(
        target - shape, constants.SPIKE_FLOOR * float(shape.std()) + 1e-3 * float(target.std())
    )
    if days is not None and short >= _MIN_SAMPLES_PER_DAY and days[-1] - days[0] >= _MIN_DAYS:
        odd_days, slow_level = _odd_days(
            np.where(spikes, level, target - shape), days, short, float(shape.std())
        )
        level = np.where(odd_days, slow_level, level)
    if not (spikes.any() or odd_days.any()):
        return Cleaned(values, spikes, odd_days)
    expected = shape + level if lift is None else np.exp(shape + level) - lift
    expected = np.clip(expected, values.min(), values.max())
    return Cleaned(np.where(spikes | odd_days, expected, values), spikes & ~odd_days, odd_days)


def _spikes(rest: Floats, least: float) -> tuple[Booleans, Floats]:
    """Runs of one or two samples far from both sides, and the level that they depart from."""
    changes = rest[1:] - rest[:-1]
    sizes = np.sort(np.abs(changes - middle(changes)))
    # The 85th percentile of the change between two independent normal values is 2 sigma.
    noise = sizes[int(0.85 * (len(sizes) - 1))] / 2
    limit = max(constants.SPIKE_SIZE * noise * (1 + 10 / len(rest)), least)
    level = running_median(rest, 5)
    level[:2], level[-2:] = rest[:2], rest[-2:]
    if abs(rest[0] - middle(rest[1:4])) > 2 * limit + np.ptp(rest[1:]):
        level[0] = middle(rest[1:4])
    spikes = np.abs(rest - level) > limit
    # At the end, a spike cannot be told from a step. It is one where past jumps came back.
    steps = np.count_nonzero(np.abs(np.diff(level[:-2])) > limit)
    for run in (2, 1):
        before = middle(rest[-run - 3 : -run])
        size = np.abs(rest[-run:] - before).min()
        wanders = (
            np.abs(rest[4:-run] - rest[: -run - 4]).mean() > 1.5 * np.abs(changes[:-run]).mean()
        )
        is_doubtful = wanders or steps > spikes.sum()
        needed = limit + is_doubtful * np.ptp(level[:-run])
        if size > needed and abs(rest[-run - 1] - before) < limit:
            spikes[-run:], level[-run:] = True, before
            break
    return spikes & (spikes.sum() <= 2 + _MOST_SPIKES * len(rest)), level


def _odd_days(rest: Floats, days: Integers, per_day: int, swing: float) -> tuple[Booleans, Floats]:
    """Runs of one or two days that depart from the week's level far more than most do.

    `swing` is the standard deviation of the seasonal shape.
    """
    day = np.cumsum(np.diff(days, prepend=days[0]) > 0)
    counts = np.bincount(day)
    level = running_median(np.bincount(day, rest) / counts, 7)[day]
    size = np.bincount(day, np.abs(rest - level)) / np.maximum(counts, per_day / 2)
    usual = np.maximum(running_median(size, 29), middle(size))
    is_odd = (
        size > np.maximum(constants.ODD_DAY_SIZE * usual, constants.ODD_DAY_FLOOR * swing) + 1e-12
    )
    is_odd &= np.convolve(np.convolve(is_odd, [1, 1, 1], "same") == 3, [1, 1, 1], "same") == 0
    is_odd &= swing > 2 * middle(size)  # without a regular day, there are no odd ones
    # A departure that still lasts, or came twice this week, may be a new level, unless it is gross.
    lasts = abs(np.mean((rest - level)[-per_day // 4 :])) > 2 * usual[-1]
    lasts = lasts or is_odd[-8:].sum() > 1
    if lasts and not size[-2:].max() > swing > 4 * usual[-1]:
        is_odd[-3:] = False
    return is_odd[day], level
