"""The rule that a series' time stamps follow, so that gaps show and the stamps can be continued.

Dates are counted in microseconds: in UTC for steps of absolute time, and on the wall clock for
rules such as "every midnight" or "every month's end".
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from schurcast.data.saved import saved
from schurcast.types import Array, Integers

if TYPE_CHECKING:
    import pandas as pd

Ticks: TypeAlias = Array
Places: TypeAlias = Integers

DAY = 86_400_000_000
_WEEK = 7 * DAY
_MONDAY = 4 * DAY
_DAYS_PER_YEAR = 365.25
_MAX_STEPS_PER_SAMPLE = 50
_MAX_STEPS_PER_EVENT = 1000  # where only the steps with an event have a row
_STAMPS_COMPARED = 24
_ROUNDING = 0.02  # of a step: a month in decimal years is off by less
_MONTHS_PER_53RD_WEEK = 60  # it comes every five or six years
_MONTH_ANCHORS = ("day", "first business day", "last business day")


class Rule(ABC):
    @abstractmethod
    def after(self, last: float, steps: Places) -> Ticks:
        """The stamps this many steps after the stamp `last`."""

    @property
    @abstractmethod
    def mean_step(self) -> float: ...

    @property
    def natural_seasons(self) -> tuple[float, ...]:
        """A day, a week and a year, in steps, if the stamps are dates."""
        spans = (DAY, _WEEK, _DAYS_PER_YEAR * DAY)
        return tuple(
            round(span / self.mean_step, 6) for span in spans if span >= 2 * self.mean_step
        )


@saved("Every")
@dataclass(frozen=True)
class Every(Rule):
    step: float

    def after(self, last: float, steps: Places) -> Ticks:
        return last + steps * self.step

    @property
    def mean_step(self) -> float:
        return self.step


@saved("Weekly")
@dataclass(frozen=True)
class Weekly(Rule):
    """The same times on some days of each week: business days, or opening hours."""

    days: tuple[int, ...]  # Monday is 0
    times: tuple[int, ...]

    @property
    def _slots(self) -> Places:
        return np.add.outer(np.array(self.days) * DAY, self.times).ravel()

    def places(self, wall: Ticks | float) -> Places:
        week, within = np.divmod(wall - _MONDAY, _WEEK)
        return week * len(self._slots) + np.searchsorted(self._slots, within)

    def after(self, last: float, steps: Places) -> Ticks:
        week, slot = np.divmod(self.places(last) + steps, len(self._slots))
        return _MONDAY + week * _WEEK + self._slots[slot]

    @property
    def mean_step(self) -> float:
        return _WEEK / len(self._slots)

    @property
    def natural_seasons(self) -> tuple[float, ...]:
        week = len(self._slots)
        return tuple(s for s in (len(self.times), week, week * _DAYS_PER_YEAR / 7) if s >= 2)


@saved("Monthly")
@dataclass(frozen=True)
class Monthly(Rule):
    months: int
    anchor: str
    days: tuple[int, ...]  # of the month, from 0; one that a month lacks means its last
    time: int

    def stamps(self, month: Places, slot: Places | int = 0) -> Ticks:
        first, following = ((month + k).astype("M8[M]").astype("M8[D]") for k in (0, 1))
        if self.anchor == "day":
            day = np.minimum(first + np.array(self.days)[slot], following - 1)
        elif self.anchor == "first business day":
            day = np.busday_offset(first, 0, roll="forward")
        else:
            day = np.busday_offset(following - 1, 0, roll="backward")
        return day.astype(np.int64) * DAY + self.time

    def after(self, last: float, steps: Places) -> Ticks:
        month, day = _month_and_day(np.array([last]))
        cycles, slot = np.divmod(
            steps + (day > self.days[0]) * (len(self.days) - 1), len(self.days)
        )
        return self.stamps(month + cycles * self.months, slot)

    @property
    def mean_step(self) -> float:
        return self.months * _DAYS_PER_YEAR / 12 * DAY / len(self.days)


@saved("FiscalMonths")
@dataclass(frozen=True)
class FiscalMonths(Rule):
    """Months of whole weeks, 4, 4 and 5 to a quarter. A year's 53rd week is not foreseen."""

    long_month_end: int  # a stamp that follows five weeks

    def after(self, last: float, steps: Places) -> Ticks:
        quarter, weeks = divmod(round((last - self.long_month_end) / _WEEK), 13)
        quarters, month = np.divmod(3 * quarter + weeks // 4 + steps, 3)
        return self.long_month_end + (13 * quarters + 4 * month) * _WEEK

    @property
    def mean_step(self) -> float:
        return _DAYS_PER_YEAR / 12 * DAY


class Lattice(NamedTuple):
    """A rule, each stamp's step from the first (None if they are uneven), and the last stamp."""

    rule: Rule
    places: Places | None
    last: float
    on_wall_clock: bool = False


def _month_and_day(wall: Ticks) -> tuple[Places, Places]:
    day = (wall // DAY).astype("M8[D]")
    month = day.astype("M8[M]")
    return month.astype(np.int64), (day - month).astype(np.int64)


def _monthly(wall: Ticks) -> Lattice | None:
    month, day = _month_and_day(wall)
    time, months = int(wall[-1] % DAY), int(np.gcd.reduce(np.diff(month)))
    if np.diff(month).all():
        places = (month - month[0]) // months
        rules = [Monthly(months, anchor, (int(day.max()),), time) for anchor in _MONTH_ANCHORS]
        rules.insert(0, Monthly(months, "day", (30,), time))
        exact = next((rule for rule in rules if (rule.stamps(month) == wall).all()), None)
        # Mid-month dates and last trading days wander by a few days.
        if exact is None and np.ptp(day) <= 6 and np.ptp(np.diff(wall)) > 0:
            exact = rules[0] if day.min() > 23 else Monthly(months, "day", (int(day[-1]),), time)
        return None if exact is None else Lattice(exact, places, int(wall[-1]), True)
    is_later = day > day.min()
    twice = Monthly(1, "day", (int(day.min()), int(day.max())), time)
    if len(wall) >= 5 and (twice.stamps(month, 1 * is_later) == wall).all():
        places = 2 * month + is_later
        return Lattice(twice, places - places[0], int(wall[-1]), True)
    return None


def _fiscal(wall: Ticks) -> Lattice | None:
    """Where every third gap is five weeks and the others four, but for a rare 53rd week."""
    weeks, rest = np.divmod(np.diff(wall), _WEEK)
    if len(weeks) < 5 or rest.any() or not np.isin(weeks, (4, 5, 6)).all():
        return None
    months_back = np.arange(len(weeks))[::-1]
    for since in range(3):  # the months since the last long one
        extra = weeks - 4 - (months_back % 3 == since)
        if extra.min() == 0 and extra.sum() <= 1 + len(weeks) // _MONTHS_PER_53RD_WEEK:
            rule = FiscalMonths(int(wall[-1]) - 4 * since * _WEEK)
            return Lattice(rule, np.arange(len(wall)), int(wall[-1]), True)
    return None


def _weekly(wall: Ticks, step: float) -> Lattice | None:
    """Only where whole days, or the same hours of each day, are missing again and again."""
    span = int(wall[-1] - wall[0])
    times, days = np.unique(wall % DAY), np.unique((wall - _MONDAY) // DAY % 7).tolist()
    has_no_weekend = days[-1] < 5 and span >= 3 * DAY
    if span < 3 * _WEEK:
        days = list(range(5 if has_no_weekend else 7))
    is_all_day = len(times) * step > DAY - step / 2
    if step > DAY or (is_all_day and len(days) == 7) or len(wall) < 3 * len(times):
        return None
    rule = Weekly(tuple(days), tuple(times.tolist()))
    places = rule.places(wall)
    places -= places[0]
    return Lattice(rule, places, int(wall[-1]), True) if places[-1] < 1.5 * len(wall) else None


def _even(ticks: Ticks, on_wall_clock: bool = False) -> Lattice | None:
    """A fixed step, with gaps, and with some jitter or a few stray stamps."""
    gaps = np.diff(ticks)
    ordered = np.sort(gaps)
    offsets = (ticks - ticks[0]).astype(float)
    for guess in dict.fromkeys(ordered[[(len(gaps) - 1) // 2, len(gaps) // 8]].tolist()):
        multiples = np.rint(gaps / guess)
        fits = (multiples >= 1) & (np.abs(gaps / guess - multiples) < 0.25)
        if fits.mean() < 0.95 or offsets[-1] > _MAX_STEPS_PER_SAMPLE * guess * len(ticks):
            continue
        if ticks.dtype.kind == "i" and np.mean(gaps % guess == 0) >= 0.9:
            step = guess
            phase = int(np.sort((ticks - ticks[-1]) % step)[len(ticks) // 2])
            places = (ticks - ticks[-1] - phase + step // 2) // step
            last = int(ticks[-1] + phase + places[-1] * step)
            return Lattice(Every(step), places - places[0], last, on_wall_clock)
        step = float(gaps[fits].sum() / multiples[fits].sum())
        turns = offsets / step
        turns -= np.angle(np.exp(2j * np.pi * turns).sum()) / (2 * np.pi)
        places = np.rint(turns).astype(np.int64)
        if np.mean(np.abs(turns - places) < 0.25) >= 0.95:
            return Lattice(Every(step), places - places[0], ticks[-1].item(), on_wall_clock)
    return None


def find_lattice(ticks: Ticks, wall: Ticks | None = None) -> Lattice:
    """For distinct, ascending numbers, or for dates in UTC with the same on the wall clock."""
    if len(ticks) == 1:
        return Lattice(Every(1 if wall is None else DAY), np.zeros(1, np.int64), ticks[0].item())
    median = float(np.median(np.diff(ticks)))
    if wall is not None and not (np.diff(wall) > 0).all():
        wall = None  # an hour repeats, so no rule of the wall clock can hold
    if wall is not None and median >= 10 * DAY and (monthly := _fiscal(wall) or _monthly(wall)):
        return monthly
    found = [_even(ticks)]
    if wall is not None:
        found.insert(0 if median > 0.9 * DAY else 1, _even(wall, True))
        found.append(_weekly(wall, min(median, DAY) if median < 4 * DAY else median))
    usable = [lattice for lattice in found if lattice is not None]
    uneven = Lattice(Every(median), None, ticks[-1].item())
    return min(usable, key=lambda lattice: _misfit(lattice, ticks, wall), default=uneven)


def finest_lattice(ticks: Ticks, wall: Ticks | None) -> Lattice:
    """For stamps of which most may be absent: the longest step that every gap is a multiple of."""
    lattice = find_lattice(ticks, wall)
    stamps = ticks if wall is None else wall
    if len(ticks) == 1 or stamps.dtype.kind != "i" or not isinstance(lattice.rule, Every):
        return lattice
    step = int(np.gcd.reduce(np.diff(stamps)))
    if not step or (stamps[-1] - stamps[0]) // step > _MAX_STEPS_PER_EVENT * len(stamps):
        return lattice
    if wall is not None and step < DAY and lattice.places is not None:
        return lattice  # it knows of the clock changes
    return Lattice(Every(step), (stamps - stamps[0]) // step, int(stamps[-1]), wall is not None)


def is_exact(lattice: Lattice, ticks: Ticks, wall: Ticks | None) -> bool:
    """Whether the rule gives the latest stamps, so that those which follow are no guess."""
    if lattice.places is None or len(ticks) == 1 or isinstance(lattice.rule, FiscalMonths):
        return False
    stamps = wall if lattice.on_wall_clock and wall is not None else ticks
    places = lattice.places[-_STAMPS_COMPARED:]
    misses = lattice.rule.after(lattice.last, places - places[-1]) - stamps[-_STAMPS_COMPARED:]
    return bool(np.abs(misses).max() <= _ROUNDING * lattice.rule.mean_step)


def _misfit(lattice: Lattice, ticks: Ticks, wall: Ticks | None) -> tuple[float, int]:
    """The share of stamps that the rule does not give exactly, then the steps that it takes."""
    assert lattice.places is not None
    stamps = wall if lattice.on_wall_clock else ticks
    expected = lattice.rule.after(lattice.last, lattice.places - lattice.places[-1])
    return round(float(np.mean(expected != stamps)), 2), int(lattice.places[-1])


@saved("Calendar")
@dataclass(frozen=True)
class Calendar:
    """A rule and the last stamp.

    resolution: None for numbers, a NumPy unit for dates, or "period " and a pandas frequency.
    """

    rule: Rule
    last: float
    resolution: str | None = None
    zone: str | None = None
    on_wall_clock: bool = False

    @classmethod
    def counting(cls, samples: int) -> Calendar:
        return cls(Every(1), samples - 1)

    @property
    def natural_seasons(self) -> tuple[float, ...]:
        return () if self.resolution is None else self.rule.natural_seasons

    @property
    def step(self) -> float:
        """In the units of the times: in days for dates."""
        return self.rule.mean_step / (1 if self.resolution is None else DAY)

    def moved(self, steps: int) -> Calendar:
        """With the last stamp so many steps later."""
        return replace(self, last=self.rule.after(self.last, np.array([steps]))[0].item())

    def wall_times(self, steps: Places) -> Integers:
        """Of dates: microseconds on the wall clock, at these steps from the last stamp."""
        if self.zone is None or self.on_wall_clock:
            return self.rule.after(self.last, steps).astype(np.int64)
        return self.stamps(steps).tz_localize(None).as_unit("us").asi8

    def stamps(self, steps: ArrayLike) -> pd.Index:
        """A pandas index of the stamps at these steps from the last one."""
        import pandas as pd

        ticks = self.rule.after(self.last, np.asarray(steps))
        if self.resolution is None:
            return pd.Index(ticks)
        dates = pd.DatetimeIndex(
            np.rint(ticks).astype(np.int64).astype("M8[us]")
            if ticks.dtype.kind == "f"
            else ticks.astype("M8[us]")
        )
        if self.resolution.startswith("period "):
            return dates.to_period(self.resolution.removeprefix("period "))
        if self.zone is not None and self.on_wall_clock:
            first_of_two = np.ones(len(dates), dtype=bool)
            dates = dates.tz_localize(
                self.zone, ambiguous=first_of_two, nonexistent="shift_forward"
            )
        elif self.zone is not None:
            dates = dates.tz_localize("UTC").tz_convert(self.zone)
        try:
            converted = dates.as_unit(self.resolution)
        except ValueError:  # beyond the year 2262
            return dates
        return converted if (converted == dates).all() else dates
