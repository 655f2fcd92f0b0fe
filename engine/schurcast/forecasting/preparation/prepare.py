"""Takes out of one series, step by step, what a method that only extrapolates would get wrong."""

from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from schurcast.backend.selection import cpu_backend
from schurcast.data.calendar import DAY
from schurcast.data.series import Series
from schurcast.errors import InputError
from schurcast.forecasting.preparation.adjustment import Adjustment, Placed
from schurcast.forecasting.preparation.clock import Clock, choose_clock
from schurcast.forecasting.preparation.effects import Effect, Timeline
from schurcast.forecasting.preparation.events import MIN_WEEKS, fit_events
from schurcast.forecasting.preparation.gaps import filled
from schurcast.forecasting.preparation.levels import find_steps
from schurcast.forecasting.preparation.options import SeriesOptions
from schurcast.forecasting.preparation.outliers import Cleaned, without_outliers
from schurcast.forecasting.preparation.regressors import fit_regressors
from schurcast.forecasting.preparation.seasons import find_seasons
from schurcast.forecasting.preparation.waves import MIN_YEARS, WaveEffect, fit_lines, fit_year
from schurcast.forecasting.preparation.zeros import is_sparse, unusual_runs, zero_phases
from schurcast.types import Booleans, Floats, Integers

Scope: TypeAlias = Literal["gaps", "regressors", "all"]
"""How much is done for a method. Gaps are always filled, and given holidays always taken out."""

_RECENT_SAMPLES, _RECENT_CYCLES = 8192, 26  # in which outliers and steps are sought
_EFFECT_SAMPLES = 60_000
_EVENT_YEARS, _CYCLE_YEARS = 12, 8
_MOST_LISTED = 4


class Prepared(NamedTuple):
    adjustment: Adjustment
    values: Floats  # from the first value that is used to the last, without gaps or outliers
    observed: Floats  # the same with its outliers, and with NaN in its gaps
    lag: int  # the steps from the last value to the last stamp
    seasons: tuple[float, ...]  # that are left in the values
    is_sparse: bool = False


def prepare(series: Series, scope: Scope, options: SeriesOptions) -> Prepared:
    """Of an evenly spaced series whose seasons are known."""
    work = _Preparation(series, options)
    is_thorough = scope == "all" and work.follow_zeros()
    if is_thorough:
        calendar = series.calendar
        year = 365.25 / calendar.step if calendar.natural_seasons and calendar.step < 8 else np.inf
        lines = fit_lines(work.values, work.timeline.steps, work.seasons, year)
        if lines is None:
            work.choose_clock()
        else:
            work.take_out_lines(lines)
        is_thorough = not work.find_zero_phases()
    if scope != "gaps" and series.given is not None:
        work.take_out_regressors()
    if options.holidays or is_thorough:
        work.take_out_events(learns=is_thorough)
    if is_thorough:
        work.take_out_year()
    return work.finish(cleans=is_thorough)


def prepare_again(
    series: Series, adjustment: Adjustment, seasons: tuple[float, ...], cleans: bool
) -> Prepared:
    """For a series that has grown, with the effects as they were fitted."""
    work = _Preparation(series, SeriesOptions())
    work.adjustment, work.seasons, work.notes = adjustment, seasons, [*adjustment.notes]
    work.place()
    return work.finish(cleans, finds_steps=False)


