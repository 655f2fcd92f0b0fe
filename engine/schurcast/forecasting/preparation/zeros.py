"""What zeros mean where they are no episode: a launch, closed phases, or a sparse series."""

from dataclasses import dataclass

import numpy as np

from schurcast.data.saved import saved
from schurcast.forecasting import constants
from schurcast.forecasting.numerics.cycles import whole_periods
from schurcast.types import Booleans, Floats, Integers

_CHANCE = 0.01  # that any phase stays zero for so long by luck
_MIN_CYCLES = 3
_MAX_CYCLES = 60
_RECENT_CYCLES = 15
_CYCLES_FOR_RATE = 8
_RARE_RATE = 1.0
_BUSY_RATE = 8.0
_RARE_COUNT = 3  # the greatest of a phase that is seldom used
_RECENT_SAMPLES = 200
_RECENT_SALES = 100
_FEWEST_SALES = 4  # after a launch, and also the fewest zeros before one
_LAUNCH_OVER_PAUSE = 3


def launches(values: Floats) -> Integers:
    """The zeros that each series starts with, if they last far longer than any later pause."""
    is_sale = values > 0
    index = np.arange(values.shape[1])
    latest = np.maximum.accumulate(np.where(is_sale, index, -1), axis=1)[:, :-1]
    pause = ((index[1:] - latest) * (is_sale[:, 1:] & (latest >= 0))).max(axis=1, initial=0)
    first = is_sale.argmax(axis=1)
    is_launch = first >= np.maximum(_FEWEST_SALES, _LAUNCH_OVER_PAUSE * pause)
    return first * (is_launch & (is_sale.sum(axis=1) >= _FEWEST_SALES) & ~(values < 0).any(axis=1))


@saved("ZeroPhases")
@dataclass(frozen=True)
class ZeroPhases:
    """A phase that has been zero for some cycles stays so for as many; if always, for ever."""

    until: Floats  # (series, period), by step modulo the period: the last step that is zero
    rate: Floats | None = None  # likewise: the mean of a phase of rare counts, and else NaN

    def take(self, rows: Integers) -> "ZeroPhases":
        return ZeroPhases(self.until[rows], None if self.rate is None else self.rate[rows])

    def applied(self, values: Floats, steps: Integers) -> tuple[Floats, Booleans]:
        """To (versions, series, steps), the mean first; and where that has been replaced."""
        is_closed = self.at(steps)
        rate = np.nan if self.rate is None else self.rate[:, steps % self.rate.shape[1]]
        values = values + np.nan_to_num(rate - values[0])
        return np.where(is_closed, 0.0, values), is_closed | ~np.isnan(rate)

    def at(self, steps: Integers) -> Booleans:
        return steps <= self.until[..., steps % self.until.shape[-1]]


def zero_phases(values: Floats, steps: Integers, seasons: tuple[float, ...]) -> list[ZeroPhases]:
    found = []
    series, samples = values.shape
    is_count = (np.nan_to_num(values) % 1 == 0).all(axis=1, keepdims=True)
    for period in sorted(set(whole_periods(seasons, samples, _MIN_CYCLES)) - {1}):
        # (series, cycles, period), the latest cycle first.
        table = values[:, samples % period :].reshape(series, -1, period)[:, ::-1]
        is_never = ~(abs(table) > 0).any(axis=1)
        table = table[:, :_MAX_CYCLES]
        is_quiet = np.logical_and.accumulate(~(abs(table) > 0), axis=1)
        is_zero = table == 0
        age = (is_quiet & is_zero).sum(axis=1)
        # The chance of a zero: at the phases that are live, and at this one before its last run.
        is_live = age < _MIN_CYCLES
        recent = is_zero[:, :_RECENT_CYCLES]
        zeros = (recent.sum(axis=1) * is_live).sum(axis=1, keepdims=True)
        common = (zeros + 1) / (recent.shape[1] * is_live.sum(axis=1, keepdims=True) + 2)
        earlier = (is_zero & ~is_quiet).sum(axis=1) / np.maximum((~is_quiet).sum(axis=1), 1)
        # A count that has never been seen may be as rare as the rarest that has.
        rare = np.where(abs(table) > 0, table, 0).max(axis=1) <= _RARE_COUNT
        rarest = (is_zero.mean(axis=1) * (rare & ~is_never)).max(axis=1, keepdims=True) * is_count
        chance = np.maximum(common, np.where(is_never | rare, np.maximum(rarest, earlier), 0))
        is_closed = ~is_live & (period * chance**age < _CHANCE) & is_live.any(axis=1, keepdims=True)
        # Beside busy phases, one that is mostly zero would get their noise. It keeps its own mean.
        means = np.nansum(table, axis=1) / np.maximum((~np.isnan(table)).sum(axis=1), 1)
        is_rare = (
            is_count
            & (is_zero.mean(axis=1) > 0.5)
            & (means < _RARE_RATE)
            & (means.max(axis=1, keepdims=True) > _BUSY_RATE)
        )
        # A day or a week is fixed by the clock, but a year's epidemic may come early.
        is_rare &= table.shape[1] >= _CYCLES_FOR_RATE and (period <= 7 or period % 24 == 0)
        if is_closed.any() or is_rare.any():
            until = np.where(
                is_closed, np.where(is_never, np.inf, steps[-1] + period * age), -np.inf
            )
            rate = np.where(is_rare & ~is_closed, means, np.nan)
            found.append(
                ZeroPhases(*(np.roll(table, steps[-1] + 1, axis=1) for table in (until, rate)))
            )
    return found


def are_sparse(values: Floats, is_closed: Booleans) -> Booleans:
    """Whether zeros are common at the open phases, and scattered as an epidemic's are not."""
    # Moves the values that count to the end of each row, in their order.
    values = np.where(is_closed, np.nan, values)
    values = np.take_along_axis(values, np.argsort(~np.isnan(values), kind="stable"), axis=1)
    recent = values[:, -_RECENT_SAMPLES:]
    count = np.count_nonzero(~np.isnan(recent), axis=1)
    is_sale = values[:, :-1] > 0
    is_sale &= np.cumsum(is_sale[:, ::-1], axis=1)[:, ::-1] <= _RECENT_SALES
    stops = (np.sum(is_sale & (values[:, 1:] == 0), axis=1) + 1) / (is_sale.sum(axis=1) + 2)
    return (
        (count > 3)
        & (np.sum(recent == 0, axis=1) >= constants.SPARSE_SHARE * count)
        & (stops >= constants.SPARSE_STOPS)
        & (values > 0).any(axis=1)
        & ~(recent < 0).any(axis=1)
    )
