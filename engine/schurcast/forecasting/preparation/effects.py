"""An effect is a known function of time or of regressors, which is taken out of a series."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from schurcast.data.calendar import DAY
from schurcast.forecasting import constants
from schurcast.types import Floats, Integers

_MAX_SLOTS_PER_DAY = 288


class Timeline(NamedTuple):
    """What is known of a run of consecutive steps, apart from their values."""

    steps: Integers  # 0 at the last stamp of the fit
    wall: Integers | None  # microseconds on the wall clock, for dates
    given: Floats | None  # (steps, regressors)

    def part(self, rows: slice) -> "Timeline":
        wall, given = (None if column is None else column[rows] for column in self[1:])
        return Timeline(self.steps[rows], wall, given)  # type: ignore[arg-type]


class Effect(ABC):
    """Is added to the values, or to log(values + lift) if it has a lift."""

    lift: float | None

    @abstractmethod
    def at(self, timeline: Timeline) -> Floats: ...

    def applied(self, values: Floats, size: Floats) -> Floats:
        """With `size` from `at`; its negative takes the effect out."""
        if self.lift is None:
            return values + size
        return np.maximum(values + (values + self.lift) * np.expm1(size), np.minimum(values, 0))

    def removed(self, values: Floats, timeline: Timeline) -> Floats:
        return self.applied(values, -self.at(timeline))


def lift_of(values: Floats) -> float | None:
    """What keeps small values from ruling the logarithms; None if there can be no logarithms."""
    known = values[~np.isnan(values)]
    least, mean = known.min(), known.mean()
    if least < 0 or mean == 0:
        return None
    low = np.partition(known, len(known) // 20)[len(known) // 20]
    return float(max(constants.EFFECT_LIFT * mean - low, 0.03 * mean - least, 0.0))


def transformed(values: Floats, lift: float | None) -> Floats:
    return values if lift is None else np.log(values + lift)


def without_line(values: Floats) -> Floats:
    time = np.arange(len(values)) - (len(values) - 1) / 2
    return values - values.mean() - time * (time @ values) / max(time @ time, 1)


def in_cycles(values: Floats, period: int) -> Floats:
    """(cycles, period), ending with the last sample. The second cycle completes the first."""
    missing = -len(values) % period
    return np.concatenate([values[period - missing : period], values]).reshape(-1, period)


def middle(values: Floats) -> Floats:
    """The median along the last axis, without the overhead of `np.median`."""
    ordered, count = np.sort(values), values.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2


def running_median(values: Floats, width: int) -> Floats:
    """Along the first axis. Near the ends, the window stays inside."""
    width = min(width, len(values))
    runs = np.arange(len(values) - width + 1)[:, None] + np.arange(width)
    medians = middle(values[runs].swapaxes(1, -1))
    return medians.take(np.arange(len(values)) - width // 2, axis=0, mode="clip")


def whole_periods(seasons: tuple[float, ...], samples: int, cycles: float) -> tuple[int, int]:
    """The shortest and the longest season that is about whole and repeats so often; else 1."""
    periods = [round(s) for s in seasons if abs(s - round(s)) < 0.2 and cycles * s <= samples]
    short = min(periods, default=1)
    return short, max((period for period in periods if period % short == 0), default=1)


def rest_day_gaps(values: Floats, wall: Integers) -> Floats:
    """(7, slots of the day): how far the week's most unusual day lies above each day."""
    slots = int(np.clip(DAY // max(np.median(np.diff(wall)), 1), 1, _MAX_SLOTS_PER_DAY))
    known = ~np.isnan(values)
    place = _place_in_week(wall[known], slots)
    counts = np.bincount(place, minlength=7 * slots).reshape(7, slots)
    profile = np.bincount(place, values[known], 7 * slots).reshape(7, slots) / np.maximum(counts, 1)
    usual = profile.sum(axis=0) / np.maximum((counts > 0).sum(axis=0), 1)
    profile = np.where(counts > 0, profile, usual)
    return profile[np.abs(profile - usual).sum(axis=1).argmax()] - profile


def gap_at(gaps: Floats, wall: Integers) -> Floats:
    return gaps.ravel()[_place_in_week(wall, gaps.shape[1])]


def _place_in_week(wall: Integers, slots: int) -> Integers:
    return wall % (7 * DAY) * slots // DAY