class _Preparation:
    def __init__(self, series: Series, options: SeriesOptions) -> None:
        self.series, self.options, self.seasons = series, options, series.seasons or ()
        self.notes: list[str] = []
        self.is_sparse = False
        first = int(np.isnan(series.values).argmin())
        self.adjustment = Adjustment(
            Clock(series.calendar), len(series.values), first, self.seasons, bounds=options.bounds
        )
        self.place()

    def place(self) -> None:
        """Sets `values` and their `timeline`, up to the last value, from the adjustment so far."""
        placed = self.adjustment.placed(self.series)
        self.lag = int(np.isnan(placed.values[::-1]).argmin())
        self.timeline = placed.timeline.part(slice(len(placed.values) - self.lag))
        self.values = self.adjustment.removed(
            Placed(placed.values[: len(self.timeline.steps)], self.timeline)
        )

    def _recent(self, samples: float) -> tuple[Floats, Timeline]:
        rows = slice(-int(samples), None)
        return self.values[rows], self.timeline.part(rows)

    def _take_out(self, effect: Effect, note: str) -> None:
        self.values = effect.removed(self.values, self.timeline)
        self.adjustment = replace(self.adjustment, effects=(*self.adjustment.effects, effect))
        self.notes.append(note)

    def _when(self, step: int, whole_day: bool = False) -> str:
        clock = self.adjustment.clock
        if (wall := clock.wall(np.array([step]))) is None:
            return f"t = {clock.calendar.rule.after(clock.calendar.last, np.array([step]))[0]:.12g}"
        is_day = whole_day or clock.calendar.step >= 0.9
        unit = "D" if is_day else "m" if clock.calendar.step >= 1 / 1441 else "ms"
        return str(wall.astype("M8[us]").astype(f"M8[{unit}]")[0]).replace("T", " ")

    def follow_zeros(self) -> bool:
        """Starts at a launch or at an end, and skips closures. False if the rest is constant."""
        steps, size, first = self.timeline.steps, len(self.values), self.adjustment.first
        closures: list[tuple[int, int]] = []
        start = 0
        for begin, stop in unusual_runs(self.values, self.seasons):
            if stop == size:
                start, closures = begin, []
                self.notes = [f"Zero since {self._when(steps[begin])}, so taken to have ended."]
                break
            if begin == 0:
                start = stop
                self.notes.append(
                    f"Launched at {self._when(steps[stop])}; earlier zeros are set aside."
                )
            else:
                closures.append((first + begin, first + stop))
                span = " to ".join(self._when(steps[row]) for row in (begin, stop - 1))
                self.notes.append(f"The zeros from {span} are set aside as a closure.")
        if self.notes:
            first += start + int(np.isnan(self.values[start:]).argmin())
            self.adjustment = replace(self.adjustment, first=first, closures=tuple(closures))
            self.place()
        if (least := np.nanmin(self.values)) >= 0:
            low, high = self.adjustment.bounds
            if low is None and (high is None or high > 0):
                self.adjustment = replace(self.adjustment, bounds=(0.0, high))
        return bool(least < np.nanmax(self.values))

    def take_out_lines(self, lines: WaveEffect) -> None:
        self._take_out(lines, f"{len(lines.frequency)} steady line(s) are continued as they are.")
        if self.options.seasons is None:
            self.seasons = find_seasons(
                self.values, self.series.calendar.natural_seasons, cpu_backend()
            )
            if self.series.calendar.natural_seasons:  # the lines may have passed for one of these
                self.adjustment = replace(self.adjustment, seasons=self.seasons)
        else:
            self.seasons = tuple(season for season in self.seasons if season % 1 == 0)

    def choose_clock(self) -> None:
        calendar = self.series.calendar
        if calendar.zone is not None:
            clock = choose_clock(self.values, self.timeline.steps, calendar, self.seasons)
            self.adjustment = replace(self.adjustment, clock=clock)
            if clock.follows_wall:
                self.place()
            elif (
                self.timeline.wall is not None
                and np.ptp(np.diff(self.timeline.wall))
                and 1 / calendar.step in self.seasons
            ):
                self.notes.append("The daily shape follows absolute time, and not the wall clock.")

    def find_zero_phases(self) -> bool:
        """Whether the other phases are sparse."""
        values, timeline = self._recent(_EFFECT_SAMPLES)
        if not (values == 0).any():
            return False
        zeros = zero_phases(values, timeline.steps, self.seasons)
        is_closed = np.zeros(len(values), dtype=bool)
        for phases in zeros:
            is_closed |= phases.at(timeline.steps)
        if zeros:
            self.adjustment = replace(self.adjustment, zeros=tuple(zeros))
            count, period = np.count_nonzero(zeros[-1].until > -np.inf), len(zeros[-1].until)
            self.notes.append(f"{count} of every {period} steps have been zero, and stay zero.")
        self.is_sparse = is_sparse(values, is_closed)
        if self.is_sparse:
            self.notes.append("The series is often zero, so its mean rate is forecast.")
        return self.is_sparse

    def take_out_regressors(self) -> None:
        effect = fit_regressors(*self._recent(_EFFECT_SAMPLES), self.seasons, self.is_sparse)
        used = set() if effect is None else {term.regressor for term in effect.terms}
        if effect is not None:
            self._take_out(effect, f"The regressors act through {len(effect.terms)} term(s).")
        assert self.series.given is not None
        names = self.series.given_names or [
            f"column {k}" for k in range(self.series.given.shape[1])
        ]
        helped = {names[column] for column in used}
        if dropped := [name for name in dict.fromkeys(names) if name not in helped]:
            self.notes.append(f"Dropped for want of an effect in the past: {_listed(dropped)}.")

    def _week(self) -> int | None:
        """In steps, if the stamps are dates at most a day apart."""
        calendar = self.series.calendar
        week = 7 / calendar.step
        is_whole = abs(week - round(week)) < 1e-6
        return round(week) if calendar.resolution is not None and week > 2 and is_whole else None

    def take_out_events(self, learns: bool) -> None:
        holidays, week = self.options.holidays, self._week()
        if holidays and self.timeline.wall is None:
            raise InputError(
                "holidays= needs a series with dates; give them as its index, or as t=."
            )
        effect = None
        if week is not None and len(self.values) >= MIN_WEEKS * week:
            values, timeline = self._recent(
                min(_EVENT_YEARS * 52.2 * week, max(_EFFECT_SAMPLES, 110 * week))
            )
            assert timeline.wall is not None
            learns = learns and len(values) >= 12 * week
            if holidays or learns:
                effect = fit_events(values, timeline.wall, week, holidays, learns)
        names = [] if effect is None else list(dict.fromkeys(e.name for e in effect.events))
        if effect is not None:
            effect = replace(effect, lift=0.0) if self.is_sparse else effect  # zeros stay zeros
            self._take_out(effect, f"These days have effects of their own: {_listed(names)}.")
        if holidays and "holidays" not in names:
            self.notes.append(
                "The holidays are ignored: the past shows no effect of theirs."
                if week
                else "The holidays are ignored: they need steps that divide a day."
            )

    def take_out_year(self) -> None:
        week = self._week() or (7 if {7, 365.25} <= set(self.seasons) else None)
        if week is None:
            return
        year = week * 365.25 / 7
        others = tuple(season for season in self.seasons if abs(season / year - 1) > 0.01)
        is_wanted = self.options.seasons is None or others != self.seasons
        effect = None
        if is_wanted and len(self.values) >= MIN_YEARS * year:
            values, timeline = self._recent(_CYCLE_YEARS * year)
            effect = fit_year(filled(values, others), timeline.steps, year, week)
        self.seasons = others
        if effect is not None:
            self._take_out(effect, "A yearly cycle is continued.")
        if self.options.seasons is None:
            reported = (*others, year) if effect is not None and week <= 7 else others
            self.adjustment = replace(self.adjustment, seasons=reported)

    def finish(self, cleans: bool, finds_steps: bool = True) -> Prepared:
        values, outlier_notes = filled(self.values, self.seasons), []
        if cleans:
            rows = slice(
                -int(max(_RECENT_SAMPLES, _RECENT_CYCLES * max(self.seasons, default=0))), None
            )
            timeline, values = self.timeline.part(rows), values.copy()
            cleaned = self._cleaned(values[rows], timeline)
            steps = find_steps(cleaned.values, timeline, self.seasons) if finds_steps else []
            for step in steps:
                change = (
                    f"{np.expm1(-step.size):+.0%}"
                    if step.lift is not None
                    else f"{-step.size:+.3g}"
                )
                self._take_out(step, f"The level stepped by {change} at {self._when(step.step)}.")
            if steps:
                values = filled(self.values, self.seasons).copy()
                cleaned = self._cleaned(values[rows], timeline)
            values[rows] = cleaned.values
            is_known = ~np.isnan(self.values[rows])
            outlier_notes = [
                *self._set_aside(cleaned.spikes & is_known, timeline.steps, "spike(s)", False),
                *self._set_aside(cleaned.odd_days & is_known, timeline.steps, "odd day(s)", True),
            ]
        adjustment = replace(
            self.adjustment, notes=tuple(self.notes), outlier_notes=tuple(outlier_notes)
        )
        return Prepared(adjustment, values, self.values, self.lag, self.seasons, self.is_sparse)

    def _cleaned(self, values: Floats, timeline: Timeline) -> Cleaned:
        calendar, days = self.series.calendar, None
        has_daily_shape = calendar.step < 0.5 and self.seasons[:1] == calendar.natural_seasons[:1]
        if has_daily_shape and timeline.wall is not None:
            days = timeline.wall // DAY
        return without_outliers(values, self.seasons, days)

    def _set_aside(self, flags: Booleans, steps: Integers, kind: str, by_day: bool) -> list[str]:
        if not flags.any():
            return []
        steps = steps[flags]
        if by_day and (wall := self.adjustment.clock.wall(steps)) is not None:
            steps = steps[np.unique(wall // DAY, return_index=True)[1]]
        latest = [self._when(step, by_day) for step in steps[: -1 - _MOST_LISTED : -1]]
        return [f"Set aside {len(steps)} {kind}: {_listed(latest, len(steps))}."]


def _listed(names: list[str], count: int | None = None) -> str:
    more = (count or len(names)) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")
