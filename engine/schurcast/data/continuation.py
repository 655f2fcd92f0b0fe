"""New samples at the end of a series."""

from dataclasses import replace

import numpy as np

from schurcast.data.calendar import Calendar, Ticks
from schurcast.data.series import NewSamples, Series, means_at
from schurcast.errors import InputError

_LONGEST_GAP = 1_000_000  # steps


def continued(series: Series, new: NewSamples) -> Series:
    """Values without times follow the last stamp, one per step."""
    if len(new.values) == 0:
        return series
    if (series.given is None) != (new.given is None):
        raise InputError(
            "The model has no regressors; drop given=."
            if series.given is None
            else "The model has regressors; pass their values for the new samples as given=."
        )
    calendar, ticks = series.calendar, _ticks(series.calendar, new)
    steps = (
        np.arange(1, len(new.values) + 1)
        if ticks is None
        else (ticks - calendar.last) / calendar.rule.mean_step
    )
    if steps.max() > _LONGEST_GAP + len(steps):
        raise InputError(
            "The new values lie over a million steps after the model's; check their times."
        )
    uneven_time = None
    if series.uneven_time is not None:
        steps, places = np.unique(steps, return_inverse=True)
        uneven_time = np.append(series.uneven_time, steps) - steps[-1]
        calendar = replace(
            calendar, last=calendar.last + float(steps[-1]) * calendar.rule.mean_step
        )
        is_later = steps[0] > 0
    else:
        if ticks is not None:
            # Each time goes to the rule's nearest stamp.
            stamps = calendar.rule.after(
                calendar.last, np.arange(2 * max(int(steps.max()), 0) + 2000)
            )
            steps = np.searchsorted(stamps[:-1] + np.diff(stamps) / 2, ticks)
        places, calendar, is_later = steps - 1, calendar.moved(int(steps.max())), steps.min() > 0
    if not is_later:
        raise InputError(
            "The new values must come after the model's last time, "
            f"{series.calendar.stamps([0])[0]}. Drop the earlier ones, or fit again."
        )
    given = series.given
    if given is not None and new.given is not None:
        given = np.concatenate([given, np.transpose([means_at(places, c) for c in new.given.T])])
    values = np.append(series.values, means_at(places, new.values))
    return replace(series, values=values, calendar=calendar, uneven_time=uneven_time, given=given)


def _ticks(calendar: Calendar, new: NewSamples) -> Ticks | None:
    """In the calendar's own count; None for values that bring no times, or only row numbers."""
    if new.ticks is None or (
        new.wall is None
        and np.array_equal(new.ticks, np.arange(len(new.ticks)))
        and calendar.last >= 0
    ):
        return None
    if (new.wall is None) != (calendar.resolution is None) or (new.zone is None) != (
        calendar.zone is None
    ):
        raise InputError(
            "The new values' times must be of the model's kind: numbers, dates, or dates with a "
            "time zone. Convert them, or give the values without times."
        )
    return new.wall if calendar.on_wall_clock else new.ticks
