"""Whether a daily shape follows the wall clock, as people do, or absolute time, as the sun does."""

from dataclasses import dataclass, replace

import numpy as np

from schurcast.data.calendar import DAY, Calendar
from schurcast.data.saved import saved
from schurcast.forecasting.preparation.gaps import interpolated
from schurcast.types import Floats, Integers

_DAYS_COMPARED = 7  # on each side of a clock change


@saved("Clock")
@dataclass(frozen=True)
class Clock:
    """Maps the series' steps to the places of the even grid that is forecast.

    Both are 0 at the last stamp. On the wall clock, places skip or repeat at a clock change.
    """

    calendar: Calendar
    follows_wall: bool = False

    def places(self, steps: Integers) -> Integers:
        if not self.follows_wall:
            return steps
        elapsed = self.calendar.wall_times(steps) - self.calendar.wall_times(np.zeros(1, np.int64))
        return np.rint(elapsed / self.calendar.rule.mean_step).astype(np.int64)

    def wall(self, places: Integers) -> Integers | None:
        if self.calendar.resolution is None:
            return None
        if not self.follows_wall:
            return self.calendar.wall_times(places)
        last = self.calendar.wall_times(np.zeros(1, np.int64))
        return last + np.rint(places * self.calendar.rule.mean_step).astype(np.int64)


def choose_clock(
    values: Floats, steps: Integers, calendar: Calendar, seasons: tuple[float, ...]
) -> Clock:
    """The wall clock, unless the days around the past clock changes speak against it."""
    absolute, day = Clock(calendar), DAY / calendar.rule.mean_step
    if calendar.zone in (None, "UTC") or calendar.on_wall_clock or day % 24 or day not in seasons:
        return absolute
    wall, values = replace(absolute, follows_wall=True), interpolated(values)
    jumps, day = np.diff(wall.places(steps)) - 1, int(day)
    misfits = np.zeros(2)
    for change in (np.flatnonzero(jumps) + 1).tolist():
        days = min(_DAYS_COMPARED, change // day, (len(values) - change) // day)
        if days > 0:
            before = values[change - days * day : change].reshape(days, day).mean(axis=0)
            after = values[change : change + days * day].reshape(days, day).mean(axis=0)
            misfits += [np.var(after - np.roll(before, -by)) for by in (0, jumps[change - 1])]
    return absolute if misfits[0] < misfits[1] else wall
